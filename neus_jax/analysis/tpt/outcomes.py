"""What a neural committor learns from: logged frames, and the outcomes that their descendants trace."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from neus_jax.analysis.diagnostics import run_longer
from neus_jax.analysis.equilibrium.outcomes import LegStretch
from neus_jax.analysis.frames import Frames, by_label
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analysis_of, grid_committor
from neus_jax.committor.neural import Features, over_frames
from neus_jax.committor.training import Examples
from neus_jax.errors import InputError
from neus_jax.regions.axis import OUTSIDE
from neus_jax.regions.grid import OFF_GRID
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

TRUST = 0.7
"""The share of a segment's value that comes from its children, if it has any, rather than from the model.

Following them further lowers the bias from what the inputs miss, and raises the noise.
"""
HELD_OUT = 0.2
_MAX_FRAMES, _MAX_NUMBERS = 2_000_000, 150_000_000
"""Only the latest frames are used: this many, and fewer if their inputs would make more numbers than this."""


class Stretch:
    """Consecutive iterations whose lineages are cut at both ends, so that no outcome depends on other iterations."""

    def __init__(self, log: SegmentLog, first: int, stop: int, committor: np.ndarray) -> None:
        """`committor` is that of each basin, which is the outcome of reaching it."""
        self._value = by_label(committor)
        self.frames = frames = Frames(log.read(first, stop), log.info)
        self._bounds = log.segment_offsets[first : stop + 1] - frames.block.first_segment
        self._parent = frames.segments["parent"] - frames.block.first_segment
        child = self._parent >= 0
        weight = frames.segments["weight"] * child
        self._parent[~child] = 0
        children = np.bincount(self._parent, weight, len(weight))
        self._share = np.divide(weight, children[self._parent], out=np.zeros(len(weight)), where=weight > 0)
        self._has_children = children > 0
        self.open_ends = frames.end[frames.label[frames.end] == OUTSIDE]
        """The frames at which `outcomes` asks the model."""

    def departures(self, weight: np.ndarray) -> np.ndarray:
        """Given each segment's weight, that of the logged steps that leave each frame outside the basins.

        A segment's last frame is left by its children. Its own weight would over-count the exits that are
        drawn most often, and with them one direction of the velocity.
        """
        frames = self.frames
        leaving = weight[frames.segment]
        leaving[frames.end] = np.bincount(self._parent, weight * (self._share > 0), len(weight))
        return leaving * (frames.label == OUTSIDE)

    def outcomes(self, rows: np.ndarray, model: np.ndarray, trust: float = TRUST) -> np.ndarray:
        """Closed traceback: estimates of q+ at `rows` that are unbiased if `model`, at `open_ends`, is exact."""
        frames = self.frames
        value, children = np.zeros((2, len(frames.end)))
        value[frames.segment[self.open_ends]] = model
        met = frames.ahead[frames.first]
        for first, stop in zip(self._bounds[-2::-1], self._bounds[:0:-1], strict=True):
            own = slice(first, stop)
            value[own] += trust * self._has_children[own] * (children[own] - value[own])
            at_start = np.where(met[own] != OUTSIDE, self._value[met[own]], value[own])
            np.add.at(children, self._parent[own], self._share[own] * at_start)
        segment, ahead = frames.segment[rows], frames.ahead[rows]
        later = np.where(rows == frames.end[segment], children[segment], value[segment])
        return np.where(ahead != OUTSIDE, self._value[ahead], later).astype(np.float32)


def log_examples(
    log: SegmentLog, options: AnalysisOptions, committor: np.ndarray, features: Features
) -> tuple[Examples, Examples]:
    """Examples to train on, and examples from later iterations to hold out. `committor` is that of each basin."""
    burn_in, weigh = analysis_of(log).weigh_frames(log, options.burn_in)
    first, split = _split(log, burn_in, features)
    grid = grid_committor(SegmentLog(log.run, split), replace(options, burn_in=burn_in)).filled()
    encode = jax.jit(features.encode)

    def inputs(frames: Frames, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = log, frames.block.first_frame + rows, frames.cvs[rows]
        return over_frames(encode, features, *place), np.nan_to_num(grid.on_log(*place), nan=0.5)

    def examples(first: int, stop: int) -> Examples:
        stretch = (LegStretch if log.info.ensemble.biased else Stretch)(log, first, stop, committor)
        frames = stretch.frames
        weight = stretch.departures(weigh(frames)[frames.first])
        rows = np.flatnonzero(weight)
        columns, grid_q = inputs(frames, rows)
        stored = np.isfinite(columns[:, 0])
        if not stored.any():
            raise InputError(
                f"{log.run} has too few frames between the basins to learn from. {run_longer(log.info)}."
            )
        if not stored.all():
            rows, columns, grid_q = rows[stored], columns[stored], grid_q[stored]
        cell = grid.cells(log, frames.cvs[rows]) - OFF_GRID
        end_columns, end_q = inputs(frames, stretch.open_ends)
        outcomes, reference = partial(stretch.outcomes, rows), stretch.outcomes(rows, end_q, trust=1.0)
        return Examples(columns, weight[rows], cell, grid_q, end_columns, end_q, outcomes, reference)

    return examples(first, split), examples(split, log.iterations)


def _split(log: SegmentLog, burn_in: int, features: Features) -> tuple[int, int]:
    """The first iteration to train on, and the first to hold out."""
    budget = min(_MAX_FRAMES, _MAX_NUMBERS // len(features.owners))
    affordable = int(np.searchsorted(log.frame_offsets, log.frames - budget))
    first = max(burn_in, min(affordable, log.iterations - 2))
    if features.position_shape:
        stored = StoredPositions(log.run).at(log.frame_offsets[first + 1 :] - 1)[1]
        first += int(stored.argmax()) if stored.any() else len(stored)
    if log.iterations - first < 2:
        keep_more = ", or start a run with a larger sampling.keep_positions" * bool(features.position_shape)
        remedy = run_longer(log.info, keep_more)
        raise InputError(f"{log.run} has under 2 iterations to learn from after the burn-in. {remedy}.")
    return first, log.iterations - max(round(HELD_OUT * (log.iterations - first)), 1)
