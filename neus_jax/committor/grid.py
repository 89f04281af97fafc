"""The `q+` that an analysis draws on a grid, looked up at logged frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from neus_jax.regions.grid import OFF_GRID, Grid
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
