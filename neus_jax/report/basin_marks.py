"""Marking A and B on a panel whose axes are one or two of the CVs."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle
from matplotlib.patheffects import withStroke

from neus_jax.regions.axis import Axis

_TAG = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
_HALO = [withStroke(linewidth=2.2, foreground="white", alpha=0.7)]
Span = tuple[float, float]


def mark_basins(panel: Axes, axes: Sequence[Axis | None], basins: Mapping[str, Any]) -> list[str]:
    """Outline each shape, dashed if it also depends on a CV that is not shown. Set the limits first.

    `axes` are the horizontal and the vertical CV. Returns the basins with a shape that could not be drawn.
    """
    limits, shown = (panel.get_xlim(), panel.get_ylim()), {axis.name for axis in axes if axis}
    undrawn = []
    for name, shapes in basins.items():
        for shape in shapes:
            cvs = set(shape.get("center") or shape.get("range") or ())
            if not cvs & shown:
                undrawn.append(name)
                continue
            style: dict[str, Any] = {
                "fill": False,
                "ls": "-" if cvs <= shown else "--",
                "zorder": 4,
                "path_effects": _HALO,
            }
            images = [list(_spans(shape, *each)) for each in zip(axes, limits, strict=True)]
            for (left, right), (low, high) in product(*images):
                if "center" in shape and len(cvs & shown) == 2:
                    center = (left + right) / 2, (low + high) / 2
                    panel.add_artist(Ellipse(center, right - left, high - low, **style))
                else:
                    panel.add_artist(Rectangle((left, low), right - left, high - low, **style))
            if all(images):
                tag(panel, name, *(_middle(*each) for each in zip(images, limits, strict=True)))
    return list(dict.fromkeys(undrawn))


def tag(panel: Axes, name: str, x: float, y: float) -> None:
    panel.text(x, y, name, ha="center", va="center", fontsize=9, weight="bold", bbox=_TAG, zorder=5)


def _spans(shape: Mapping[str, Any], axis: Axis | None, limits: Span) -> Iterator[Span]:
    """The shape's extent along an axis, once for each periodic image in view."""
    margin = limits[1] - limits[0]
    low, high = limits[0] - margin, limits[1] + margin
    if axis and axis.name in shape.get("center", ()):
        center, radius = shape["center"][axis.name], shape["radius"][axis.name]
        low, high = center - radius, center + radius
    elif axis and axis.name in shape.get("range", ()):
        given = shape["range"][axis.name]
        low, high = low if given[0] is None else given[0], high if given[1] is None else given[1]
    else:
        axis = None
    for shift in (0, -axis.period, axis.period) if axis and axis.period else (0,):
        if low + shift <= limits[1] and high + shift >= limits[0]:
            yield low + shift, high + shift


def _middle(spans: list[Span], limits: Span) -> float:
    """Of the image that shows most."""
    visible = np.clip(spans, *limits)
    return float(visible[np.diff(visible).argmax()].mean())
