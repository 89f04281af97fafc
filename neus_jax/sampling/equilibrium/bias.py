"""The bias: a potential on the stratified CVs that fills the free energy's wells up to a level above the barrier.

It is in kT, and is 0 wherever the free energy lies above that level. How well it is learned decides only how fast
walkers go back and forth: under any fixed bias, `exp(bias)` is a frame's exact weight.

The bias may be a sum of tables, each of which flattens the histogram of its own CVs. Among them may be *couplings*,
on two CVs that each have a table of their own. A coupling takes out only the correlation between the two.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from neus_jax.regions.axis import IN_A
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.regions.wells import find_wells

LEAST_DEPTH, MOST_DEPTH, HEADROOM = 15.0, 60.0, 5.0
"""In kT. The level lies `HEADROOM` above the lowest pass between the basins, so that higher passes are found too."""
SEARCH_DEPTH, SLOW_BARRIER = 22.0, 4.0
"""A table that looks for the wells of one CV fills to the first depth. A well counts if it has this barrier."""
_FAST = 25.0
"""The bias grows at full speed once a walker's squared moves in an iteration add up to so many cells²."""
_DAMPING = 0.7
"""A correction takes out this share of the unevenness that a histogram shows."""
_COUPLING_WAIT, _MOST_COUPLING = 8, 8.0
"""While the bias grows, a coupling is corrected once in so many iterations. It stays within so many kT of 0."""


@dataclass
class Bias:
    """Each array has a value for each cell of the meshes."""

    meshes: Meshes
    table: np.ndarray
    visits: np.ndarray
    """Frames since the table last changed."""
    seen: np.ndarray
    """[1 + basins, cells]: whether a frame with each basin label has been in the cell."""
    scale: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """For a sum of tables: what is taken from each log weight beyond the usual constant; and the weight and the number
    of the frames since the last refinement."""

    @classmethod
    def flat(cls, meshes: Meshes, basins: int) -> "Bias":
        size = meshes.size
        return cls(meshes, np.zeros(size, np.float32), np.zeros(size), np.zeros((1 + basins, size), bool))

    def stored(self) -> dict[str, np.ndarray]:
        return {"table": self.table, "visits": self.visits, "seen": self.seen, "scale": self.scale}

    def log_weights(self, values: np.ndarray) -> np.ndarray:
        """The bias less a constant that makes the mean weight about 1, so that frames under different biases pool."""
        tables = (self.table[part].astype(float) for _, part, _ in self._terms(couplings=False))
        constant = sum(np.log(np.mean(np.exp(each[each > 0]))) for each in tables if each.any())
        return self.meshes.spline(self.table, values.astype(float)) - constant - self.scale[0]

    def observe(self, values: np.ndarray, labels: np.ndarray, weight: float = 0.0) -> None:
        """Count frames. Under a fixed bias, give the sum of their weights too."""
        self.scale[1:] += weight, len(values) * bool(weight)
        for mesh, part, columns in self.meshes:
            cells = mesh.cells(values[:, columns])
            self.visits[part] += np.bincount(cells, minlength=mesh.grid.size)
            self.seen[labels, part.start + cells] = True

    def grow(self, gain: float, paths: np.ndarray, depth: float | None = None) -> np.ndarray:
        """Raise the bias along `paths`, which is [walkers, frames, CVs], and give each table's share of the `gain`.

        Slow walkers get less of it, or they would be buried under a hill before they had felt its slope. Without a
        `depth`, the bias fills as deep as it takes to connect the basins.
        """
        frames, self.table, shares = paths.shape[0] * paths.shape[1], self.table.copy(), []
        for mesh, part, columns in self._terms(couplings=False):
            ends = (each[..., columns].reshape(-1, len(columns)) for each in (paths[:, :-1], paths[:, 1:]))
            shares.append(min(paths.shape[1] * np.mean(mesh.moves(*ends) ** 2) / _FAST, 1))
            table = self.table[part] + gain * shares[-1] * np.log1p(_crowding(mesh, self.visits[part]))
            least = LEAST_DEPTH if part.start == 0 else SEARCH_DEPTH
            self._set(part, table - max(table.max() - (depth or self._depth(mesh, part, table, least)), 0))
        for mesh, part, _ in self._terms(couplings=True):
            if self.visits[part].sum() >= _COUPLING_WAIT * frames:
                self._decouple(mesh, part)
        return np.array(shares)

    def refine(self, values: np.ndarray, wanted: np.ndarray | float = 1.0) -> None:
        """Take out most of the unevenness that a long histogram shows, or of its departure from a `wanted` one.

        Tables that are correlated leave no formula for their mean weight, so the latest frames' `values` set its scale.
        """
        self.table, before = self.table.copy(), self.log_weights(values)
        self.visits /= wanted
        for mesh, part, columns in self._terms(couplings=False):
            table = self.table[part] + _DAMPING * np.log(np.maximum(_crowding(mesh, self.visits[part]), 0.05))
            is_alone = len(self.meshes.terms) == 1 or len(columns) > 1
            least = LEAST_DEPTH if is_alone else _highest_pass(mesh, table) + HEADROOM
            self._set(part, table - (table.max() - self._depth(mesh, part, table, least)))
        for mesh, part, _ in self._terms(couplings=True):
            self._decouple(mesh, part)
        shift, weight, frames = self.scale
        if len(self.meshes.terms) > 1:
            shift += np.log(weight / frames / np.mean(np.exp(before - self.log_weights(values))))
        self.scale = np.array([shift, 0, 0])

    def _terms(self, *, couplings: bool) -> Iterator[tuple[Mesh, slice, np.ndarray]]:
        alone = {mesh.grid.axes[0] for mesh in self.meshes.terms if len(mesh.grid.axes) == 1}
        for mesh, part, columns in self.meshes:
            if (len(columns) > 1 and mesh.grid.axes[0] in alone) == couplings:
                yield mesh, part, columns

    def _set(self, part: slice, table: np.ndarray, least: float = 0.0) -> None:
        self.table[part], self.visits[part] = np.maximum(table, least), 0

    def _decouple(self, mesh: Mesh, part: slice) -> None:
        """Raise a coupling where its two CVs are met together more often than if they were independent."""
        joint = mesh.smoothed(self.visits[part], 0.6).reshape(mesh.grid.shape) / self.visits[part].sum()
        apart = np.outer(joint.sum(axis=1), joint.sum(axis=0)).ravel()
        floor = 0.02 * (apart @ apart)  # cells that either CV seldom reaches say nothing
        table = self.table[part] + _DAMPING * np.log((joint.ravel() + floor) / (apart + floor))
        table = np.minimum(table - np.log(apart @ np.exp(table)), _MOST_COUPLING)  # the mean weight stays 1
        self._set(part, table, -_MOST_COUPLING)

    def _depth(self, mesh: Mesh, part: slice, table: np.ndarray, least: float) -> float:
        """How deep to fill: `HEADROOM` above the lowest level at which `table` shows all basins connected."""
        heights, (first, *others) = table.max() - table, self.seen[IN_A:, part]
        levels = np.arange(0, heights.max() + 0.5, 0.25)
        found = bisect_left(
            levels,
            True,
            key=lambda level: all(mesh.connects(heights <= level, first, each) for each in others),
        )
        return min(max(levels[min(found, len(levels) - 1)] + HEADROOM, least), MOST_DEPTH)


def _crowding(mesh: Mesh, visits: np.ndarray) -> np.ndarray:
    """The smoothed histogram, over its height at a typical frame."""
    visits = mesh.smoothed(visits, 1.0)
    return visits * visits.sum() / (visits @ visits)


def _highest_pass(mesh: Mesh, table: np.ndarray) -> float:
    """The level at which all the wells of a table on one CV are connected."""
    wells = find_wells(mesh.grid.axes[0], mesh.grid.edges[0], -table, SLOW_BARRIER)
    return max((well.free_energy + well.barrier for well in wells if well.free_energy), default=0.0)
