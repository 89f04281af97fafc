"""Figures as rows of equal panels. The layout is fixed, which halves the time that drawing takes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from neus_jax.regions.axis import Axis
from neus_jax.storage.files import replacing

COLORS = {"ab": "#0072b2", "ba": "#d55e00"}
# In inches: a panel, and the margins around it.
_SIDE, _LEFT, _RIGHT, _BELOW, _ABOVE = 3.0, 0.85, 0.85, 0.6, 0.4
DPI = 120
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "neus-jax"}
"""Text stays text, which an editor can change, and ids are not random."""


class Drawing(NamedTuple):
    name: str
    """The file's stem."""
    caption: str
    figure: Figure


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row."""
    width, height = _LEFT + _SIDE + _RIGHT, _BELOW + _SIDE + _ABOVE
    figure = Figure((columns * width, rows * height), dpi=DPI)
    figure.set_layout_engine("none")
    for row in reversed(range(rows)):
        for column in range(columns):
            corner = (column + _LEFT / width) / columns, (row + _BELOW / height) / rows
            panel = figure.add_axes((*corner, _SIDE / width / columns, _SIDE / height / rows))
            panel.locator_params(nbins=5)
            panel.ticklabel_format(scilimits=(-2, 5))
            panel.xaxis.set_label_coords(0.5, -0.1)
            panel.yaxis.set_label_coords(-0.19, 0.5)
    return figure, list(figure.axes)


def bare_panels(columns: int) -> tuple[Figure, list[Axes]]:
    """A row of square panels with no axes, and room for a title of two lines."""
    side, above = _LEFT + _SIDE, 0.55
    figure = Figure((columns * side, side + above), dpi=DPI)
    for column in range(columns):
        figure.add_axes((column / columns, 0, 1 / columns, side / (side + above))).set_axis_off()
        if column:
            figure.add_artist(Line2D([column / columns] * 2, [0.05, 0.95], color="0.85", linewidth=0.8))
    return figure, list(figure.axes)


def label(panel: Axes, title: str, x: str, y: str) -> None:
    """Names come from users, so a dollar sign in one is not mathematics."""
    panel.set_title(title, y=1.0, fontsize=10, parse_math=False)
    panel.set_xlabel(x, parse_math=False)
    panel.set_ylabel(y, parse_math=False)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def axis_label(axis: Axis) -> str:
    return with_unit(axis.name, "°" if axis.unit == "deg" else axis.unit)


def degree_ticks(ticks: Any, axis: Axis) -> None:
    if axis.unit == "deg":
        ticks.set_major_locator(MaxNLocator(4, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))


def _log_locator(low: float, high: float) -> Locator:
    if high > 30 * low:
        return LogLocator(numticks=6)
    return LogLocator(subs=(1, 2, 5), numticks=6) if high > 8 * low else MaxNLocator(5)


def log_ticks(ticks: Any, low: float, high: float) -> None:
    """Plain labels for a logarithmic axis: typesetting powers of ten takes longer than all else in a panel."""
    ticks.set_major_locator(_log_locator(low, high))
    ticks.set_minor_locator(NullLocator())
    ticks.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))


def _short(value: float) -> str:
    if value == 0 or abs(value) >= 0.01:
        return f"{value:.3g}"
    return np.format_float_scientific(float(f"{value:.3g}"), trim="-", exp_digits=1)


def color_bar(panel: Axes, colors: Colormap, norm: Normalize) -> None:
    """Drawn beside the panel as its own artists: axes for a bar would cost as much as the map."""
    beside: dict[str, Any] = {"transform": panel.transAxes, "clip_on": False}
    levels = np.linspace(0, 1, 65)
    panel.pcolormesh([1.03, 1.07], levels, levels[:-1, None], cmap=colors, **beside)
    low, high = norm.inverse(0.0), norm.inverse(1.0)
    locator = _log_locator(low, high) if isinstance(norm, LogNorm) else MaxNLocator(5, steps=[1, 2, 5, 10])
    for value in locator.tick_values(low, high):
        if low <= value <= high:
            panel.text(1.07, norm(value), f"– {_short(value)}", va="center_baseline", fontsize=8, **beside)


def say_empty(panel: Axes, text: str = "no data") -> None:
    panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", va="center", color="0.4")


def save(drawing: Drawing, folder: Path) -> Path:
    """Write `figures/<name>.png` and `.svg` under `folder`, and return the path of the first."""
    path = folder / "figures" / f"{drawing.name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    for panel in drawing.figure.axes:
        for mesh in panel.collections:
            mesh.set_rasterized(isinstance(mesh, QuadMesh))
    with warnings.catch_warnings(), rc_context(_SVG):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        with replacing(path, durable=False) as scratch:
            drawing.figure.savefig(scratch, dpi=DPI, pil_kwargs={"compress_level": 3})
        with replacing(path.with_suffix(".svg"), durable=False) as scratch:
            drawing.figure.savefig(scratch, dpi=DPI, metadata={"Date": None})
    return path
