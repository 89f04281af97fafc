"""One reverse sweep over the log, which gives each frame the weight that goes on to A and to B.

Traceback, the paper's estimator, hands a frame the whole weight of each descendant that reaches a basin.
Closed traceback weighs a frame by its own `w` and by its chance of reaching the basin: 0 or 1 if a basin
follows within its segment, else the mean over the segment's children, else a model's value at its end.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from neus_jax.analysis.frames import BASINS, Frames, stream
from neus_jax.analysis.tpt.closure import GridModel
from neus_jax.analysis.tpt.forest import Forest
from neus_jax.analysis.tpt.kernels import SWEEP_ROWS, capacity, padded, sweep, window_width
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.storage.log import NO_PARENT, SegmentLog

ESTIMATORS = ("closed", "traceback")
CommittorModel = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""`q+` from frames' CVs and their rows in the log. Where it returns NaN, the grid model is used."""


class WeightedFrames(NamedTuple):
    """Frames of a block, each with the row of the block's table that holds its weight."""

    frame: np.ndarray
    row: np.ndarray

    def take(self, chosen: np.ndarray) -> "WeightedFrames":
        return WeightedFrames(self.frame[chosen], self.row[chosen])


class Traced:
    """The frames of a block with their weights. Frames of no weight are left out of every list of entries."""

    def __init__(self, frames: Frames, table: Any, rooted: np.ndarray) -> None:
        self.frames, self.table = frames, table
        positive = np.asarray(table)[:, 0] > 0
        own = frames.segment * SWEEP_ROWS

        def entries(row: np.ndarray, possible: np.ndarray | bool = True) -> WeightedFrames:
            frame = np.flatnonzero(possible & positive[row])
            return WeightedFrames(frame, row[frame])

        self.own = entries(own)
        self.toward: dict[tuple[str, int], WeightedFrames] = {}
        """By estimator and basin: the weight that reaches that basin first."""
        self.reactive: dict[tuple[str, int], WeightedFrames] = {}
        """By estimator and direction: the weight with which the step to a frame is part of a reactive path."""
        unresolved = frames.ahead == OUTSIDE
        for index, estimator in enumerate(ESTIMATORS):
            for direction, (origin, target) in enumerate(BASINS):
                found = entries(
                    own + unresolved * (2 * index + target), unresolved | (frames.ahead == target)
                )
                reactive = frames.last_before[found.frame] == origin
                if estimator == "traceback":
                    reactive &= rooted[frames.segment[found.frame]] | (frames.visit_before[found.frame] >= 0)
                self.toward[estimator, target] = found
                self.reactive[estimator, direction] = found.take(reactive)


def trace(
    log: SegmentLog,
    weighting: Weighting,
    forest: Forest,
    model: GridModel,
    committor: CommittorModel | None = None,
) -> Iterator[Traced]:
    """The blocks of the log, last first. Between blocks only what is owed to earlier parents is kept."""
    size, shape = capacity(forest.largest_block), (SWEEP_ROWS, weighting.replicates)
    owed_to, owed = np.zeros(0, int), np.zeros((0, *shape))
    for frames in stream(log, reverse=True):
        segments, first, count = frames.segments, frames.block.first_segment, len(frames.segments)
        own = slice(first, first + count)
        value = np.zeros((size, *shape))
        value[:count, 0] = 1
        leaves = np.flatnonzero((forest.brood[own] == 0) & (frames.label[frames.end] == OUTSIDE))
        value[leaves, 1:3] = _closure(frames, frames.end[leaves], model, committor)
        due = owed_to >= first
        np.add.at(value, owed_to[due] - first, owed[due])
        # Parents in earlier blocks get rows of weight 1 after the block's own, to collect what they are owed.
        parent, earlier, brood = forest.parent[own], frames.earlier_parents, forest.brood[forest.parent[own]]
        local = np.where(parent >= first, parent - first, count + np.searchsorted(earlier, parent))
        share = np.divide(segments["weight"], brood, out=np.zeros(count), where=brood > 0)
        bounds = _windows(log, own, window_width(size))
        with jax.enable_x64():
            table = sweep(
                value,
                padded(weighting.replicated(segments), size, 1),
                padded(share, size),
                padded(frames.ahead[frames.first], size),
                padded(np.where(parent == NO_PARENT, size, local), size, size),
                padded(bounds, size + 1),
                len(bounds) - 1,
            )
        owed_to = np.concatenate([owed_to[~due], earlier])
        owed = np.concatenate(
            [owed[~due], np.asarray(table).reshape(size, *shape)[count : count + len(earlier)]]
        )
        yield Traced(frames, table, forest.rooted[own])


def _closure(
    frames: Frames, ends: np.ndarray, model: GridModel, committor: CommittorModel | None
) -> np.ndarray:
    chances = model(frames.cvs[ends])
    if committor is not None and len(ends):
        q = np.asarray(committor(frames.cvs[ends], ends + frames.block.first_frame), float)
        known = ~np.isnan(q)
        chances[known, IN_A - 1], chances[known, IN_B - 1] = 1 - q[known, None], q[known, None]
    return chances


def _windows(log: SegmentLog, segments: slice, width: int) -> np.ndarray:
    """Bounds that cut a block at the end of every iteration, and at least every `width` rows."""
    offsets = log.segment_offsets
    ends = offsets[
        np.searchsorted(offsets, segments.start) : np.searchsorted(offsets, segments.stop, "right")
    ]
    return np.union1d(ends, np.arange(segments.start, segments.stop, width)) - segments.start
