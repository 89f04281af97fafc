"""Warnings about the weights and crossings of a NEUS run or an imported one, each with its remedy.

A comparison counts only if the difference is both large and well beyond its statistical error.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from neus_jax.analysis.findings import FLUXES, Finding
from neus_jax.analysis.network.estimates import isolated_states
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.results import DIRECTIONS
from neus_jax.analysis.weights.intervals import (
    half_width,
    is_long_tailed,
    logarithm,
    noise,
    ratio,
    standard_error,
)
from neus_jax.analysis.weights.rates import MIN_CROSSINGS, UNSETTLED, Rates
from neus_jax.analysis.weights.tally import FRAMES, LAST, SETTLING, WEIGHT, Tally
from neus_jax.analysis.weights.weighting import Weighting, weigh_window
from neus_jax.numerics.chains import Transitions
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.storage.info import RunInfo

DRIFT, GROSS_DRIFT, DRIFT_SIGMAS = 1.25, 10.0, 3.5
"""A rate drifts if the halves of a run differ by the factor `DRIFT` and by `DRIFT_SIGMAS`, or by `GROSS_DRIFT`."""
MOST_UNCERTAIN = 3.0
"""A guided rate whose interval reaches further down than this factor rests on a few heavy walkers."""
MAX_NO_BASIN = 0.1
"""The share of all time that may lie before a lineage's first visit to a basin."""
MAX_CLIMB = 6.0
"""Strata are too coarse if the hardest move on the easiest route has a chance below exp(−MAX_CLIMB)."""


def run_longer(info: RunInfo, otherwise: str = "") -> str:
    """The first remedy for most faults. `otherwise` holds further remedies, which an imported run does not get."""
    if info.imported:
        return "Extend the simulation and import it again"
    return f"Run longer (raise the limit in [stop] and run the same command again){otherwise}"


def add_cv(info: RunInfo) -> str:
    """How to make the sampling follow one more CV, which the caller has just named."""
    if info.imported:
        return "add it to the progress coordinates of a new simulation"
    return "add it to [strata] in a new run"


def shorter_frame(info: RunInfo) -> str:
    """A frame of one step can be made shorter only by shortening the step."""
    caveat = " (it is one step now, so the step must shrink too)" if info.steps_per_frame == 1 else ""
    return f"a shorter dynamics.frame{caveat}"


def sampling_findings(rates: Rates) -> Iterator[Finding]:
    weighting, info = rates.weighting, rates.info
    directions = [0] if info.ensemble.recycled else [0, 1]
    connected = not np.isnan(rates.fluxes[0, 0])
    if not connected:
        starts = ", or start a new run with a start in each basin if one lacks it"
        starts += ', or with sampling.seeding = "steps"' * info.ensemble.per_stratum
        yield Finding(
            f"{rates.pair.both} are not yet connected: walkers have not gone all the way there and back, so there "
            f"is no flux, and the weight of one side against the other is arbitrary. {run_longer(info, starts)}."
        )
    if reasons := [reason for d in directions if (reason := rates.why_missing(d))]:
        yield Finding(
            f"There are {' and '.join(reasons)}, so no rate can be given that way. {run_longer(info)}, and "
            "check that the basins are where you meant them to be."
        )
    visited = weighting.tally.sums[:, LAST + IN_A :][:, : info.basin_count].sum(axis=(0, 2)) > 0
    yield from isolated_states(rates.network, visited, run_longer(info))
    if (share := weighting.totals[LAST + OUTSIDE, 0] / weighting.totals[FRAMES, 0]) > MAX_NO_BASIN:
        yield Finding(
            f"{share:.1%} of the time has met no basin yet. The fluxes, rates and p_last_a describe only the rest, "
            f"which are the walkers that found a basin soonest. {run_longer(info)}, discard the start with "
            "`neus analyze --burn-in`, or widen the basins."
        )
    if connected:
        yield from _drift(rates, directions)
    if connected and is_long_tailed(info):
        yield from _too_noisy(rates)
    if connected and (left := weighting.unsettled(rates.network.sides)):
        warning = (
            f"The weights have not settled: much weight began to cross both ways only in iteration {left} of "
            f"{weighting.tally.iterations}, and the rates may still be rising. {run_longer(info)}, to at least "
            f"{2 * SETTLING * left} iterations."
        )
        yield Finding(warning, UNSETTLED)
    if info.ensemble.per_stratum:
        yield from map(Finding, _coarse_strata(weighting, rates.pair))
    else:
        yield from _imbalance(rates)


def _imbalance(rates: Rates) -> Iterator[Finding]:
    """A steady state carries the same flux both ways. Weights that were solved for do so by construction."""
    flux = rates.fluxes
    logs = logarithm(ratio(flux[0], flux[1]))
    margin = math.log(DRIFT) + noise(logs)
    if min(rates.crossings) >= MIN_CROSSINGS and abs(logs[0]) > margin:
        warning = (
            f"The fluxes do not balance: flux_ab is {math.exp(logs[0]):.2g} times flux_ba, so weight is still moving "
            "between the basins. The fluxes, p_last_a and the free energy reflect where the walkers started; the "
            f"rate constants need no such balance. {run_longer(rates.info)}, and discard the start with "
            "`neus analyze --burn-in`."
        )
        yield Finding(warning, "the fluxes do not balance", FLUXES)


def _too_noisy(rates: Rates) -> Iterator[Finding]:
    """The error of such a rate is as uncertain as the rate, so its interval would often miss by a large factor."""
    for d, way in enumerate(DIRECTIONS):
        width = half_width(logarithm(rates.constants[d]))
        if width > math.log(MOST_UNCERTAIN) and not rates.why_no_interval(d):
            doubt = f"{rates.pair.arrows[way]} rate is uncertain by more than a factor {MOST_UNCERTAIN:g}"
            remedy = run_longer(rates.info, ", or start a new run with more walkers")
            warning = f"The {doubt}: it rests on a few heavy walkers, too few to tell its error. {remedy}."
            yield Finding(warning, f"the {doubt}", (*FLUXES, f"rate_{way}"))


def _drift(rates: Rates, directions: list[int]) -> Iterator[Finding]:
    """Compare the rate constants from the two halves of the iterations that are used."""
    tally = rates.weighting.tally
    edges = tally.tiles.edges[tally.tiles.edges >= tally.burn_in]
    if len(edges) < 3:
        return
    middle = int(edges[len(edges) // 2])
    windows = (tally.burn_in, middle), (middle, tally.iterations)
    halves = [Rates(weigh_window(tally, *window), rates.pair) for window in windows]
    for d in directions:
        early, late = (half.constants[d] for half in halves)
        if rates.crossings[d] < MIN_CROSSINGS or rates.why_missing(d):
            continue
        logs = logarithm(early), logarithm(late)
        change, error = abs(logs[1][0] - logs[0][0]), math.hypot(*map(standard_error, logs))
        if not change < math.log(GROSS_DRIFT) or (change > math.log(DRIFT) and change > DRIFT_SIGMAS * error):
            warning = (
                f"The estimates are still drifting: the {rates.pair.arrows[DIRECTIONS[d]]} rate is {early[0]:.2g} in "
                f"iterations {tally.burn_in} to {middle} and {late[0]:.2g} after them. {run_longer(tally.info)}, or "
                "discard more with `neus analyze --burn-in`."
            )
            yield Finding(warning, "it is still drifting", (*FLUXES, f"rate_{DIRECTIONS[d]}"))


def _coarse_strata(weighting: Weighting, pair: Pair) -> Iterator[str]:
    tally = weighting.tally
    remedy = "In a new run, use more and narrower strata there, or stratify a CV that follows the barrier."
    if stalled := _stalled_since(tally):
        yield (
            f"The strata may be too coarse for their free-energy range: {pair.both} are not connected, and walkers "
            f"have reached no new stratum since iteration {stalled}. {remedy}"
        )
    counts = tally.counts(weighting.chosen[0])
    z = (weighting.scale[0] * counts.totals).reshape(tally.info.basin_count, -1)
    climbs = [_hardest_move(counts, last, own) for last, own in enumerate(z) if own.any()]
    least, stratum = min(filter(None, climbs), default=(1.0, 0))
    if -math.log(least) > MAX_CLIMB:
        yield (
            f"The strata are too coarse for their free-energy range: in stratum {stratum % tally.info.strata} "
            f"only 1 walker in {1 / least:,.0f} gets on toward the other basin, a climb of about "
            f"{-math.log(least):.0f} kT. {remedy}"
        )


def _stalled_since(tally: Tally) -> int | None:
    """The iteration after which an unconnected run found nothing new, if it has long been stuck."""
    if tally.crossings.any(axis=(0, 2)).all():
        return None
    sampled = np.logical_or.accumulate(tally.sums[:, WEIGHT] > 0).sum(axis=1)
    since = int(tally.tiles.edges[tally.tiles.epoch[np.argmax(sampled == sampled[-1])] + 1])
    waited = tally.frames[tally.tiles.between(since, tally.iterations)].sum() / sampled[-1]
    return since if since < tally.iterations / 2 and waited > 10 * math.exp(MAX_CLIMB) else None


def _hardest_move(counts: Transitions, last: int, z: np.ndarray) -> tuple[float, int] | None:
    """The chance and stratum of the least likely move on the easiest route out of a last basin, whose weights are z."""
    chance, start = counts.chance, last * len(z) + int(z.argmax())
    other = np.arange(counts.size) // len(z) != last

    def connects(least: float) -> bool:
        kept = chance >= least
        graph = Transitions(counts.source[kept], counts.destination[kept], chance[kept], counts.size).graph()
        return bool(other[breadth_first_order(graph, start, return_predecessors=False)].any())

    levels = np.unique(chance)
    connected = bisect_left(levels, True, key=lambda level: not connects(level))
    if connected == 0:
        return None
    return float(levels[connected - 1]), int(counts.source[np.argmax(chance == levels[connected - 1])])
