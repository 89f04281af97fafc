"""The committor on cells of the CVs: solving for it from weighted flows, and looking it up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse import coo_array, csr_array, eye_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from neus_jax.regions.grid import OFF_GRID, Grid, Landmarks
from neus_jax.storage.log import SegmentLog


@dataclass(frozen=True, eq=False)
class GridCommittor:
    grid: Grid
    q_forward: np.ndarray

    @property
    def cvs(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.grid.axes)

    def cells(self, log: SegmentLog, values: np.ndarray) -> np.ndarray:
        return self.grid.cells(values[:, [log.info.axes.index(axis) for axis in self.grid.axes]])

    def filled(self) -> "GridCommittor":
        """With each empty bin given the value of the nearest that has one."""
        nearest = distance_transform_edt(
            np.isnan(self.q_forward), return_distances=False, return_indices=True
        )
        return replace(self, q_forward=self.q_forward[tuple(nearest)])

    def on_log(self, log: SegmentLog, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Like `NeuralCommittor.on_log`; NaN off the grid and in a bin without data."""
        cells = self.cells(log, values)
        return np.where(cells == OFF_GRID, np.nan, self.q_forward.ravel()[cells])


def solve_committor(flows: coo_array, cells: Grid | Landmarks, groups: int = 0) -> np.ndarray:
    """The chances of reaching A first and B first from each cell: [cells, 2, 1 + groups].

    `flows` is the weight that goes from a cell (rows) to a cell, to A or to B (columns, in that order). With
    jackknife `groups` it has one set of rows for each. The solution from all of them comes first, and then that
    without each, by one Newton step so that the matrix is factorised only once. Both chances are solved for,
    since either may be tiny.
    """
    size = cells.size
    group, source = np.divmod(flows.row, size)
    informed = _reaching_basins(source, flows.col, size)
    count = len(informed)
    if count == 0:
        return np.zeros((size, 2, groups + 1))
    # A cell whose data lead to no basin is merged with the nearest one whose data do.
    nearest = Landmarks(cells.axes, cells.centers[informed], cells.widths).cells(cells.centers)
    nearest[informed] = np.arange(count)
    target = np.concatenate([nearest, [count, count + 1]])[flows.col]
    moves = np.isin(source, informed) & (nearest[source] != target)
    group, source, target, flow = group[moves], nearest[source[moves]], target[moves], flows.data[moves]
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
    return np.clip(np.stack(replicates, axis=-1), 0, 1)[nearest]


def _reaching_basins(source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    backward = csr_array(
        (np.ones(len(source)), (np.minimum(target, size), source)), shape=(size + 1, size + 1)
    )
    return np.sort(breadth_first_order(backward, size, return_predecessors=False)[1:])
