"""Building basins and strata from a config's tables, refusing what cannot work and warning of likely mistakes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

from neus_jax.config.schema.regions import BasinsTable, ShapeTable, StrataTable, WallTable, WindowsTable
from neus_jax.config.schema.table import show
from neus_jax.config.schema.values import Measured
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.regions.basins import Basins, Ellipse, Indicator, Rectangle, Shape, shapes_meet
from neus_jax.regions.strata import (
    DEFAULT_OVERLAP,
    GridStrata,
    Strata,
    VoronoiStrata,
    even_windows,
    windows_at,
)
from neus_jax.sampling.facts import MethodFacts
from neus_jax.sampling.methods import DEFAULT
from neus_jax.storage.info import ENSEMBLES

MAX_STRATA = 2500
_AUTO_COUNTS = {1: 24, 2: 12, 3: 5}
"""How many strata a bounded CV gets if it has no count, by the number of stratified CVs. With more CVs it is 1."""
Axes = Mapping[str, Axis]
Spans = Mapping[str, tuple[float, float]]
"""The whole range of each CV that is bounded without being periodic."""


def make_basins(table: BasinsTable, axes: Sequence[Axis]) -> Basins:
    """Build the basins. If one is a user's function, this executes its file."""
    return Basins(
        axes,
        {name: [_shape(f"basins.{name}", shape) for shape in basin.shapes] for name, basin in table.items()},
    )


def _shape(key: str, table: ShapeTable) -> Shape:
    if table.function is not None:
        return Indicator(table.function.load(f"{key}.function"), str(table.function))
    return _outline(table)


def _outline(table: ShapeTable) -> Ellipse | Rectangle:
    return Ellipse(table.center, table.radius) if table.center else Rectangle(table.range)


def check_basins(table: BasinsTable, axes: Axes, independent: set[str]) -> None:
    """Refuse empty and overlapping basins. The `independent` CVs can take any combination of values."""
    for name, basin in table.items():
        for cv, (low, high) in (item for shape in basin.shapes for item in shape.range.items()):
            if (low > high and axes[cv].period is None) or low == math.inf or high == -math.inf:
                raise InputError(
                    f"basins.{name}.range.{cv}: {show([low, high])} is empty; write [low, high]."
                )
            # An open range on an angle ends at ±180°, or at 0° and 360°. Other periodic CVs have no usual ends.
            if axes[cv].period and axes[cv].unit != "deg" and math.isinf(low) != math.isinf(high):
                raise InputError(
                    f"basins.{name}.range.{cv}: {show([low, high])} is open, but {cv} is periodic; give both ends."
                )
    shapes = [(name, shape) for name, basin in table.items() for shape in basin.shapes if not shape.function]
    for (name, first), (other, second) in combinations(shapes, 2):
        ours, theirs = ({*shape.center, *shape.range} for shape in (first, second))
        # Basins on different CVs, such as the RMSDs from two structures, may be apart for physical reasons.
        comparable = ours <= theirs or theirs <= ours or ours ^ theirs <= independent
        if name != other and comparable and shapes_meet(axes, _outline(first), _outline(second)):
            raise InputError(
                f"basins.{name} and basins.{other} overlap: {show(first.outline())} meets {show(second.outline())}; "
                "make them smaller or move them apart."
            )


def check_walls(walls: Mapping[str, WallTable], basins: BasinsTable, axes: Axes) -> None:
    """Refuse limits that leave no room, and a basin that lies wholly beyond them."""
    for cv, wall in walls.items():
        (lower, upper), axis = wall.limits, axes[cv]
        if isinstance(wall.stiffness, Measured) and wall.stiffness.unit != axis.unit:
            raise InputError(
                f"walls.{cv}.stiffness has the wrong unit for {cv}; write a bare number, which is in kJ/mol"
                + (f"/{axis.unit}^2." if axis.unit else ".")
            )
        if axis.period and not upper - lower < axis.period:
            raise InputError(
                f"walls.{cv}: {cv} is periodic, so a walker could go round; give both lower and upper, less than "
                f"{axis.period:g} apart."
            )
        if (room := (upper - lower) % axis.period if axis.period else upper - lower) <= 0:
            raise InputError(f"walls.{cv}: {show(wall.limits)} leaves no room; give a lower below upper.")
        margin = 1e-9 * min(room, 1)  # a basin that only touches a wall is beyond it
        between = Rectangle({cv: (lower + margin, upper - margin)})
        for name, basin in basins.items():
            if not any(each.function or shapes_meet(axes, between, _outline(each)) for each in basin.shapes):
                raise InputError(
                    f"basins.{name} lies beyond walls.{cv}, {show(wall.limits)}; move the wall past the basin."
                )


def make_strata(table: StrataTable, axes: Axes, spans: Spans, method: MethodFacts) -> Strata:
    if (voronoi := table.voronoi) is not None:
        _require_few("strata.voronoi.points", [len(voronoi.points)])
        return VoronoiStrata(list(axes.values()), voronoi.points, voronoi.overlap, voronoi.scale)
    grid = {
        cv: along
        if along.count or along.width or along.centers
        else _automatic(axes[cv], along, spans, len(table.grid), method)
        for cv, along in table.grid.items()
    }
    ranges = {cv: _span(axes[cv], along, spans) for cv, along in grid.items() if not along.centers}
    counts = {cv: len(along.centers) or _count(along, ranges[cv]) for cv, along in grid.items()}
    _require_few(" × ".join(f"strata.{cv}.count" for cv in counts), list(counts.values()))
    windows = [
        windows_at(axes[cv], along.centers, along.width)
        if along.centers
        else even_windows(axes[cv], counts[cv], ranges[cv], along.width)
        for cv, along in grid.items()
    ]
    return GridStrata(list(axes.values()), windows)


def _automatic(axis: Axis, table: WindowsTable, spans: Spans, cvs: int, method: MethodFacts) -> WindowsTable:
    """The strata for a CV that has no count. One is enough for a method that only reports its progress by them."""
    bounded = table.range or axis.period or axis.name in spans
    if bounded and cvs in _AUTO_COUNTS:
        return table.model_copy(update={"count": _AUTO_COUNTS[cvs]})
    if bounded and method.needs_range and not ENSEMBLES[method.weights].per_stratum:
        return WindowsTable.model_construct(centers=[0.0] if axis.period else list(_span(axis, table, spans)))
    if method.needs_range:
        cause = f"{cvs} CVs are stratified" if bounded else f"{axis.name} is unbounded"
        raise InputError(
            f'strata.{axis.name}: {cause}, so "auto" needs sampling.method = "{DEFAULT.name}"; use that method, or '
            "give a count and a range."
        )
    return WindowsTable.model_construct(centers=[0.0])


def _span(axis: Axis, table: WindowsTable, spans: Spans) -> tuple[float, float]:
    span = table.range or spans.get(axis.name) or (axis.period and (-axis.period / 2, axis.period / 2))
    if not span:
        raise InputError(
            f"strata.{axis.name}.range is missing; {axis.name} is unbounded, so give [low, high]."
        )
    low, high = span
    if axis.period and high < low:
        high += axis.period
    if not 0 < high - low <= (axis.period or math.inf) * (1 + 1e-6):
        limit = f", at most {axis.period:g} apart" if axis.period else ""
        raise InputError(f"strata.{axis.name}.range: {show(span)} is not a range; write [low, high]{limit}.")
    return low, high


def _count(table: WindowsTable, span: tuple[float, float]) -> int:
    """The number of strata: as given, or else the fewest of the given width that have the default overlap."""
    if table.count is not None:
        return table.count
    assert table.width is not None
    return max(1, math.ceil(min((span[1] - span[0]) * (1 + DEFAULT_OVERLAP) / table.width, 1e18) - 1e-6))


def _require_few(key: str, counts: list[int]) -> None:
    if (count := math.prod(counts)) > MAX_STRATA:
        raise InputError(
            f"{key}: {' × '.join(map(str, counts))} asks for {count:,} strata; the limit is {MAX_STRATA:,}, as each "
            "has its own walkers to run and flux lists to keep. Use fewer, or strata.voronoi along a path."
        )


def _numbers(
    basins: BasinsTable, strata: StrataTable | None, walls: Mapping[str, WallTable]
) -> Iterator[tuple[str, str, list[Any]]]:
    """Yield the config key, the CV and the values of each setting that is in a CV's unit."""
    for name, basin in basins.items():
        for shape in basin.shapes:
            for cv in shape.center:
                yield f"basins.{name}", cv, [shape.center[cv], shape.radius[cv]]
            for cv, bounds in shape.range.items():
                yield f"basins.{name}.range", cv, list(bounds)
    for cv, along in strata.grid.items() if strata else ():
        width = [along.width] if along.width else []
        yield f"strata.{cv}", cv, [*(along.range or ()), *along.centers, *width]
    for cv, wall in walls.items():
        yield f"walls.{cv}", cv, list(wall.limits)
    if strata and strata.voronoi:
        for cv in strata.names:
            yield "strata.voronoi.points", cv, [point[cv] for point in strata.voronoi.points]


def check_units(
    basins: BasinsTable, strata: StrataTable | None, axes: Axes, walls: Mapping[str, WallTable] = {}
) -> list[str]:
    """Refuse a unit that its CV does not have, and return a warning for angles that look like radians."""
    suspects = []
    for key, cv, numbers in _numbers(basins, strata, walls):
        written = [x for x in numbers if isinstance(x, Measured)]
        for x in written:
            if x.unit != axes[cv].unit:
                raise InputError(
                    f"{key}: {x:g} {x.unit} has the wrong unit for {cv}; write a bare number"
                    + (f", which is in {axes[cv].unit}." if axes[cv].unit else ".")
                )
        finite = [x for x in numbers if math.isfinite(x)]
        if axes[cv].unit == "deg" and not written and 0 < max(map(abs, finite), default=0) <= 6.3:
            suspects.append(f"{key} ({cv}: {', '.join(f'{x:g}' for x in finite[:4])})")
    remedy = 'angles are read as degrees, so multiply by 57.3 or write "1.2 rad"'
    return [f"The angles in {', '.join(suspects)} look like radians; {remedy}."] if suspects else []
