"""A particle of unit mass in one or two dimensions, with its two basins."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

HEADROOM = 14.0
"""A grid reaches this many kT above the lowest pass between the basins."""
_SAMPLES = {1: 200, 2: 12}
"""By dimension, the points along each edge of a cell at which a disc is tested."""


@dataclass(frozen=True, kw_only=True)
class Model:
    energy: Callable
    """A function of x, or of x and y, that works on arrays."""
    a: dict
    """A basin as a config gives it: a `range`, or a `center` and one `radius`."""
    b: dict
    timestep: float
    steps_per_frame: int
    integrator: str = "brownian"
    friction: float = 1.0
    kT: float = 1.0
    period: float | None = None
    """The period of x."""
    reach: float = 3.0
    """No coordinate that matters is larger than this."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("x", "y")[: len(inspect.signature(self.energy).parameters)]

    def force(self, points: np.ndarray) -> np.ndarray:
        """By central differences. The first axis of `points` is the coordinate."""
        shifts = 1e-5 * np.eye(len(points)).reshape(len(points), len(points), *[1] * (points.ndim - 1))
        return (
            np.stack([self.energy(*(points - each)) - self.energy(*(points + each)) for each in shifts])
            / 2e-5
        )

    def axes(self, spacing: float) -> list[np.ndarray]:
        """Nodes along each coordinate, at most `spacing` apart."""
        halves = [self.period / 2 if self.period else self.reach, self.reach][: len(self.names)]
        return [np.linspace(-half, half, int(np.ceil(2 * half / spacing)), endpoint=False) for half in halves]

    def share(self, basin: dict, points: np.ndarray, cell: list[float]) -> np.ndarray:
        """The share of the cell around each point that lies in the basin."""
        if "range" in basin:
            share = np.ones(points.shape[1:])
            for name, (low, high) in basin["range"].items():
                values, width = points[self.names.index(name)], cell[self.names.index(name)]
                if name == "x" and self.period:
                    half = (high - low) % self.period / 2
                    values, low, high = self.apart(name, values, low + half), -half, half
                share *= np.clip((high - values) / width + 0.5, 0, 1) - np.clip(
                    (low - values) / width + 0.5, 0, 1
                )
            return share
        center, count = basin["center"], _SAMPLES[len(basin["center"])]
        squares = []
        for name, middle in center.items():
            axis = self.names.index(name)
            offsets = ((np.arange(count) + 0.5) / count - 0.5) * cell[axis]
            squares.append([self.apart(name, points[axis] + each, middle) ** 2 for each in offsets])
        return sum(sum(each) <= basin["radius"] ** 2 for each in product(*squares)) / count ** len(center)

    def ceiling(self) -> float:
        """The energy above which a grid needs no nodes."""
        axes = self.axes(0.04)
        points = np.stack(np.meshgrid(*axes, indexing="ij"))
        energy = self.energy(*points)
        in_a, in_b = (self.share(each, points, [0.04] * len(axes)) > 0 for each in (self.a, self.b))
        low, high = energy.min(), energy.min() + 100 * self.kT
        while high - low > 0.1 * self.kT:
            level = (low + high) / 2
            lakes = ndimage.label(energy < level)[0]
            joined = np.intersect1d(lakes[in_a], lakes[in_b]).any()
            low, high = (low, level) if joined else (level, high)
        ceiling = high + HEADROOM * self.kT
        for axis in range(bool(self.period), len(axes)):
            if np.take(energy, [0, -1], axis).min() < ceiling - HEADROOM * self.kT / 2:
                raise ValueError(
                    f"The particle gets further than {self.reach} along {self.names[axis]}; raise `reach`."
                )
        return ceiling

    def apart(self, name: str, values: np.ndarray, middle: float) -> np.ndarray:
        if name == "x" and self.period:
            return (values - middle + self.period / 2) % self.period - self.period / 2
        return values - middle
