"""What a neural committor learns from: logged frames, and the outcomes that their descendants trace."""

from dataclasses import dataclass

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.analysis.grid_lookup import GridCommittor
from neus_jax.regions.axis import IN_B, OUTSIDE
from neus_jax.storage.log import SegmentLog

TRUST = 0.7
"""The share of a segment's value that comes from its children, if it has any, rather than from the model.

Following them further lowers the bias from what the inputs miss, and raises the noise.
"""
_COMMITTOR_BINS = 10


class Stretch:
    """Consecutive iterations whose lineages are cut at both ends, so that no outcome depends on others."""

    def __init__(self, log: SegmentLog, first: int, stop: int) -> None:
        self.frames = frames = Frames(log.read(first, stop), log.info)
        self._bounds = log.segment_offsets[first : stop + 1] - frames.block.first_segment
        self._parent = frames.segments["parent"] - frames.block.first_segment
        child = self._parent >= 0
        weight = frames.segments["weight"] * child
        self._parent[~child] = 0
        brood = np.bincount(self._parent, weight, len(weight))
        self._share = np.divide(weight, brood[self._parent], out=np.zeros(len(weight)), where=weight > 0)
        self._has_children = brood > 0
        self.open_ends = frames.end[frames.label[frames.end] == OUTSIDE]
        """The frames at which `outcomes` asks the model."""

    def usable(self) -> np.ndarray:
        """The frames outside the basins that a logged step leaves from."""
        usable = self.frames.label == OUTSIDE
        usable[self.frames.end[~self._has_children]] = False
        return np.flatnonzero(usable)

    def outcomes(self, rows: np.ndarray, model: np.ndarray, trust: float = TRUST) -> np.ndarray:
        """Closed traceback: estimates of q+ at `rows` that are unbiased if `model`, at `open_ends`, is exact."""
        frames = self.frames
        value, children = np.zeros((2, len(frames.end)))
        value[frames.segment[self.open_ends]] = model
        met = frames.ahead[frames.first]
        for first, stop in zip(self._bounds[-2::-1], self._bounds[:0:-1], strict=True):
            own = slice(first, stop)
            value[own] += trust * self._has_children[own] * (children[own] - value[own])
            at_start = np.where(met[own] != OUTSIDE, met[own] == IN_B, value[own])
            np.add.at(children, self._parent[own], self._share[own] * at_start)
        segment, ahead = frames.segment[rows], frames.ahead[rows]
        later = np.where(rows == frames.end[segment], children[segment], value[segment])
        return np.where(ahead != OUTSIDE, ahead == IN_B, later).astype(np.float32)


def emphasis(log: SegmentLog, grid: GridCommittor, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The chance of training on each frame: its weight, times a factor that depends only on its grid cell.

    Half goes to the cells as they were sampled, and half evenly to each tenth of the grid committor's range,
    which favours the transition states that carry the flux. Weights alone would leave only the wells.
    """
    cell = grid.cells(log, values) + 1
    tenth = np.minimum(np.nan_to_num(grid.on_log(log, cell, values)) * _COMMITTOR_BINS, _COMMITTOR_BINS - 1)
    tenth = tenth.astype(int)
    as_sampled = weight / np.bincount(cell, weight)[cell] * np.bincount(cell)[cell]
    by_committor = weight / np.bincount(tenth, weight)[tenth]
    return (as_sampled / as_sampled.sum() + by_committor / by_committor.sum()) / 2


@dataclass(frozen=True, eq=False)
class Examples:
    """Frames of a stretch, drawn by `emphasis`, and its open ends: as network inputs and by the grid."""

    stretch: Stretch
    rows: np.ndarray
    columns: np.ndarray
    grid: np.ndarray
    end_columns: np.ndarray
    """NaN where positions are no longer stored."""
    end_grid: np.ndarray

    def yardstick(self) -> np.ndarray:
        """Outcomes to judge by: traced as far as they go and closed by the grid, so the same for every network."""
        return self.stretch.outcomes(self.rows, self.end_grid, trust=1.0)
