"""Warnings, each with its remedy: about the sampling, the ancestry of paths, and estimators that disagree.

A comparison counts only if the difference is both large and well beyond its statistical error.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import ARROWS, DIRECTIONS, Ancestry, Fields, SurfaceFlux
from neus_jax.analysis.tpt.durations import DurationSums
from neus_jax.analysis.tpt.forest import MIN_ANCESTORS
from neus_jax.analysis.weights.intervals import (
    WARNING_CONFIDENCE,
    half_width,
    logarithm,
    ratio,
    standard_error,
)
from neus_jax.analysis.weights.rates import MIN_CROSSINGS, fluxes, rate_constants, rate_estimates, why_missing
from neus_jax.analysis.weights.tally import FRAMES, NO_BASIN, WEIGHT, Tally
from neus_jax.analysis.weights.weighting import Weighting, weigh_window
from neus_jax.sampling.stationary import Transitions
from neus_jax.storage.info import RunInfo

DRIFT, GROSS_DRIFT, DRIFT_SIGMAS = 1.25, 10.0, 3.5
"""A rate drifts if the halves of a run differ by the factor `DRIFT` and by `DRIFT_SIGMAS`, or by `GROSS_DRIFT`."""
MAX_NO_BASIN = 0.1
"""The share of all time that may lie before a lineage's first visit to a basin."""
MAX_CLIMB = 6.0
"""In kT: minus the logarithm of a walker's chance to make the hardest move on the easiest route."""


def run_longer(info: RunInfo, otherwise: str = "") -> str:
    """The first remedy for most faults. `otherwise` adds those that only our own sampler offers."""
    if info.imported:
        return "Extend the simulation and import it again"
    return f"Run longer (raise the limit in [stop] and run the same command again){otherwise}"


def sampling_warnings(weighting: Weighting) -> Iterator[str]:
    info = weighting.tally.info
    directions = [0] if info.ensemble.recycled else [0, 1]
    connected = not np.isnan(fluxes(weighting)[0, 0])
    if not connected:
        yield (
            "A and B are not yet connected: walkers have not gone all the way there and back, so there is no "
            f"flux, and the weight of one side against the other is arbitrary. {run_longer(info)}, give each basin "
            "a start, or seed with STePS."
        )
    if reasons := [reason for d in directions if (reason := why_missing(weighting, d))]:
        yield (
            f"There are {' and '.join(reasons)}, so no rate can be given that way. {run_longer(info)}, and "
            "check that the basins are where you meant them to be."
        )
    if (share := weighting.totals[NO_BASIN, 0] / weighting.totals[FRAMES, 0]) > MAX_NO_BASIN:
        yield (
            f"{share:.1%} of the time has met no basin yet. The fluxes, rates and p_last_a describe only the rest, "
            f"which are the walkers that found a basin soonest. {run_longer(info)}, with a --burn-in, or widen the "
            "basins."
        )
    if connected:
        yield from _drift(weighting, directions)
    if info.ensemble.per_stratum:
        yield from _coarse_strata(weighting)
    else:
        yield from _imbalance(weighting)


def _imbalance(weighting: Weighting) -> Iterator[str]:
    """A steady state carries the same flux both ways. Weights that were solved for do so by construction."""
    flux = fluxes(weighting)
    logs = logarithm(ratio(flux[0], flux[1]))
    margin = math.log(DRIFT) + half_width(logs, WARNING_CONFIDENCE)
    if weighting.crossings.min() >= MIN_CROSSINGS and abs(logs[0]) > margin:
        yield (
            f"The fluxes do not balance: flux_ab is {math.exp(logs[0]):.2g} times flux_ba, so weight is still moving "
            "between the basins. The fluxes, p_last_a and the free energy reflect where the walkers started; the "
            f"rate constants need no such balance. {run_longer(weighting.tally.info)}, with a --burn-in."
        )


def _drift(weighting: Weighting, directions: list[int]) -> Iterator[str]:
    """Compare the rate constants from the two halves of the iterations that are used."""
    tally = weighting.tally
    edges = tally.parts.edges[tally.parts.edges >= tally.burn_in]
    if len(edges) < 3:
        return
    middle = int(edges[len(edges) // 2])
    halves = weigh_window(tally, tally.burn_in, middle), weigh_window(tally, middle, tally.iterations)
    for d in directions:
        early, late = (rate_constants(half)[d] for half in halves)
        if weighting.crossings[d] < MIN_CROSSINGS or why_missing(weighting, d):
            continue
        logs = logarithm(early), logarithm(late)
        change, error = abs(logs[1][0] - logs[0][0]), math.hypot(*map(standard_error, logs))
        if not change < math.log(GROSS_DRIFT) or (change > math.log(DRIFT) and change > DRIFT_SIGMAS * error):
            yield (
                f"The estimates are still drifting: the {ARROWS[DIRECTIONS[d]]} rate is {early[0]:.2g} in iterations "
                f"{tally.burn_in} to {middle} and {late[0]:.2g} after them, so the intervals are not to be "
                f"trusted. {run_longer(tally.info)}, or discard more with --burn-in."
            )
            return


def _coarse_strata(weighting: Weighting) -> Iterator[str]:
    tally = weighting.tally
    remedy = "Use more and narrower strata there, or stratify a CV that follows the barrier."
    if stalled := _stalled_since(tally):
        yield (
            "The strata may be too coarse for their free-energy range: A and B are not connected, and walkers "
            f"have reached no new stratum since iteration {stalled}. {remedy}"
        )
    counts = tally.counts(weighting.chosen[0])
    z = (weighting.scale[0] * counts.totals).reshape(2, -1)
    climbs = [_hardest_move(counts, d * z.shape[1] + int(z[d].argmax())) for d in (0, 1) if z[d].any()]
    least, stratum = min(filter(None, climbs), default=(1.0, 0))
    if -math.log(least) > MAX_CLIMB:
        yield (
            f"The strata are too coarse for their free-energy range: in stratum {stratum % tally.info.strata} "
            f"only 1 walker in {1 / least:,.0f} gets on toward the other basin, a climb of about "
            f"{-math.log(least):.0f} kT. {remedy}"
        )


def _stalled_since(tally: Tally) -> int | None:
    """The iteration after which an unconnected run found nothing new, if it has long been stuck."""
    if tally.crossings.sum(axis=0).all():
        return None
    sampled = np.logical_or.accumulate(tally.sums[:, WEIGHT] > 0).sum(axis=1)
    since = int(tally.parts.edges[tally.parts.epoch[np.argmax(sampled == sampled[-1])] + 1])
    waited = tally.frames[tally.parts.between(since, tally.iterations)].sum() / sampled[-1]
    return since if since < tally.iterations / 2 and waited > 10 * math.exp(MAX_CLIMB) else None


def _hardest_move(counts: Transitions, start: int) -> tuple[float, int] | None:
    """The chance and the stratum of the least likely move, on the easiest route to the other last basin."""
    chance, half = counts.chance, counts.size // 2
    other = (np.arange(counts.size) < half) != (start < half)

    def connects(least: float) -> bool:
        kept = chance >= least
        graph = Transitions(counts.source[kept], counts.destination[kept], chance[kept], counts.size).graph()
        return bool(other[breadth_first_order(graph, start, return_predecessors=False)].any())

    levels = np.unique(chance)
    connected = bisect_left(levels, True, key=lambda level: not connects(level))
    if connected == 0:
        return None
    return float(levels[connected - 1]), int(counts.source[np.argmax(chance == levels[connected - 1])])


CURRENT_FACTOR = 1.25
COMMITTOR_GAP = 0.1
MAX_FLUX_RANGE = 10.0
"""The high end of the flux's interval over its low end, beyond which poor ancestry is a warning for all results."""
_BETTER_MODEL = "use CVs that describe the barrier better, or a neural committor"
_ONLY_TRACED = "For pure traceback, sample paths and the distribution of path times only: "


def check_traceback(
    weighting: Weighting,
    options: AnalysisOptions,
    ancestry: Mapping[str, Ancestry],
    durations: DurationSums,
    surfaces: Mapping[str, SurfaceFlux],
    toward: np.ndarray,
) -> tuple[list[str], list[str]]:
    """Warnings, and notes on faults that spare the main results.

    `toward` is the weight that reaches each basin: [estimators, basins, cells, replicates]. Closed traceback
    needs no long lineages, so where it is chosen and the flux is well determined, their faults are notes, as is
    the disagreement that they cause.
    """
    info = weighting.tally.info
    lineage = [*_few_ancestors(ancestry, info), *_shallow_ancestry(durations, ancestry, info)]
    committors, poor_model = _committors(toward, info)
    currents = list(_currents(surfaces, options, info))
    flux = rate_estimates(weighting)["flux_ab"]
    determined = flux.low is not None and flux.high is not None and flux.high < MAX_FLUX_RANGE * flux.low
    relied_on = options.estimator == "traceback" or options.current_needs_paths(info.frame_time)
    if determined and not relied_on and (lineage or not poor_model):
        return currents, [_ONLY_TRACED + note[0].lower() + note[1:] for note in lineage + committors]
    return lineage + currents + committors, []


def _few_ancestors(ancestry: Mapping[str, Ancestry], info: RunInfo) -> Iterator[str]:
    if few := [name for name, each in ancestry.items() if 0 < each.ancestors < MIN_ANCESTORS]:
        name = min(few, key=lambda name: ancestry[name].ancestors)
        yield (
            f"Few independent ancestors lie behind the reactive paths: the {ancestry[name].crossings:,} crossings "
            f"{ARROWS[name]} descend in effect from {ancestry[name].ancestors:.1f} departures "
            f"from the basin. {run_longer(info, ', or add replicas')}."
        )


def _shallow_ancestry(
    durations: DurationSums, ancestry: Mapping[str, Ancestry], info: RunInfo
) -> Iterator[str]:
    sooner = "; lineages also deepen sooner with fewer walkers, and with sampling.ring small or unset"
    for direction, name in enumerate(DIRECTIONS):
        if cause := durations.shallowness(direction, ancestry.get(name)):
            yield (
                f"The ancestry is too shallow for the length of the {ARROWS[name]} paths: {cause}. Traceback "
                f"misses the long paths. {run_longer(info, sooner)}."
            )
            return


def _currents(surfaces: Mapping[str, SurfaceFlux], options: AnalysisOptions, info: RunInfo) -> Iterator[str]:
    """The current that was asked for should carry the flux through every dividing surface."""
    if options.current == "increments":
        method, remedy = "increments", 'Shorten the lag, or use current = "lines", which conserves flux.'
    elif options.estimator == "closed" and not options.current_needs_paths(info.frame_time):
        method = "closed"
        remedy = (
            f"The committor model is poor there: {_BETTER_MODEL}, or compare with --estimator traceback. Path times "
            "and reactive densities share this bias; the flux and rates do not."
        )
    else:
        return
    for direction, arrow in ARROWS.items():
        if cause := current_mismatch(surfaces, direction, method):
            yield f"The {arrow} {cause}. {remedy}"
            return


def current_mismatch(surfaces: Mapping[str, SurfaceFlux], direction: str, method: str) -> str | None:
    for name, each in surfaces.items():
        found = each.ratio[direction][method]
        # Increments are compared with the flux of the very same paths, so they need no interval.
        low, high = (found.value,) * 2 if method == "increments" else (found.low, found.high)
        if not each.divides or low is None or high is None:
            continue
        if high < 1 / CURRENT_FACTOR or low > CURRENT_FACTOR:
            return (
                f"current through the surface {name} disagrees with the flux: their ratio is {found.value:.3g}, "
                "and should be 1"
            )
    return None


def _committors(toward: np.ndarray, info: RunInfo) -> tuple[list[str], bool]:
    """Compare the estimators over bands of bins, as single bins are too noisy, and say whether the model is wrong.

    Lineages that die out only lose weight. The model is wrong if more weight reaches a basin than it expects.
    """
    closed, found = ratio(toward[0, 1, :, 0], toward[0, :, :, 0].sum(axis=0)), []
    for low, high in ((0.35, 0.65), (0.1, 0.35), (0.65, 0.9)):
        pooled = toward[:, :, (closed >= low) & (closed < high)].sum(axis=2)
        q = ratio(pooled[:, 1], pooled.sum(axis=1))
        if not (_large(q[1] - q[0]) or _large(q[0] - q[1])):
            continue
        disagreement = (
            f"The two committor estimators disagree: in the bins where closed traceback gives {low} to {high} "
            f"({q[0, 0]:.2f} on average), traceback gives {q[1, 0]:.2f}."
        )
        if any(map(_large, ratio(pooled[1] - pooled[0], pooled[0].sum(axis=0)))):
            shoot = ", and test the committor with `neus shoot`" * (not info.imported)
            return [f"{disagreement} The committor model is poor there: {_BETTER_MODEL}{shoot}."], True
        found.append(f"{disagreement} Too few lineages from there have reached a basin. {run_longer(info)}.")
    return found[:1], False


def _large(gap: np.ndarray) -> bool:
    return bool(gap[0] > COMMITTOR_GAP + half_width(gap, WARNING_CONFIDENCE))


STEEPENING = 6.0
"""In kT: how much more the free energy must rise from a bin to the next than it did in the step before."""
HIGHEST_FOOT = 12.0
"""In kT. Cliffs that start higher are at the fringe of any run."""


def cliff_notes(grids: Iterable[Fields]) -> Iterator[str]:
    """One note, on the lowest cliff of the first grid that has any."""
    for fields in grids:
        energy = fields["free_energy"]
        rise = _cliffs(energy)
        if rise.any():
            foot = np.unravel_index(np.where(rise > 0, energy, np.inf).argmin(), energy.shape)
            places = zip(fields.axes, fields.centers, foot, strict=True)
            where = ", ".join(f"{axis.name} = {centers[i]:.3g}" for axis, centers, i in places)
            yield (
                f"The free energy has cliffs, the lowest of {rise[foot]:.0f} kT beside {where}. Unless the system has "
                "such steps, the strata are too coarse for those walls: beyond them the free energy is too high and "
                "q− is unreliable, whatever the error maps say. Use narrower strata there, or run longer."
            )
            return


def _cliffs(energy: np.ndarray) -> np.ndarray:
    """For each bin, the height of the cliff that rises from it, or 0."""
    heights = np.zeros(energy.shape)
    for axis in range(energy.ndim):
        for direction in (1, -1):
            along, found = (np.moveaxis(array, axis, 0)[::direction] for array in (energy, heights))
            step = np.diff(along, axis=0)
            steep = (step[1:] - np.maximum(step[:-1], 0) > STEEPENING) & (along[1:-1] < HIGHEST_FOOT)
            found[1:-1] = np.maximum(found[1:-1], np.where(steep, step[1:], 0))
    return heights
