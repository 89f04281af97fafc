"""The reactant and product basins: unions of ellipses, rectangles and functions of the CVs.

`values` is [..., CVs], as a NumPy or a JAX array, and results are of the same kind. Boundaries are inside.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np

from neus_jax.regions.axis import IN_A, OUTSIDE, Axis

Axes = Mapping[str, Axis]
Columns = Mapping[str, Any]
"""Each CV's values, by name."""
Extents = list[tuple[int, dict[str, tuple[float, float]]]]
"""For each shape of each basin: the basin's number, and the shape's range along each CV that it names."""


@dataclass(frozen=True)
class Ellipse:
    """An ellipse in some of the CVs. It is a disc if `radius` is one number."""

    center: Mapping[str, float]
    radius: Mapping[str, float] | float

    @property
    def radii(self) -> dict[str, float]:
        radius = self.radius
        return {cv: radius[cv] if isinstance(radius, Mapping) else radius for cv in self.center}

    def _squared(self, axes: Axes, columns: Columns) -> Any:
        return sum((_offset(axes[cv], columns[cv], self.center[cv]) / r) ** 2 for cv, r in self.radii.items())

    def contains(self, axes: Axes, columns: Columns) -> Any:
        return self._squared(axes, columns) <= 1

    def distance(self, axes: Axes, columns: Columns) -> Any:
        return self._squared(axes, columns) ** 0.5 * max(self.radii.values())

    def describe(self, axes: Axes) -> dict[str, Any]:
        return {"center": {cv: axes[cv].wrap(x) for cv, x in self.center.items()}, "radius": self.radii}


@dataclass(frozen=True)
class Rectangle:
    """An interval in each CV. On a periodic CV it runs upward from the first bound, even across the seam."""

    range: Mapping[str, Sequence[float]]

    def bounds(self, axis: Axis) -> tuple[float, float]:
        """The interval along a CV, with low ≤ high. On a periodic CV, low is wrapped and high may lie past the seam."""
        low, high = self.range[axis.name]
        if axis.period is None:
            return low, high
        if math.isinf(low):
            low = 0.0 if axis.period / 2 < high < math.inf else -axis.period / 2
        if math.isinf(high):
            high = axis.period / 2 if low < axis.period / 2 else axis.period
        span = min(high - low, axis.period) if high >= low else (high - low) % axis.period
        return axis.wrap(low), axis.wrap(low) + span

    def gap(self, axis: Axis, value: Any) -> Any:
        """How far a value lies outside the interval."""
        low, high = self.bounds(axis)
        xp = value.__array_namespace__()
        if axis.period is None:
            return xp.maximum(xp.maximum(low - value, value - high), 0)
        return xp.maximum(abs(axis.wrap(value - (low + high) / 2)) - (high - low) / 2, 0)

    def contains(self, axes: Axes, columns: Columns) -> Any:
        return reduce(and_, (self.gap(axes[cv], columns[cv]) == 0 for cv in self.range))

    def distance(self, axes: Axes, columns: Columns) -> Any:
        return sum(self.gap(axes[cv], columns[cv]) ** 2 for cv in self.range) ** 0.5

    def describe(self, axes: Axes) -> dict[str, Any]:
        bounds = {cv: [x if math.isfinite(x) else None for x in self.bounds(axes[cv])] for cv in self.range}
        return {"range": bounds}


@dataclass(frozen=True)
class Indicator:
    """A JAX function that takes one frame's CVs, as a dict by name, and says whether it is inside."""

    function: Callable[[Columns], Any]
    name: str = "function"

    def contains(self, axes: Axes, columns: Columns) -> Any:
        import jax  # the other shapes serve commands that never load JAX

        some = next(iter(columns.values()))
        inside = jax.vmap(self.function)({cv: column.reshape(-1) for cv, column in columns.items()})
        return some.__array_namespace__().asarray(inside).astype(bool).reshape(some.shape)

    def distance(self, axes: Axes, columns: Columns) -> Any:
        some = next(iter(columns.values()))
        return some.__array_namespace__().full_like(some, math.inf)

    def describe(self, axes: Axes) -> dict[str, Any]:
        return {"function": self.name}


Shape = Ellipse | Rectangle | Indicator


def _offset(axis: Axis, value: Any, center: float) -> Any:
    return axis.wrap(value - axis.wrap(center))


@dataclass(frozen=True, eq=False)
class Basins:
    """Each basin's shapes, by its name. The basins are numbered in this order."""

    axes: Sequence[Axis]
    shapes: Mapping[str, Sequence[Shape]]

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def names(self) -> list[str]:
        return list(self.shapes)

    def _named(self, values: Any) -> tuple[Axes, Columns]:
        columns = {axis.name: values[..., column] for column, axis in enumerate(self.axes)}
        return {axis.name: axis for axis in self.axes}, columns

    def membership(self, values: Any) -> list[Any]:
        """For each basin, whether the values lie in it."""
        named = self._named(values)
        return [reduce(or_, (shape.contains(*named) for shape in basin)) for basin in self.shapes.values()]

    def label(self, values: Any) -> Any:
        """The label of the first basin that holds the values, or `OUTSIDE`, as int8."""
        label = values.__array_namespace__().full(values.shape[:-1], OUTSIDE, dtype=np.int8)
        for own, inside in reversed(list(enumerate(self.membership(values), IN_A))):
            label = values.__array_namespace__().where(inside, own, label)
        return label.astype(np.int8)

    def distance(self, values: np.ndarray, label: int) -> np.ndarray:
        """The distance to the nearest ellipse centre or rectangle face of a basin. A function is infinitely far."""
        named = self._named(values)
        return reduce(np.minimum, (shape.distance(*named) for shape in self.shapes[self.names[label - IN_A]]))

    def extents(self) -> Extents:
        axes, found = {axis.name: axis for axis in self.axes}, []
        for number, shapes in enumerate(self.shapes.values()):
            for shape in shapes:
                extent = {}
                if isinstance(shape, Ellipse):
                    extent = {
                        cv: (shape.center[cv] - r, shape.center[cv] + r) for cv, r in shape.radii.items()
                    }
                elif isinstance(shape, Rectangle):
                    extent = {cv: shape.bounds(axes[cv]) for cv in shape.range}
                found.append((number, extent))
        return found

    def describe(self) -> dict[str, list[dict[str, Any]]]:
        axes = {axis.name: axis for axis in self.axes}
        return {name: [shape.describe(axes) for shape in basin] for name, basin in self.shapes.items()}


def last_basin(before: Any, label: Any) -> Any:
    """The number of a walker's last basin after a frame with this `label`, if it was `before` until then."""
    return before + (label != OUTSIDE) * (label.astype(np.int32) - IN_A - before)


def shapes_meet(axes: Axes, first: Ellipse | Rectangle, second: Ellipse | Rectangle) -> bool:
    """Whether some values of the CVs lie in both shapes."""
    if isinstance(first, Ellipse) and isinstance(second, Ellipse):
        return _ellipses_meet(axes, first, second)
    if isinstance(first, Ellipse):
        return shapes_meet(axes, second, first)
    if isinstance(second, Ellipse):
        shared = [cv for cv in second.center if cv in first.range]
        gaps = (first.gap(axes[cv], np.float64(second.center[cv])) / second.radii[cv] for cv in shared)
        return bool(sum(gap**2 for gap in gaps) <= 1)
    return all(_intervals_meet(axes[cv], first, second) for cv in first.range if cv in second.range)


def _intervals_meet(axis: Axis, first: Rectangle, second: Rectangle) -> bool:
    (low, high), (other_low, other_high) = first.bounds(axis), second.bounds(axis)
    if axis.period is None:
        return low <= other_high and other_low <= high
    ahead, behind = (other_low - low) % axis.period, (low - other_low) % axis.period
    return ahead <= high - low or behind <= other_high - other_low


def _ellipses_meet(axes: Axes, first: Ellipse, second: Ellipse) -> bool:
    """Perram and Wertheim's contact function: they are apart if Σ d² / (a²/t + b²/(1 − t)) > 1 for some t."""
    t = np.linspace(0, 1, 20_001)[1:-1]
    a, b, shared = first.radii, second.radii, [cv for cv in first.center if cv in second.center]
    d = {cv: _offset(axes[cv], first.center[cv], second.center[cv]) for cv in shared}
    contact = sum(d[cv] ** 2 / (a[cv] ** 2 / t + b[cv] ** 2 / (1 - t)) for cv in shared)
    return bool(np.max(contact) <= 1)
