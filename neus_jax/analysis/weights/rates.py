"""Fluxes, rate constants and the share of time last in A. None of this needs traceback, or JAX.

The flux `ν` is `Σ w` over the segments that cross from last-A to last-B, and `k_AB = ν / P(last A)`.
"""

import math

import numpy as np

from neus_jax.analysis.results import DIRECTIONS, Estimate, Prefix
from neus_jax.analysis.weights.intervals import (
    logarithm,
    positive_estimate,
    ratio,
    share_estimate,
    standard_error,
)
from neus_jax.analysis.weights.tally import CROSS_AB, LAST_A, LAST_B, Tally, burn_in_iterations
from neus_jax.analysis.weights.weighting import Weighting, weigh, weigh_window
from neus_jax.sampling.stationary import LEAK
from neus_jax.storage.log import SegmentLog

MIN_CROSSINGS = 10
NOT_CONNECTED = "A and B are not yet connected both ways"
RECYCLED = "a recycled run holds only paths from A to B"
_ONLY_LEAK = LEAK * 1e20
"""Fewer crossings a frame than this come from strata, such as seeded ones, that no walker has entered: their only
weight is the `LEAK` that keeps `zG = z` solvable."""
_FEW_STRATA, _MANY_STRATA = 64, 300
"""Solving for `z` is slow with many strata. Above the first number there are fewer prefixes, and above the second
they get no interval."""


def fluxes(weighting: Weighting) -> np.ndarray:
    """[2 directions, replicates]. NaN where the weights of last-A and last-B are not tied together.

    Stationary weights carry the same flux both ways, unless some returns through strata without data.
    """
    flux = weighting.totals[CROSS_AB:]
    if not weighting.tally.info.ensemble.solved:
        return flux
    balanced = np.abs(logarithm(ratio(flux[0], flux[1]))) < math.log(2)
    return np.where(balanced & (flux[0] * weighting.tally.info.frame_time > _ONLY_LEAK), flux, np.nan)


def rate_constants(weighting: Weighting) -> np.ndarray:
    """[2 directions, replicates]. If no walker comes back, this is the rate for walkers put back at their start."""
    per_frame = ratio(weighting.totals[CROSS_AB:], weighting.totals[[LAST_A, LAST_B]])
    return np.where(per_frame > _ONLY_LEAK, per_frame, 0) / weighting.tally.info.frame_time


def why_missing(weighting: Weighting, direction: int) -> str | None:
    """Why nothing can be said about the reactive paths of a direction."""
    if direction == 1 and weighting.tally.info.ensemble.recycled:
        return RECYCLED
    if not weighting.totals[CROSS_AB + direction, 0] > 0:
        origin, target = ("A", "B") if direction == 0 else ("B", "A")
        return f"no crossings from {origin} to {target}" + (" after the burn-in" if weighting.burn_in else "")
    return None


def why_no_interval(weighting: Weighting, direction: int) -> str | None:
    """Why estimates for a direction get no interval."""
    if np.isnan(fluxes(weighting)[direction, 0]):
        return NOT_CONNECTED
    count = weighting.crossings[direction]
    return f"only {count} of the {MIN_CROSSINGS} crossings needed" if count < MIN_CROSSINGS else None


def rate_estimates(weighting: Weighting) -> dict[str, Estimate]:
    """`flux_ab`, `flux_ba`, `rate_ab`, `rate_ba` and `p_last_a`."""
    flux = fluxes(weighting)
    time_last = weighting.totals[[LAST_A, LAST_B]] * weighting.tally.info.frame_time
    estimates = {}
    for direction, name in enumerate(DIRECTIONS):
        if reason := why_missing(weighting, direction):
            estimates[f"flux_{name}"] = estimates[f"rate_{name}"] = Estimate(reason=reason)
            continue
        reason = why_no_interval(weighting, direction)
        estimates[f"flux_{name}"] = (
            Estimate(reason=reason) if reason == NOT_CONNECTED else positive_estimate(flux[direction], reason)
        )
        rate = rate_constants(weighting)[direction]
        estimates[f"rate_{name}"] = (
            positive_estimate(rate, reason) if rate[0] > 0 else Estimate(reason=reason)
        )
    reason = why_missing(weighting, 1) or why_missing(weighting, 0)
    if reason or np.isnan(flux[0, 0]):
        return estimates | {"p_last_a": Estimate(reason=reason or NOT_CONNECTED)}
    reason = why_no_interval(weighting, 0) or why_no_interval(weighting, 1)
    return estimates | {"p_last_a": share_estimate(time_last[0], time_last[1], reason)}


def relative_error(log: SegmentLog, burn_in: float | None = None) -> float:
    """The largest relative standard error of the flux and both rate constants; infinite without intervals."""
    if burn_in_iterations(log.info, log.iterations, burn_in) >= log.iterations:
        return math.inf
    weighting = weigh(log, burn_in)
    if any(estimate.low is None for estimate in rate_estimates(weighting).values()):
        return math.inf
    quantities = np.concatenate([fluxes(weighting), rate_constants(weighting)])
    return float(standard_error(logarithm(quantities)).max())


def convergence(tally: Tally, burn_in: float | None) -> tuple[Prefix, ...]:
    """The rates from ever longer prefixes of the log, each with the burn-in that it would have had."""
    strata = tally.cells.size // 2
    edges, count = tally.parts.edges, 16 if strata <= _FEW_STRATA else 8
    stops = np.unique([_nearest(edges[1:], tally.iterations * (i + 1) / count) for i in range(count)])
    prefixes = []
    for stop in map(int, stops):
        first = _nearest(edges, burn_in_iterations(tally.info, stop, burn_in, tally.connected))
        if first >= stop:
            continue
        jackknife = strata <= _MANY_STRATA or stop == tally.iterations
        estimates = rate_estimates(weigh_window(tally, first, stop, jackknife=jackknife))
        logged = tally.parts.between(0, stop)
        crossings = dict(zip(DIRECTIONS, tally.crossings[logged].sum(axis=0).tolist(), strict=True))
        steps = int(tally.frames[logged].sum()) * tally.info.steps_per_frame
        prefixes.append(Prefix(stop, steps, crossings, estimates))
    return tuple(prefixes)


def _nearest(edges: np.ndarray, iteration: float) -> int:
    return int(edges[np.abs(edges - iteration).argmin()])
