"""Where each state lies in the recorded CVs."""

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.storage.info import RunInfo


class Centers:
    """Adds up the weighted frames within each basin. A periodic CV is averaged on the unit circle."""

    def __init__(self, info: RunInfo) -> None:
        self._info = info
        self._sums = np.zeros((2, len(info.axes), info.basin_count))

    def add(self, frames: Frames, weight: np.ndarray) -> None:
        """`weight` is that of each frame."""
        rows = np.flatnonzero((frames.label != OUTSIDE) & (weight > 0))
        basin, weight = frames.label[rows] - IN_A, weight[rows]
        for column, axis in enumerate(self._info.axes):
            values = frames.cvs[rows, column]
            if axis.period:
                values = values * np.float32(2 * np.pi / axis.period)
            for sums, each in zip(
                self._sums, (np.sin(values), np.cos(values)) if axis.period else (values, 1), strict=True
            ):
                sums[column] += np.bincount(basin, weight * each, self._info.basin_count)

    def values(self) -> np.ndarray:
        """[basins, CVs]: the centre of a basin that is one ellipse, and else its mean. That is NaN without frames."""
        centers = np.full(self._sums.shape[1:], np.nan)
        for axis, center, above, below in zip(self._info.axes, centers, *self._sums, strict=True):
            seen = (above != 0) | (below != 0)
            if axis.period:
                center[seen] = np.arctan2(above[seen], below[seen]) * axis.period / (2 * np.pi)
            else:
                center[seen] = above[seen] / below[seen]
            for basin, shapes in enumerate(self._info.basins.values()):
                if len(shapes) == 1:
                    center[basin] = shapes[0].get("center", {}).get(axis.name, center[basin])
        return centers.T
