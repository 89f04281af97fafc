"""Figures as rows of equal panels. The layout is fixed, which halves the time that drawing takes."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from neus_jax.regions.axis import Axis
from neus_jax.storage.files import replacing

COLORS = {"ab": "#0072b2", "ba": "#d55e00"}
ARROWS = {"ab": "A→B", "ba": "B→A"}
# In inches: a panel, and the margins around it.
_SIDE, _LEFT, _RIGHT, _BELOW, _ABOVE = 3.0, 0.85, 0.85, 0.6, 0.4
_DPI = 120


class Drawing(NamedTuple):
    name: str
    """The file's stem."""
    caption: str
    figure: Figure


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row."""
    width, height = _LEFT + _SIDE + _RIGHT, _BELOW + _SIDE + _ABOVE
    figure = Figure((columns * width, rows * height), dpi=_DPI, layout="none")
    for row in reversed(range(rows)):
        for column in range(columns):
            corner = (column + _LEFT / width) / columns, (row + _BELOW / height) / rows
            panel = figure.add_axes((*corner, _SIDE / width / columns, _SIDE / height / rows))
            panel.locator_params(nbins=5)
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


def time_label(time_unit: str) -> str:
    return "unit time" if time_unit == "reduced" else time_unit


def degree_ticks(ticks: Any, axis: Axis) -> None:
    if axis.unit == "deg":
        ticks.set_major_locator(MaxNLocator(4, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))


def log_ticks(ticks: Any, low: float, high: float) -> None:
    """Plain labels for a logarithmic axis: typesetting powers of ten takes longer than all else in a panel."""
    if high > 30 * low:
        ticks.set_major_locator(LogLocator(numticks=6))
    else:
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(5))
    ticks.set_minor_locator(NullLocator())
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))


def color_bar(panel: Axes, colors: ScalarMappable, *, logarithmic: bool) -> None:
    box, figure = panel.get_position(), panel.figure
    bar = figure.add_axes((box.x1 + 0.03 * box.width, box.y0, 0.04 * box.width, box.height))
    figure.colorbar(colors, cax=bar)
    if logarithmic:
        log_ticks(bar.yaxis, *colors.get_clim())
    else:
        bar.locator_params(nbins=5)
    bar.tick_params(labelsize=8)


def say_empty(panel: Axes, text: str = "no data") -> None:
    panel.text(0.5, 0.5, text, transform=panel.transAxes, ha="center", va="center", color="0.4")


def save(drawing: Drawing, folder: Path) -> Path:
    """Write `figures/<name>.png` under `folder`."""
    path = folder / "figures" / f"{drawing.name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, durable=False) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing.figure.savefig(scratch, dpi=_DPI, pil_kwargs={"compress_level": 3})
    return path
