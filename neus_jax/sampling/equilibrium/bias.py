"""The bias: a potential on the stratified CVs that fills the free energy's wells up to a level above the barrier.

It is in kT, and is 0 wherever the free energy lies above that level. How well it is learned decides only how fast
walkers go back and forth: under any fixed bias, `exp(bias)` is a frame's exact weight.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np

from neus_jax.dynamics.cv_forces import cv_force
from neus_jax.engine.base import Problem
from neus_jax.engine.lanes import lanes_last
from neus_jax.regions.axis import IN_A, IN_B
from neus_jax.regions.cvs import CVs
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh

CELLS = {1: 96, 2: 48, 3: 18}
"""Along each CV, by the number of CVs."""
LEAST_DEPTH, MOST_DEPTH, HEADROOM = 15.0, 60.0, 5.0
"""In kT. The level lies `HEADROOM` above the lowest pass between the basins, so that higher passes are found too."""
_MARGIN = 0.15
_FAST = 25.0
"""The sum of a walker's squared moves in an iteration, in cells, from which the bias grows at full speed."""


def bias_mesh(problem: Problem) -> Mesh:
    """Over the strata's centres, the basins and the starts, with a margin; or over a CV's period."""
    strata, axes = problem.strata, {axis.name: axis for axis in problem.cvs.axes}
    at_starts = np.asarray(problem.cvs.evaluate({"position": lanes_last(problem.starts)}))
    shapes = [shape for basin in problem.basins.describe().values() for shape in basin]
    edges = []
    for name in strata.names:
        if period := axes[name].period:
            low, high = -period / 2, period / 2
        else:
            known = [strata.center(k)[name] for k in range(strata.count)]
            known += at_starts[:, list(axes).index(name)].tolist()
            for shape in shapes:
                known += [x for x in shape.get("range", {}).get(name, ()) if x is not None]
                if name in shape.get("center", ()):
                    known += [shape["center"][name] + side * shape["radius"][name] for side in (-1, 1)]
            margin = _MARGIN * (max(known) - min(known)) or 1.0
            low, high = min(known) - margin, max(known) + margin
        edges.append(np.linspace(low, high, CELLS[len(strata.names)] + 1))
    return Mesh(Grid(tuple(axes[name] for name in strata.names), tuple(edges)))


def bias_force(problem: Problem, mesh: Mesh, position: Any, table: Any) -> Any:
    stratified = CVs([problem.cvs.members[problem.cvs.axes.index(axis)] for axis in mesh.grid.axes])
    return cv_force(stratified, lambda values: problem.dynamics.kT * mesh.spline(table, values), position)


@dataclass
class Bias:
    """Each array has a value for each cell of the mesh."""

    table: np.ndarray
    visits: np.ndarray
    """Frames since the table last changed."""
    basins: np.ndarray
    """The bitwise or of the basin labels that were seen."""

    @classmethod
    def flat(cls, mesh: Mesh) -> "Bias":
        size = mesh.grid.size
        return cls(np.zeros(size, np.float32), np.zeros(size), np.zeros(size, np.int8))

    def log_weights(self, mesh: Mesh, values: np.ndarray) -> np.ndarray:
        """With a constant that makes the mean weight about 1, so that frames under different biases pool well."""
        filled = self.table[self.table > 0].astype(float)
        constant = np.log(np.mean(np.exp(filled))) if len(filled) else 0.0
        return mesh.spline(self.table, values.astype(float)) - constant

    def observe(self, cells: np.ndarray, labels: np.ndarray) -> None:
        self.visits += np.bincount(cells, minlength=len(self.visits))
        np.bitwise_or.at(self.basins, cells, labels)

    def grow(self, mesh: Mesh, gain: float, travel: float, connected: bool) -> None:
        """Raise the bias where walkers have just been. `travel` is a walker's sum of squared moves, in cells.

        Slow walkers would otherwise be buried under a hill before they had felt its slope.
        """
        table = self.table + gain * min(travel / _FAST, 1) * np.log1p(self._crowding(mesh))
        depth = self._depth(mesh, table) if connected else MOST_DEPTH
        self._lower(table, max(table.max() - depth, 0))

    def refine(self, mesh: Mesh) -> None:
        """Take out most of the unevenness that a long histogram shows."""
        table = self.table + 0.7 * np.log(np.maximum(self._crowding(mesh), 0.05))
        self._lower(table, table.max() - self._depth(mesh, table))

    def _crowding(self, mesh: Mesh) -> np.ndarray:
        """The smoothed histogram, over its height at a typical frame."""
        visits = mesh.smoothed(self.visits, 1.0)
        return visits * visits.sum() / (visits @ visits)

    def _lower(self, table: np.ndarray, by: float) -> None:
        self.table, self.visits = np.maximum(table - by, 0).astype(np.float32), np.zeros(len(table))

    def _depth(self, mesh: Mesh, table: np.ndarray) -> float:
        """From the height of the lowest pass between the basins above the deepest well, as `table` has it."""
        heights, in_a, in_b = table.max() - table, self.basins & IN_A != 0, self.basins & IN_B != 0
        levels = np.arange(0, heights.max() + 0.5, 0.25)
        found = bisect_left(levels, True, key=lambda level: mesh.connects(heights <= level, in_a, in_b))
        return float(np.clip(levels[min(found, len(levels) - 1)] + HEADROOM, LEAST_DEPTH, MOST_DEPTH))
