"""The slab that shots start from: the cells around the surfaces on which two basins are equally likely to come next.

The flux is exact however rough the committor is, provided that no reactive path jumps the slab within a frame.
Its flanks hold much weight and few reactive paths, so they serve only to catch the paths that jump its core.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, eye_array
from scipy.special import expit, logit

from neus_jax.committor.grid import solve_committor
from neus_jax.numerics.chains import solver
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.mesh import Mesh
from neus_jax.sampling.equilibrium.facts import FINER
from neus_jax.storage.log import CORE, DECIDED, FLANK, UNDECIDED, zone_of

_CAUGHT, _MARGIN, _CORE_MARGIN = 0.99, 1.6, 0.625
"""Of the steps that cross the surface, the share `_CAUGHT` begins or ends within some distance of it. The slab reaches
`_MARGIN` times that distance, and its core `_CORE_MARGIN` times. Gaussian steps then jump the slab in 1 crossing of
10,000, and a molecule's several times as often."""
_HEAVIEST = 0.004
"""No step counts for more than this share, so that one freak does not thicken the slab."""
LEAST_JOINING = 0.002
"""A shot is assumed to join the basins with at least this chance, so that a wrong committor starves no real path."""
UNSURE, _SURE = 0.3, 0.02
"""The core also has all cells with a committor further than `UNSURE` from 0 and 1. A shot is
decided once it is outside the slab, with a committor within `_SURE` of either."""


class Outlook(NamedTuple):
    """What the rough committor says of some frames."""

    side: np.ndarray
    """The number of the basin that is most likely to come next. `other` is the second, and `doubt` its chance."""
    other: np.ndarray
    doubt: np.ndarray
    value: np.ndarray
    """What a shot can add to the flux for its cost, if its frame has a weight of 1."""


@dataclass
class Slab:
    """What unbiased legs have shown so far, and the slabs that were drawn from that.

    Its methods take the `values` of all the CVs of the bias, of which those of `mesh` come first.
    """

    mesh: Mesh
    legs: np.ndarray
    """Rows of a first cell, a last cell, and a count. The cells past the mesh's stand for the basins."""
    frames: np.ndarray
    """For each cell, the total length of the legs from it."""
    steps: np.ndarray
    """Rows of the fine cells before and after a leg's first frame, and their weight. The second is raised by the
    number of fine cells times that frame's basin label."""
    committor: np.ndarray
    """The rough committor to each basin. Like `residence` and `zones`, it has a value for each fine cell."""
    residence: np.ndarray
    """About how many frames a leg spends in the core."""
    zones: np.ndarray
    """[slabs, cells], the newest last. A shot keeps the slab that it started from."""

    probe_share, shot_share = 0.25, 0.5
    """Probes and shots get so many frames for each frame of the biased walkers."""

    @classmethod
    def unknown(cls, mesh: Mesh, basins: int) -> "Slab":
        size, nothing = mesh.finer(FINER).grid.size, np.zeros((0, 3))
        even, zones = np.ones((basins, size), np.float32), np.zeros((1, size), np.int8)
        return cls(mesh, nothing, np.zeros(mesh.grid.size), nothing, even / basins, even[0], zones)

    def stored(self) -> dict[str, np.ndarray]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    @cached_property
    def fine(self) -> Mesh:
        return self.mesh.finer(FINER)

    @property
    def is_drawn(self) -> bool:
        return len(self.zones) > 1

    @property
    def stops_early(self) -> bool:
        """Whether shots may stop once they are decided. Among many basins, a wrong guess could swamp a rare flux."""
        return len(self.committor) == 2

    def observe(self, points: np.ndarray, labels: np.ndarray, records: np.ndarray) -> None:
        """Take in the first segments of legs: their CVs and labels at the start, a frame later and at the end."""
        mesh, fine = self.mesh, self.fine
        start, second, end = points[..., : len(mesh.grid.axes)]
        _, landed, label = labels.astype(int)
        self.frames += np.bincount(mesh.cells(start), records["length"], len(self.frames))
        target = np.where(label == OUTSIDE, mesh.cells(end), mesh.grid.size + label - IN_A)
        self.legs = np.concatenate(
            [self.legs, np.column_stack([mesh.cells(start), target, np.ones(len(target))])]
        )
        self.steps = np.concatenate(
            [
                self.steps,
                np.column_stack(
                    [fine.cells(start), fine.cells(second) + fine.grid.size * landed, records["weight"]]
                ),
            ]
        )

    def redraw(self) -> None:
        """Solve for the committor and lay a new slab, unless no step has yet crossed between two basins' sides."""
        mesh, fine = self.mesh, self.fine
        flows, self.legs = _merged(self.legs, mesh.grid.size, mesh.grid.size + len(self.committor))
        steps, self.steps = _merged(self.steps, fine.grid.size, fine.grid.size * (1 + len(self.committor)))
        chance = solve_committor(flows, mesh.grid)[..., 0].T
        q = expit([self._refined(logit(each.clip(1e-3, 1 - 1e-3)), 0.7) for each in chance])
        q /= q.sum(axis=0)
        side = q.argmax(axis=0)
        # Beside a basin on a slope, another basin is the likelier one. The surface is then the basin's own edge.
        landed, target = np.divmod(steps.col, fine.grid.size)
        at_edge = (landed != OUTSIDE) & (side[target] != landed - IN_A)
        side[target[at_edge]] = landed[at_edge] - IN_A
        crossing = side[steps.row] != side[target]
        if not crossing.any():
            return
        before, after, weight = steps.row[crossing], target[crossing], steps.data[crossing]
        # The surface between two rare basins counts as much as any other.
        gate = np.minimum(side[before], side[after]) * len(q) + np.maximum(side[before], side[after])
        weight = np.minimum(weight / np.bincount(gate, weight)[gate], _HEAVIEST)
        weight /= np.bincount(gate, weight)[gate]
        # Along each CV, distance is measured in the RMS move of a crossing step.
        moves = fine.moves(fine.grid.centers[before], fine.grid.centers[after])
        unit = np.sqrt(np.average(moves**2, axis=0, weights=weight)).clip(1)
        across = np.max([fine.distances(side != each, unit) for each in np.unique(side)], axis=0)
        nearer = np.minimum(across[before], np.where(landed[crossing] == OUTSIDE, across[after], np.inf))
        reach = np.quantile(nearer, _CAUGHT, weights=weight, method="inverted_cdf")
        core = (across <= _CORE_MARGIN * reach) | (1 - q.max(axis=0) > UNSURE)
        # A cell with few legs can look sure by chance, so its neighbours must agree.
        unsure = (self._refined(chance.min(axis=0), 0.7) >= _SURE) | (not self.stops_early)
        depth = np.select([core, across <= _MARGIN * reach, unsure], [CORE, FLANK, UNDECIDED], DECIDED)
        self.committor = q.astype(np.float32)
        self.zones = np.concatenate([self.zones, zone_of(depth, IN_A + side)[None].astype(np.int8)])
        residence = _residence(flows, self.frames, core[fine.cells(mesh.grid.centers)])
        self.residence = self._refined(residence, 1.0).astype(np.float32)

    def zones_at(self, values: np.ndarray, labels: np.ndarray, slabs: np.ndarray | int = -1) -> np.ndarray:
        """The zone of each frame in one of the `slabs`. A frame in a basin is decided, whatever its cell."""
        return np.where(labels == OUTSIDE, self.zones[slabs, self.cells(values)], zone_of(DECIDED, labels))

    def outlook(self, values: np.ndarray) -> Outlook:
        """A path with `n` frames in the core adds 1 ÷ n to the flux, and costs some frames more than `n`.

        If a shot's value did not allow for that, a well between the basins would take the shots of faster channels.
        """
        cells = self.cells(values)
        order = np.argsort(self.committor[:, cells], axis=0, kind="stable")[:-3:-1]
        (likely, doubt), n = self.committor[order, cells], self.residence[cells]
        return Outlook(
            order[0], order[1], doubt, np.sqrt(np.maximum(likely * doubt, LEAST_JOINING) / (n + 5)) / n
        )

    def cells(self, values: Any) -> Any:
        """The fine cells, of NumPy or JAX `values`."""
        return self.fine.cells(values[:, : len(self.mesh.grid.axes)])

    def _refined(self, table: np.ndarray, smoothing: float) -> np.ndarray:
        return self.mesh.spline(self.mesh.smoothed(table, smoothing), self.fine.grid.centers)


def _residence(flows: coo_array, frames: np.ndarray, core: np.ndarray) -> np.ndarray:
    """For each cell, 1 plus the expected frames of a chain of legs that goes on while they end in `core` cells."""
    # Each cell gets one more leg, which leaves, so that none lacks data or holds a chain for ever.
    size, counts = len(frames), np.bincount(flows.row, flows.data, len(frames)) + 1
    stays = np.pad(core, (0, flows.shape[1] - size))[flows.col]
    source, target = flows.row[stays], flows.col[stays]
    onward = csc_array((flows.data[stays] / counts[source], (source, target)), shape=(size, size))
    return 1 + solver(eye_array(size) - onward)(onward.sum(axis=1) * frames / counts)


def _merged(rows: np.ndarray, *shape: int) -> tuple[coo_array, np.ndarray]:
    """Rows of two cells and a weight as a matrix, and as rows again with each pair once."""
    matrix = coo_array((rows[:, 2], tuple(rows[:, :2].T.astype(int))), shape=shape)
    matrix.sum_duplicates()
    return matrix, np.column_stack([matrix.row, matrix.col, matrix.data])
