"""The cells whose weights solve `zG = z`: the strata in the log, or cells that are fitted to its segments."""

from typing import NamedTuple

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.analysis.weights.energy import slow_energies
from neus_jax.analysis.weights.intervals import is_long_tailed
from neus_jax.regions.axis import IN_A
from neus_jax.regions.tree import Tree, evenly_filled
from neus_jax.storage.log import SegmentLog

_ON_A_LINE, _OTHERWISE = (256, 500), (768, 130)
"""The most cells, and the fewest segments for each. A cell keeps the errors of the weights within it, which all blocks
of a run then share. Beyond one dimension it takes more cells to make that small beside the noise."""
_SAMPLED_ITERATIONS = 64


class Cells(NamedTuple):
    """There are `size` cells. Each last basin has an equal range of their numbers, in order."""

    size: int
    tree: Tree | None = None
    """This is None if the cells are the logged strata."""
    number: np.ndarray = np.zeros(0, int)
    """The cell number of each leaf of the tree."""
    columns: tuple[int, ...] = ()
    energy: np.ndarray | None = None
    """If the cells are also cut along a slow energy: its value at the end of each segment, and last the lowest of
    those, which `NO_PARENT` selects."""

    def of(self, segments: np.ndarray) -> np.ndarray:
        """The cell in which each segment starts."""
        if self.tree is None:
            return segments["stratum"]
        return self._holding(segments["last_basin"], self.places(segments["start"], segments["parent"]))

    def destinations(self, frames: Frames) -> np.ndarray:
        """The cell in which each segment of a block ends."""
        if self.tree is None:
            return frames.segments["destination"]
        ids = frames.block.first_segment + np.arange(len(frames.end))
        return self._holding(frames.last[frames.end], self.places(frames.cvs[frames.end], ids))

    def places(self, cvs: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """What the tree reads of walkers with these CVs, at the ends of the segments with the ids `ended`."""
        values = cvs.take(self.columns, axis=1)
        return values if self.energy is None else np.column_stack([values, self.energy[ended]])

    def _holding(self, last_basin: np.ndarray, places: np.ndarray) -> np.ndarray:
        assert self.tree is not None
        return self.number[self.tree.cells(last_basin - IN_A, places)]


def cells_of(log: SegmentLog, burn_in: int) -> Cells:
    """Walkers that carry their weights go where they are needed, so cells with like numbers of them suit any run.

    Such cells tell a trap from its surroundings even where one stratum holds both, and none is nearly empty. At low
    friction they must also tell hot walkers from cold. Weight settles among energies as slowly as it leaves a trap,
    and each new guide unsettles it, by changing how many frames hot and cold walkers make in an iteration.
    """
    basins = log.info.basin_count
    if not log.info.ensemble.carried:
        return Cells(basins * log.info.strata)
    recorded = [axis.name for axis in log.info.axes]
    sampled = np.unique(np.linspace(burn_in, log.iterations - 1, _SAMPLED_ITERATIONS).astype(int))
    energy = slow_energies(log, sampled) if is_long_tailed(log.info) else None
    cells = Cells(
        0,
        columns=tuple(recorded.index(name) for name in log.info.stratified),
        energy=None if energy is None else np.append(energy, energy.min()),
    )
    segments = np.concatenate([log.read(each, each + 1).segments for each in sampled])
    starts = cells.places(segments["start"], segments["parent"])
    most, least = _OTHERWISE if starts.shape[1] > 1 and is_long_tailed(log.info) else _ON_A_LINE
    count = min(most, (log.segments - log.segment_offsets[burn_in]) // least + 1)
    tree = evenly_filled(basins, segments["last_basin"] - IN_A, starts, count)
    sides = tree.leaves(basins)
    each_side, number = max(map(len, sides)), np.zeros(len(tree.cut), int)
    for side, leaves in enumerate(sides):
        number[leaves] = side * each_side + np.arange(len(leaves))
    return cells._replace(size=basins * each_side, tree=tree, number=number)
