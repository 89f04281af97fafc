"""The grid committor that closes traceback at the ends of segments without children.

`q(cell)` is the `w`-weighted mean, over the steps that leave a frame outside the basins in that cell, of 0 or
1 if a basin follows within the segment, and else of `q` in the cell where the segment ends.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from neus_jax.analysis.extent import Extent
from neus_jax.analysis.frames import stream
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.grid import Grid, Landmarks
from neus_jax.storage.log import SegmentLog

_BINS = {1: 200, 2: 50, 3: 16}
_MAX_SITES = 6000
_LANDMARKS = 2000


@dataclass(frozen=True, eq=False)
class GridModel:
    regions: Grid | Landmarks
    columns: list[int]
    chances: np.ndarray
    """[cells, 2, replicates]: of reaching A first, and B. Both are solved for, since either may be tiny."""

    def __call__(self, cvs: np.ndarray) -> np.ndarray:
        return self.chances[self.regions.cells(cvs[:, self.columns])]


def fit_model(log: SegmentLog, weighting: Weighting, extent: Extent) -> GridModel:
    regions = _regions(log, extent)
    columns, size = extent.columns(regions.axes), regions.size
    # Rows are cells, once for each group; columns are cells and then A and B.
    flows = csr_array(((weighting.group.max() + 1) * size, size + 2))
    for frames in stream(log, first=weighting.burn_in):
        weight, group = (
            weighting.of(frames.segments),
            weighting.group[weighting.tally.parts.of(frames.segments)],
        )
        steps = np.flatnonzero((frames.label_before == OUTSIDE) & (weight > 0)[frames.segment])
        segment, ahead = frames.segment[steps], frames.ahead[steps].astype(int)
        source = regions.cells(frames.before[:, columns][steps])
        end = regions.cells(frames.cvs[:, columns][frames.end])
        target = np.where(ahead == OUTSIDE, end[segment], size + ahead - IN_A)
        flows += csr_array((weight[segment], (group[segment] * size + source, target)), shape=flows.shape)
    return GridModel(regions, columns, _solve(flows.tocoo(), regions, weighting.replicates - 1))


def _regions(log: SegmentLog, extent: Extent) -> Grid | Landmarks:
    """Bins on the stratified CVs, or, for more CVs than bins can cover, the cells around a sample of frames."""
    names = log.info.stratified
    axes = tuple(extent.axes[name] for name in names)
    if len(names) not in _BINS:
        rows = np.linspace(0, log.frames - 1, min(_LANDMARKS, log.frames // 20 + 1)).astype(int)
        points = np.unique(log.frames_at(rows)["cvs"][:, extent.columns(axes)], axis=0)
        return Landmarks(axes, points, np.array([np.ptp(extent.edges(name, 1)) for name in names]))
    bins = [extent.sites(name) or _BINS[len(names)] for name in names]
    if math.prod(bins) > _MAX_SITES:
        bins = [min(count, _BINS[len(names)]) for count in bins]
    return Grid(axes, tuple(extent.edges(name, count) for name, count in zip(names, bins, strict=True)))


def _solve(flows: coo_array, regions: Grid | Landmarks, groups: int) -> np.ndarray:
    """Each replicate is the solution moved by one Newton step, so that the matrix is factorised only once."""
    size = regions.size
    group, source = np.divmod(flows.row, size)
    informed = _reaching_basins(source, flows.col, size)
    count = len(informed)
    if count == 0:
        return np.zeros((size, 2, groups + 1))
    # A cell whose data lead to no basin stands for the nearest one whose data do.
    donor = Landmarks(regions.axes, regions.centers[informed], regions.widths).cells(regions.centers)
    donor[informed] = np.arange(count)
    target = np.concatenate([donor, [count, count + 1]])[flows.col]
    moves = np.isin(source, informed) & (donor[source] != target)
    group, source, target, flow = group[moves], donor[source[moves]], target[moves], flows.data[moves]
    chance = flow / np.bincount(source, flow, count)[source]
    matrix = csr_array((chance, (source, target)), shape=(count, count + 2))
    # Pivots on the diagonal keep the signs of an M-matrix, and with them the digits of tiny committors.
    system = (eye_array(count) - matrix[:, :count]).tocsc()
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    solution = factors.solve(matrix[:, count:].toarray())
    replicates = [solution]
    known = np.concatenate([solution, np.eye(2)])
    gain = chance[:, None] * (known[target] - known[source])
    for left_out in range(groups):
        own = group == left_out
        residual = np.stack(
            [np.bincount(source[own], each, count) for each in gain[own].T], axis=1, dtype=float
        )
        replicates.append(solution - factors.solve(residual) * groups / (groups - 1))
    return np.clip(np.stack(replicates, axis=-1), 0, 1)[donor]


def _reaching_basins(source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    backward = csr_array(
        (np.ones(len(source)), (np.minimum(target, size), source)), shape=(size + 1, size + 1)
    )
    return np.sort(breadth_first_order(backward, size, return_predecessors=False)[1:])
