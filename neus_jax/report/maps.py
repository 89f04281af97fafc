"""Drawing one field on one panel, with the basins marked: a curve for one CV, a map for two, a slice for three."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Ellipse, Rectangle
from matplotlib.patheffects import withStroke

from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.results import Fields
from neus_jax.numerics.constants import NORMAL_95
from neus_jax.regions.axis import Axis
from neus_jax.report import canvas

_DECADES = 3
_INSIDE = "in_a", "in_b"
_ARROWS_ACROSS = 18
_HIGHEST_KT = 30
_COLORS = {
    "energy": colormaps["viridis"],
    "chance": colormaps["RdBu_r"],
    "log": colormaps["YlOrRd"],
    "current": ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.6, 128))),  # light, under black arrows
    "error": colormaps["Purples"],
    "log error": colormaps["Purples"],
}
_TAG = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
_HALO = [withStroke(linewidth=2.2, foreground="white", alpha=0.7)]
_OUTLINE: dict[str, Any] = {"fill": False, "zorder": 4, "path_effects": _HALO}
Span = tuple[float, float]


class Quantity(NamedTuple):
    field: str
    title: str
    scale: Literal["energy", "chance", "log", "current", "error", "log error"]

    @property
    def error(self) -> "Quantity":
        scale: Any = "log error" if self.scale in ("log", "current") else "error"
        return Quantity(f"{self.field}_error", f"error of {self.title}", scale)


@dataclass(frozen=True)
class View:
    """A grid of one or two CVs, or one layer along the third of three."""

    fields: Fields
    basins: Mapping[str, Any]
    """The shapes to outline. For a layer, they are the cross-sections of those that it cuts."""
    pair: Pair
    layer: int | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        return self.fields[name] if self.layer is None else self.fields[name][:, :, self.layer]

    def points(self, values: np.ndarray) -> np.ndarray:
        """The images of [points, CVs] that lie nearest to the middle of the view."""
        middles = [edges[[0, -1]].mean() for edges in self.fields.edges]
        columns = zip(self.fields.axes, values.T, middles, strict=True)
        return np.column_stack([middle + axis.wrap(column - middle) for axis, column, middle in columns])

    @property
    def place(self) -> str:
        if self.layer is None:
            return ""
        axis, center = self.fields.axes[2], self.fields.centers[2][self.layer]
        return f"\nat {canvas.axis_label(axis)} = {axis.wrap(center):.3g}"


def views(fields: Fields, basins: Mapping[str, Any], pair: Pair | None = None) -> list[View]:
    """A grid of three CVs is sliced along the third: through A, through the reactive paths, and through B."""
    pair = pair or Pair()
    for dimension in range(len(fields.axes)):
        fields = _without_gap(fields, dimension)
    if len(fields.axes) < 3:
        return [View(fields, basins, pair)]
    return [
        View(fields, {name: _sections(fields, layer, shapes) for name, shapes in basins.items()}, pair, layer)
        for layer in _layers(fields, basins, pair)
    ]


def _layers(fields: Fields, basins: Mapping[str, Any], pair: Pair) -> list[int]:
    """Up to three layers, with A's first and B's last. The others hold much reactive density, far from those."""
    found = (
        _basin_layer(fields, key, basins.get(side[0], ())) for key, side in zip(_INSIDE, pair, strict=True)
    )
    ends = list(dict.fromkeys(layer for layer in found if layer is not None))
    mass = np.nansum(fields["reactive_ab"], axis=(0, 1))
    mass = mass if mass.any() else np.nansum(fields["probability"], axis=(0, 1))
    centers, between = fields.centers[2], list[int]()
    while len(taken := ends + between) < 3:
        apart = np.abs(fields.axes[2].wrap(centers[:, None] - centers[taken])).min(axis=1) if taken else 1
        if taken and not (mass * apart).any():
            break
        between.append(int(np.argmax(mass * apart)))
    return [*ends[:1], *between, *ends[1:]]


def _basin_layer(fields: Fields, inside: str, shapes: Sequence[Mapping[str, Any]]) -> int | None:
    """The layer that holds most of a basin's weight or, if it has none, the middle one of those that cut it."""
    weight = np.nansum(fields["probability"] * fields[inside], axis=(0, 1))
    if weight.any():
        return int(weight.argmax())
    cutting = [layer for layer in range(len(weight)) if _sections(fields, layer, shapes)]
    return cutting[len(cutting) // 2] if 0 < len(cutting) < len(weight) else None


def _sections(fields: Fields, layer: int, shapes: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """The widest cross-section of each shape within the thickness of a layer. A shape that it misses has none."""
    axis, (bottom, top) = fields.axes[2], fields.edges[2][layer : layer + 2]
    found: list[Mapping[str, Any]] = []
    for shape in shapes:
        spans = [span for span in _spans(shape, axis, (bottom, top)) if span[0] < top and span[1] > bottom]
        if not spans:
            continue
        if axis.name in shape.get("center", ()):
            gap = min(max(bottom - (low + high) / 2, (low + high) / 2 - top, 0) for low, high in spans)
            scale = np.sqrt(max(1 - (gap / shape["radius"][axis.name]) ** 2, 0))
            shape = {**shape, "radius": {cv: scale * radius for cv, radius in shape["radius"].items()}}
        found.append({key: _without(each, axis.name) for key, each in shape.items()})
    return found


def _without(table: Any, cv: str) -> Any:
    return {name: each for name, each in table.items() if name != cv} if isinstance(table, Mapping) else table


def _without_gap(fields: Fields, dimension: int) -> Fields:
    """If half of a periodic CV is empty, cut it there instead of at the seam, as a peptide's ω needs."""
    edges, period = fields.edges[dimension], fields.axes[dimension].period
    occupied = np.unique(np.nonzero(np.isfinite(fields["probability"]))[dimension])
    if period is None or not np.isclose(np.ptp(edges), period) or not len(occupied):
        return fields
    bins = len(edges) - 1
    gaps = np.diff(occupied, append=occupied[0] + bins)
    if gaps.max() <= max(bins / 2, 2):
        return fields
    kept = occupied[(gaps.argmax() + 1) % len(gaps)] + np.arange(-1, bins - gaps.max() + 2)
    shown = edges[0] + np.append(kept, kept[-1] + 1) * period / bins
    arrays = {name: array.take(kept, dimension, mode="wrap") for name, array in fields.arrays.items()}
    return Fields(fields.axes, (*fields.edges[:dimension], shown, *fields.edges[dimension + 1 :]), arrays)


def draw(panel: Axes, view: View, quantity: Quantity) -> None:
    (_curve if len(view.fields.axes) == 1 else _map)(panel, view, quantity)


def frame(panel: Axes, view: View, title: str) -> None:
    """The limits, labels and basins of a map."""
    axes, edges = view.fields.axes[:2], view.fields.edges
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    canvas.label(panel, title + view.place, *map(canvas.axis_label, axes))
    for ticks, axis in zip((panel.xaxis, panel.yaxis), axes, strict=True):
        canvas.degree_ticks(ticks, axis)
    for name, inside in _undrawn(view, mark_basins(panel, axes, view.basins)):
        if min(inside.shape) > 1:
            panel.contour(*view.fields.centers[:2], inside.T, [0.5], colors="black", linewidths=1)
        _tag(panel, name, *_likeliest(view, inside))


def _undrawn(view: View, names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The label and the bins of each side of the pair that has one of these basins, which have no outline here."""
    for key, side, label in zip(_INSIDE, view.pair, view.pair.labels, strict=True):
        if set(side) & set(names):
            inside = np.nan_to_num(view[key]) > np.nan_to_num(view.fields[key]).max() / 2
            yield from [(label, inside)] * bool(inside.any())


def _likeliest(view: View, inside: np.ndarray) -> list[float]:
    cell = np.unravel_index(np.argmax(np.nan_to_num(view["probability"]) * inside), inside.shape)
    return [centers[index] for centers, index in zip(view.fields.centers, cell, strict=False)]


def _curve(panel: Axes, view: View, quantity: Quantity) -> None:
    (axis,), (edges,), (x,) = view.fields.axes, view.fields.edges, view.fields.centers
    values, spread = view[quantity.field].ravel(), NORMAL_95 * view[f"{quantity.field}_error"].ravel()
    panel.fill_between(x, values - spread, values + spread, alpha=0.3, linewidth=0)
    panel.plot(x, values, ".-", markersize=3, linewidth=1)
    panel.set(xlim=edges[[0, -1]], ylim=(-0.03, 1.03) if quantity.scale == "chance" else panel.get_ylim())
    if quantity.scale == "current":
        panel.set_ylim(min(panel.get_ylim()[0], 0), max(panel.get_ylim()[1], 0))
    if not np.isfinite(values).any():
        canvas.say_empty(panel)
    canvas.label(panel, "", canvas.axis_label(axis), quantity.title)
    canvas.degree_ticks(panel.xaxis, axis)
    for name, inside in _undrawn(view, mark_basins(panel, (axis, None), view.basins)):
        _tag(panel, name, _likeliest(view, inside)[0], float(np.mean(panel.get_ylim())))


def _map(panel: Axes, view: View, quantity: Quantity) -> None:
    values, everywhere = view[quantity.field], view.fields[quantity.field]
    if values.ndim == 3:
        if quantity.scale == "current":
            _arrows(panel, view, values[..., :2])
        values, everywhere = np.linalg.norm(values, axis=-1), np.linalg.norm(everywhere, axis=-1)
    panel.set_facecolor("0.88")
    if norm := _norm(everywhere[np.isfinite(everywhere)], quantity.scale):
        logarithmic = isinstance(norm, LogNorm)
        shown = np.maximum(values, norm.vmin / 2) if logarithmic and norm.vmin else values
        colors = _COLORS[quantity.scale].with_extremes(under="white" if logarithmic else None)
        panel.pcolormesh(*view.fields.edges[:2], shown.T, norm=norm, cmap=colors)
        canvas.color_bar(panel, colors, norm)
    else:
        canvas.say_empty(panel)
    frame(panel, view, quantity.title)


def _norm(values: np.ndarray, scale: str) -> Normalize | None:
    """One scale for a whole grid, so that its slices compare."""
    if not len(values):
        return None
    if scale == "chance":
        return Normalize(0, 1)
    if scale == "energy":
        return Normalize(values.min(), np.clip(values.max(), values.min() + 1, values.min() + _HIGHEST_KT))
    if values.max() <= 0:
        return None
    if scale == "error":
        return Normalize(0, np.quantile(values[values > 0], 0.98))
    return LogNorm(values.max() / 10**_DECADES, values.max())


def _arrows(panel: Axes, view: View, current: np.ndarray) -> None:
    """Means over blocks of bins, with lengths that grow as the square root so that weak streams show."""
    places = []
    for dimension, centers in enumerate(view.fields.centers[:2]):
        starts = np.arange(0, len(centers), -(-len(centers) // _ARROWS_ACROSS))
        sizes = np.diff(starts, append=len(centers))
        current = np.add.reduceat(np.nan_to_num(current), starts, axis=dimension)
        current /= np.expand_dims(sizes, (1 - dimension, 2))
        places.append(np.add.reduceat(centers, starts) / sizes)
    on_page = current / [np.ptp(edges) for edges in view.fields.edges[:2]]
    if not on_page.any():
        return
    on_page /= np.abs(on_page).max()
    size = np.linalg.norm(on_page, axis=-1)
    strong = size > 0.01
    x, y = (grid[strong] for grid in np.meshgrid(*places, indexing="ij"))
    u, v = on_page[strong].T / np.sqrt(size[strong])
    panel.quiver(x, y, u, v, pivot="middle", scale=_ARROWS_ACROSS / 1.4, width=0.005, zorder=3)


def mark_basins(panel: Axes, axes: Sequence[Axis | None], basins: Mapping[str, Any]) -> list[str]:
    """Outline each shape, dashed if it also depends on a CV that is not shown. Set the limits first.

    `axes` are the horizontal and the vertical CV. Returns the basins with a shape that could not be drawn.
    """
    limits, shown = (panel.get_xlim(), panel.get_ylim()), {axis.name for axis in axes if axis}
    undrawn, tags = [], defaultdict(list)
    for name, shapes in basins.items():
        for shape in shapes:
            cvs = set(shape.get("center") or shape.get("range") or ())
            if not cvs & shown:
                undrawn.append(name)
                continue
            style = {**_OUTLINE, "linestyle": "-" if cvs <= shown else "--"}
            images = [list(_spans(shape, *each)) for each in zip(axes, limits, strict=True)]
            for (left, right), (low, high) in product(*images):
                if "center" in shape and len(cvs & shown) == 2:
                    center = (left + right) / 2, (low + high) / 2
                    panel.add_artist(Ellipse(center, right - left, high - low, **style))
                else:
                    panel.add_artist(Rectangle((left, low), right - left, high - low, **style))
            if all(images):
                tags[tuple(_middle(*each) for each in zip(images, limits, strict=True))].append(name)
    for place, names in tags.items():  # basins that differ only in a CV that is not shown share a tag
        _tag(panel, "\n".join(dict.fromkeys(names)), *place)
    return list(dict.fromkeys(undrawn))


def _tag(panel: Axes, name: str, x: float, y: float) -> None:
    panel.text(
        x, y, name, ha="center", va="center", fontsize=9, weight="bold", bbox=_TAG, zorder=5, parse_math=False
    )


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
    shifts = [0.0]
    if axis and axis.period:
        nearest = round((sum(limits) - low - high) / 2 / axis.period)
        shifts = [(nearest + turns) * axis.period for turns in (0, -1, 1)]
    for shift in shifts:
        if low + shift <= limits[1] and high + shift >= limits[0]:
            yield low + shift, high + shift


def _middle(spans: list[Span], limits: Span) -> float:
    """The middle of the periodic image of which most is in view."""
    visible = np.clip(spans, *limits)
    return float(visible[np.diff(visible).argmax()].mean())
