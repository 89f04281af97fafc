"""The weight of each segment, from all the data and again without each of a few groups of it.

Quantities that follow from these weights carry an axis of *replicates*: the estimate itself comes first, and
then the jackknife's estimates with one group left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from neus_jax.analysis.weights.tally import FRAMES, LAST_A, LAST_B, NO_BASIN, WEIGHT, Tally, tally_log
from neus_jax.sampling.settings import RECENT_ITERATIONS
from neus_jax.sampling.stationary import Transitions, stationary
from neus_jax.storage.log import SegmentLog

ITERATION_GROUPS, MIN_GROUPS = 8, 4
_MIN_GROUP_ITERATIONS = 3 * RECENT_ITERATIONS
"""Shorter groups draw from each other's flux-list entries so much that they look too alike."""


@dataclass(frozen=True, eq=False)
class Weighting:
    """`w = z_j × weight / Σ(weight in stratum j)`, scaled so that `Σ w × duration = 1`.

    An imported segment keeps its own weight, up to that scale. A segment of the burn-in weighs nothing.
    Time before a lineage first meets a basin can hold no crossing, so it is left out of that duration.
    """

    tally: Tally
    group: np.ndarray
    """The jackknife group of each part of the tally; −1 for a part that is not used."""
    chosen: np.ndarray
    """[replicates, parts]: whether a replicate uses a part."""
    scale: np.ndarray
    """[replicates, 2K]: `w` over the logged weight."""
    totals: np.ndarray
    """[7, replicates]: the tally's sums, with `w` for the logged weight."""

    @property
    def burn_in(self) -> int:
        return self.tally.burn_in

    @property
    def replicates(self) -> int:
        return len(self.chosen)

    @property
    def crossings(self) -> np.ndarray:
        """The number of crossings in the parts that are used, in each direction."""
        return self.tally.crossings[self.chosen[0]].sum(axis=0)

    @property
    def total_time(self) -> np.ndarray:
        """`Σ w × duration` for each replicate, with the time that has met no basin."""
        has_met = self.totals[LAST_A] + self.totals[LAST_B] > 0
        return 1 + has_met * self.totals[NO_BASIN] * self.tally.info.frame_time

    def of(self, segments: np.ndarray) -> np.ndarray:
        used = self.chosen[0, self.tally.parts.of(segments)]
        return used * self.scale[0, self.tally.cells.of(segments)] * segments["weight"]

    def replicated(self, segments: np.ndarray) -> np.ndarray:
        """[segments, replicates]"""
        used = self.chosen.T[self.tally.parts.of(segments)]
        return used * self.scale.T[self.tally.cells.of(segments)] * segments["weight"][:, None]


def weigh(log: SegmentLog, burn_in: float | None = None) -> Weighting:
    tally = tally_log(log, burn_in)
    return weigh_window(tally, tally.burn_in, tally.iterations)


def weigh_window(tally: Tally, first: int, stop: int, *, jackknife: bool = True) -> Weighting:
    """The weights from iterations `first` to `stop − 1`, both of which are edges of the tally's epochs."""
    group = _groups(tally, tally.parts.between(first, stop))
    groups = group.max() + 1 if jackknife and group.max() + 1 >= MIN_GROUPS else 0
    chosen = np.stack([group >= 0, *((group >= 0) & (group != left_out) for left_out in range(groups))])
    sums = np.stack([tally.sums[parts].sum(axis=0) for parts in chosen])
    scale = np.stack([_scale(tally, parts, each) for parts, each in zip(chosen, sums, strict=True)])
    return Weighting(tally, group, chosen, scale, np.einsum("rqj,rj->qr", sums, scale))


def _groups(tally: Tally, used: np.ndarray) -> np.ndarray:
    """Groups of replicas if the run has them, and else runs of consecutive epochs."""
    if tally.parts.replica_groups > 1:
        return np.where(used, np.arange(len(used)) % tally.parts.replica_groups, -1)
    epochs = max(int(used.sum()), 1)
    groups = ITERATION_GROUPS
    if tally.info.ensemble.solved:
        groups = min(groups, max(np.diff(tally.parts.edges)[used].sum() // _MIN_GROUP_ITERATIONS, MIN_GROUPS))
    return np.where(used, (np.cumsum(used) - 1) * min(groups, epochs) // epochs, -1)


def _scale(tally: Tally, chosen: np.ndarray, sums: np.ndarray) -> np.ndarray:
    sampled = sums[WEIGHT] > 0
    scale = sampled.astype(float)
    if tally.info.ensemble.solved and sampled.any():
        counts, home = tally.counts(chosen), tally.initial[sampled[tally.initial]]
        if tally.info.ensemble.carried:
            counts, home = _without_dead_ends(counts)
        z = stationary(counts, home if len(home) else np.flatnonzero(sampled))
        scale[sampled] = z[sampled] / sums[WEIGHT, sampled]
    has_met = sums[LAST_A] + sums[LAST_B]
    frames = has_met if has_met.any() and sums[NO_BASIN].any() else sums[FRAMES]
    duration = scale @ frames * tally.info.frame_time
    return scale / duration if duration > 0 else scale


def _without_dead_ends(counts: Transitions) -> tuple[Transitions, np.ndarray]:
    """The moves out of cells that lead back to the heaviest of either last basin, and those two cells.

    A lineage that was merged away leaves cells with no way out, which would collect all the weight.
    """
    halves = counts.totals.reshape(2, -1)
    home = (halves.argmax(axis=1) + np.arange(2) * halves.shape[1])[halves.any(axis=1)]
    _, component = connected_components(counts.graph(), connection="strong")
    kept = np.isin(component, component[home])[counts.source]
    return Transitions(counts.source[kept], counts.destination[kept], counts.weight[kept], counts.size), home
