"""Warnings, each with its remedy, where a run's own data show that its results may be wrong.

A comparison warns only if the difference is both large and well beyond its statistical error. Importing this
does not import JAX.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from neus_jax.analysis.intervals import half_width, logarithm, ratio, standard_error
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.rates import fluxes, missing
from neus_jax.analysis.results import DIRECTIONS, Ancestry, SurfaceFlux
from neus_jax.analysis.tally import CROSS_AB, LAST_A, WEIGHT, Tally
from neus_jax.analysis.weighting import Weighting, weigh_window
from neus_jax.storage.info import RunInfo

CONFIDENCE = 0.995
DRIFT, GROSS_DRIFT, DRIFT_SIGMAS = 1.25, 10.0, 3.5
"""Factors between the halves of a run: the first counts if it is significant, and the second regardless."""
MIN_ANCESTORS = 5
MIN_COMPLETE = 0.9
MAX_CLIMB = 6.0
"""In kT: minus the logarithm of a walker's chance to make the hardest move on the easiest route."""
CURRENT_FACTOR = 1.5
COMMITTOR_GAP = 0.1
_ARROWS = ("A→B", "B→A")


def _longer(info: RunInfo, otherwise: str = "") -> str:
    """The first remedy for most faults. `otherwise` adds those that only our own sampler offers."""
    if info.weights != "stratified":
        return "Extend the simulation and import it again"
    return f"Run longer (raise the limit in [stop] and run the same command again){otherwise}"


def sampling_warnings(weighting: Weighting) -> Iterator[str]:
    """Those that need no traceback."""
    info = weighting.tally.info
    directions = [0] if info.weights == "recycled" else [0, 1]
    if np.isnan(fluxes(weighting)[0, 0]):
        yield (
            "A and B are not yet connected: walkers have not gone all the way there and back, so there is no "
            f"flux, and the weight of one side against the other is arbitrary. {_longer(info)}, give each basin "
            "a start, or seed with STePS."
        )
    if reasons := [reason for d in directions if (reason := missing(weighting, d))]:
        yield (
            f"There are {' and '.join(reasons)}, so no rate can be given that way. {_longer(info)}, and "
            "check that the basins are where you meant them to be."
        )
    yield from _drift(weighting, directions)
    if info.weights == "stratified":
        yield from _coarse_strata(weighting)


def _drift(weighting: Weighting, directions: list[int]) -> Iterator[str]:
    """Compare the rate constants from the two halves of the iterations that are used."""
    tally = weighting.tally
    edges = tally.parts.edges[tally.parts.edges >= tally.burn_in]
    if len(edges) < 3:
        return
    middle = int(edges[len(edges) // 2])
    halves = weigh_window(tally, tally.burn_in, middle), weigh_window(tally, middle, tally.iterations)
    for d in directions:
        early, late = (ratio(half.totals[CROSS_AB + d], half.totals[LAST_A + d]) for half in halves)
        if weighting.crossings[d] < 10 or missing(weighting, d):
            continue
        logs = logarithm(early), logarithm(late)
        change, error = abs(logs[1][0] - logs[0][0]), math.hypot(*map(standard_error, logs))
        if not change < math.log(GROSS_DRIFT) or (change > math.log(DRIFT) and change > DRIFT_SIGMAS * error):
            first, second = (np.nan_to_num(rate[0]) / tally.info.frame_time for rate in (early, late))
            yield (
                f"The estimates are still drifting: the {_ARROWS[d]} rate is {first:.2g} in iterations "
                f"{tally.burn_in} to {middle} and {second:.2g} after them, so the intervals are not to be "
                f"trusted. {_longer(tally.info)}, or discard more with --burn-in."
            )
            return


def _coarse_strata(weighting: Weighting) -> Iterator[str]:
    tally, remedy = (
        weighting.tally,
        "Use more and narrower strata there, or stratify a CV that follows the barrier.",
    )
    if stalled := _stalled_since(tally):
        yield (
            "The strata may be too coarse for their free-energy range: A and B are not connected, and walkers "
            f"have reached no new stratum since iteration {stalled}. {remedy}"
        )
    counts = tally.counts(weighting.chosen[0])
    chance = np.nan_to_num(ratio(counts, counts.sum(axis=1, keepdims=True)))
    z = (weighting.scale[0] * counts.sum(axis=1)).reshape(2, -1)
    climbs = [_hardest_move(chance, d * z.shape[1] + int(z[d].argmax())) for d in (0, 1) if z[d].any()]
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
    since = int(tally.parts.edges[tally.parts.block[np.argmax(sampled == sampled[-1])] + 1])
    waited = tally.frames[tally.parts.between(since, tally.iterations)].sum() / sampled[-1]
    return since if since < tally.iterations / 2 and waited > 10 * math.exp(MAX_CLIMB) else None


def _hardest_move(chance: np.ndarray, start: int) -> tuple[float, int] | None:
    """On the route to the other half of the strata whose least likely move is likeliest: that move."""
    other = (np.arange(len(chance)) < len(chance) // 2) != (start < len(chance) // 2)
    moves = csr_array(chance).tocoo()

    def connects(least: float) -> bool:
        kept = moves.data >= least
        graph = csr_array((moves.data[kept], (moves.row[kept], moves.col[kept])), shape=chance.shape)
        return bool(other[breadth_first_order(graph, start, return_predecessors=False)].any())

    levels = np.unique(moves.data)
    connected = bisect_left(levels, True, key=lambda level: not connects(level))
    if connected == 0:
        return None
    return float(levels[connected - 1]), int(moves.row[np.argmax(moves.data == levels[connected - 1])])


def ancestry_warnings(
    weighting: Weighting, ancestry: Mapping[str, Ancestry], durations: np.ndarray
) -> Iterator[str]:
    """`durations` are the mean path times: [closed and traced, directions, replicates]."""
    info = weighting.tally.info
    traced = {_ARROWS[DIRECTIONS.index(name)]: each for name, each in ancestry.items()}
    few = {arrow: each for arrow, each in traced.items() if 0 < each.ancestors < MIN_ANCESTORS}
    if few:
        arrow, worst = min(few.items(), key=lambda item: item[1].ancestors)
        yield (
            f"Few independent ancestors lie behind the reactive paths: the {worst.crossings:,} crossings "
            f"{arrow} descend in effect from {worst.ancestors:.1f} departures from the basin, so traced paths "
            f"and their times are anecdotes. {_longer(info, ', or add replicas')}."
        )
    for arrow, each in traced.items():
        if cause := _shallow(weighting, each, durations[:, _ARROWS.index(arrow)]):
            yield (
                f"The ancestry is too shallow for the length of the {arrow} paths: {cause}. Traceback misses "
                f"the long paths. {_longer(info, ', or lower sampling.ring so that lineages grow faster')}."
            )
            return


def _shallow(weighting: Weighting, ancestry: Ancestry, durations: np.ndarray) -> str | None:
    if ancestry.complete < MIN_COMPLETE:
        return f"{1 - ancestry.complete:.0%} of the flux leads back to a seed and not to a basin"
    closed, traced = durations
    shortfall = logarithm(ratio(closed, traced))
    short = shortfall[0] > max(math.log(2), np.nan_to_num(half_width(shortfall, CONFIDENCE)))
    if short and ancestry.span > weighting.tally.iterations / 10:
        return (
            f"the traced ones last {traced[0]:.3g} on average where closed traceback finds {closed[0]:.3g}, "
            f"and each took {ancestry.span:,.0f} of the {weighting.tally.iterations:,} iterations to grow"
        )
    return None


def current_warnings(
    surfaces: Mapping[str, SurfaceFlux], options: AnalysisOptions, frame_time: float
) -> Iterator[str]:
    """The current that was asked for should carry the flux through every dividing surface."""
    if options.current == "increments":
        method, remedy = "increments", 'Shorten the lag, or use current = "lines", which conserves flux.'
    elif options.estimator == "closed" and options.lag_frames(frame_time) == 1:
        method, remedy = (
            "closed",
            "The committor model is poor there: stratify CVs that describe the barrier better, use a neural "
            "committor, or compare with --estimator traceback. The flux and rates do not rely on the model.",
        )
    else:
        return
    for name, each in surfaces.items():
        for arrow, direction in zip(_ARROWS, DIRECTIONS, strict=True):
            found = each.ratio[direction][method]
            if not each.divides or found.value is None or found.low is None or found.high is None:
                continue
            if found.high < 1 / CURRENT_FACTOR or found.low > CURRENT_FACTOR:
                yield (
                    f"The {arrow} current through the surface {name} disagrees with the flux: their ratio is "
                    f"{found}, and should be 1. {remedy}"
                )
                return


def committor_warnings(toward: np.ndarray, info: RunInfo) -> Iterator[str]:
    """Compare the estimators over bands of bins. `toward` is [estimators, basins, cells, replicates]."""
    closed = ratio(toward[0, 1, :, 0], toward[0, :, :, 0].sum(axis=0))
    for low, high in ((0.35, 0.65), (0.1, 0.35), (0.65, 0.9)):
        pooled = toward[:, :, (closed >= low) & (closed < high)].sum(axis=2)
        q = ratio(pooled[:, 1], pooled.sum(axis=1))
        gap = q[1] - q[0]
        if abs(gap[0]) > COMMITTOR_GAP + half_width(gap, CONFIDENCE):
            yield (
                f"The two committor estimators disagree: in the bins where closed traceback gives {low} to "
                f"{high} ({q[0, 0]:.2f} on average), traceback gives {q[1, 0]:.2f}. Either the committor model "
                f"is poor or the lineages are too young. "
                f"{_longer(info, ', and test the committor with `neus shoot`')}."
            )
            return
