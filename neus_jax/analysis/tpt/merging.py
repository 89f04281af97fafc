"""The committor model of a guided run, which closes a lineage wherever its walker is merged.

A walker is merged when its prospects have fallen, which its CVs show only in part. A model of all frames overrates such
walkers, and over the many merges in a well that adds up to a current well above the flux. This model is a Markov chain
from one merge to the next along the true lineages, with its own cells for each last basin. So the weight that leaves
the merges of a cell has, on average, exactly the chance that the model gives it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from neus_jax.analysis.extent import Extent
from neus_jax.analysis.frames import stream
from neus_jax.analysis.tpt.forest import Forest
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.committor.grid import solve_committor
from neus_jax.regions.axis import IN_A, OUTSIDE, Axis
from neus_jax.regions.grid import Grid, Landmarks
from neus_jax.storage.log import SegmentLog

_NONE = -1


class MergingModel(NamedTuple):
    merged: np.ndarray
    """Whether each segment ends in a merge, or has no children. A last entry of False stands for no parent."""
    regions: Grid | Landmarks
    columns: list[int]
    chances: np.ndarray

    def states(self, cvs: np.ndarray, last: np.ndarray) -> np.ndarray:
        return self.regions.cells(cvs[:, self.columns]) + self.regions.size * (last.astype(int) - IN_A)

    def __call__(self, cvs: np.ndarray, last: np.ndarray) -> np.ndarray:
        """[frames, basins, replicates]: the chances of reaching each basin first, from a merge with this last basin."""
        return self.chances[self.states(cvs, last)]


def merging_model(
    log: SegmentLog, weighting: Weighting, forest: Forest, extent: Extent, regions: Grid | Landmarks
) -> MergingModel:
    basins, tiles = log.info.basin_count, weighting.tally.tiles
    merged, size = np.zeros(log.segments + 1, bool), basins * regions.size
    model = MergingModel(merged, regions, list(extent.columns(regions.axes)), np.zeros(0))
    # For each segment, the state of the latest merge up to its end, unless its lineage has been in a basin since.
    latest = np.full(log.segments + 1, _NONE, np.int32)
    flows = csr_array(((weighting.group.max() + 1) * size, size + basins))
    for frames in stream(log, first=int(tiles.edges[tiles.epoch[np.argmax(weighting.move_group >= 0)]])):
        (weight, group), first = weighting.moves(frames.segments), frames.block.first_segment
        own, ahead = first + np.arange(len(weight)), frames.ahead[frames.first].astype(int)
        merged[own] = ~np.isclose(forest.children_weight[own] / frames.segments["weight"], 1)
        end = model.states(frames.cvs[frames.end], frames.last[frames.end])
        latest[own] = np.where(merged[own] & (frames.label[frames.end] == OUTSIDE), end, _NONE)
        goes_on = ~merged[own] & (ahead == OUTSIDE)
        heirs = own[goes_on]
        for iteration in np.split(heirs, np.flatnonzero(np.diff(frames.segments["iteration"][goes_on])) + 1):
            latest[iteration] = latest[forest.parent[iteration]]
        source, target = latest[forest.parent[own]], np.where(ahead == OUTSIDE, end, size + ahead - IN_A)
        rows = np.flatnonzero(~goes_on & (source != _NONE) & (weight > 0))
        flows += csr_array(
            (weight[rows], (group[rows] * size + source[rows], target[rows])), shape=flows.shape
        )
    # A cell without data borrows from the nearest that has some, and from another last basin's only if it must.
    centers = np.column_stack([np.tile(regions.centers, (basins, 1)), np.arange(basins).repeat(regions.size)])
    states = Landmarks((*regions.axes, Axis("last")), centers, np.append(regions.widths, 1e-3))
    return model._replace(chances=solve_committor(flows.tocoo(), states, weighting.replicates - 1))
