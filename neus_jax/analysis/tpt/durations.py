"""The mean path time: the share of all time spent on reactive paths outside the basins, over the flux."""

import numpy as np

from neus_jax.analysis.results import Ancestry, Estimate
from neus_jax.analysis.tpt.forest import MIN_ANCESTORS, UNTRACED, Forest
from neus_jax.analysis.tpt.kernels import Histogram
from neus_jax.analysis.tpt.paths import ancestry as ancestry_of
from neus_jax.analysis.tpt.traceback import ESTIMATORS, Traced
from neus_jax.analysis.weights.intervals import (
    WARNING_CONFIDENCE,
    half_width,
    logarithm,
    positive_estimate,
    ratio,
)
from neus_jax.analysis.weights.rates import NOT_CONNECTED, why_missing, why_no_interval
from neus_jax.analysis.weights.tally import CROSS_AB
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.regions.axis import OUTSIDE
from neus_jax.storage.log import SegmentLog

MIN_COMPLETE = 0.9
SHORTFALL, MAX_SPAN = 1.4, 0.4
"""Ancestry is shallow if traced paths are too short by this factor and took this share of the run to grow."""
DEEP_SPAN = 0.1
"""Paths that took less than this share of the run to grow are not cut short by its length."""


def _is_deep(log: SegmentLog, forest: Forest, direction: int) -> bool:
    found = ancestry_of(log, forest, direction, 0)
    return found.ancestors >= MIN_ANCESTORS and found.span < DEEP_SPAN * log.iterations


class DurationSums:
    def __init__(self, log: SegmentLog, weighting: Weighting, forest: Forest, estimator: str) -> None:
        self._weighting, self._forest, self._estimator = weighting, forest, estimator
        self._frames = Histogram(4, 1, weighting.replicates)
        lengths = np.diff(log.frame_offsets) / np.maximum(np.diff(log.segment_offsets), 1)
        self._longest = np.inf if log.info.ensemble.solved else lengths.sum() * log.info.frame_time
        """The longest credible path time. Absolute weights settle only after paths have had time to finish."""
        self._deep = [log.info.ensemble.carried and _is_deep(log, forest, direction) for direction in (0, 1)]

    def add_block(self, traced: Traced) -> None:
        rows, slots = [], []
        for (estimator, direction), steps in traced.reactive.items():
            rows.append(steps.row[traced.frames.label[steps.frame] == OUTSIDE])
            slots.append(np.full(len(rows[-1]), 2 * ESTIMATORS.index(estimator) + direction))
        self._frames.add(traced.table, np.concatenate(rows), np.concatenate(slots))

    def _means(self) -> np.ndarray:
        """[estimators, directions, replicates]"""
        closed, traced = self._frames.sums().reshape(2, 2, -1) * self._weighting.tally.info.frame_time
        traced = np.where(self._forest.traced_scale > 0, traced * self._forest.traced_scale, np.nan)
        return ratio(np.stack([closed, traced]), self._weighting.totals[CROSS_AB:])

    def chosen(self) -> np.ndarray:
        """[directions, replicates], by the chosen estimator, or from whole paths where `_takes_whole`."""
        values = self._means()[ESTIMATORS.index(self._estimator)]
        return np.array([self._whole(d) if self._takes_whole(d) else values[d] for d in (0, 1)])

    def _whole(self, direction: int) -> np.ndarray:
        paths = self._forest.crossings[direction]
        frames = ratio(paths.between @ paths.weight, paths.weight.sum(axis=0))
        return frames * self._weighting.tally.info.frame_time

    def _takes_whole(self, direction: int) -> bool:
        """In a guided run that is long enough, the longer of two estimates that both tend to be short.

        Whole paths lack the rare ones that outlast the run, as through a trap. Closed traceback has those, but
        merging ends lineages so often that it leans on its model, which forgets a walker's momentum and other CVs.
        """
        if not self._deep[direction]:
            return False
        return self._estimator == "traceback" or self._whole(direction)[0] > self._means()[0, direction, 0]

    def estimate(self, direction: int, ancestry: Ancestry | None, mismatch: str | None) -> Estimate:
        """`mismatch` is evidence that the committor model is biased, which closed path times would inherit."""
        values = self.chosen()[direction]
        reason = why_no_interval(self._weighting, direction)
        if absent := why_missing(self._weighting, direction):
            return Estimate(reason=absent)
        if reason == NOT_CONNECTED or np.isnan(values[0]):
            return Estimate(reason=reason if reason == NOT_CONNECTED else UNTRACED)
        if values[0] > self._longest:
            return Estimate(reason="paths take longer than the whole simulation, which is far from steady")
        if self._estimator == "traceback":
            few_ancestors = self._forest.crossings[direction].why_no_interval
            reason = reason or few_ancestors or self.shallowness(direction, ancestry)
        elif mismatch and not self._takes_whole(direction):
            reason = reason or f"the {mismatch}"
        return positive_estimate(values, reason)

    def shallowness(self, direction: int, ancestry: Ancestry | None) -> str | None:
        """The evidence, if there is any, that lineages are too short to hold the long paths."""
        if ancestry is None:
            return None
        if ancestry.complete < MIN_COMPLETE:
            return f"{1 - ancestry.complete:.0%} of the flux leads back to a seed and not to a basin"
        (closed, traced), iterations = self._means()[:, direction], self._weighting.tally.iterations
        shortfall = logarithm(ratio(closed, traced))
        short = shortfall[0] > max(
            np.log(SHORTFALL), np.nan_to_num(half_width(shortfall, WARNING_CONFIDENCE))
        )
        if not short or ancestry.span <= MAX_SPAN * iterations:
            return None
        return (
            f"the traced paths last {traced[0]:.3g} on average where closed traceback finds {closed[0]:.3g}, "
            f"and each took {ancestry.span:,.0f} of the {iterations:,} iterations to grow"
        )
