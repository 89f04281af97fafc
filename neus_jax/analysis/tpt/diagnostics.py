"""Warnings about the ancestry of paths, and about estimators that should agree and do not.

A comparison counts only if the difference is both large and well beyond its statistical error.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from neus_jax.analysis.diagnostics import run_longer
from neus_jax.analysis.findings import FLUXES, Finding
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Ancestry, SurfaceFlux
from neus_jax.analysis.tpt.durations import DurationSums
from neus_jax.analysis.weights.intervals import differ, noise, ratio
from neus_jax.analysis.weights.rates import MIN_ANCESTORS
from neus_jax.storage.info import RunInfo

CURRENT_FACTOR = 1.25
COMMITTOR_GAP = 0.1
PATH_TIME_FACTOR = 1.15
_BETTER_MODEL = (
    "use CVs that describe the barrier better, or train a committor on more inputs with `neus fit` and pass it to "
    "`neus analyze --committor`"
)


def traceback_findings(
    options: AnalysisOptions, durations: DurationSums, surfaces: Mapping[str, SurfaceFlux], toward: np.ndarray
) -> list[Finding]:
    """`toward` is the weight that reaches each side: [estimators, sides, cells, replicates].

    The path times withhold their own intervals for shallow ancestry and for a current that misses the flux.
    """
    info, pair = durations.info, durations.pair
    others = (
        *_shallow_ancestry(durations),
        *_currents(surfaces, options, info, pair),
        *_committors(toward, info),
    )
    return [*_few_ancestors(durations.ancestry, info, pair), *map(Finding, others)]


def unequal_path_times(times: np.ndarray, info: RunInfo, pair: Pair) -> Iterator[Finding]:
    """Under reversible dynamics, paths take as long either way. `times` is [directions, replicates]."""
    if differ(times[0], times[1], PATH_TIME_FACTOR):
        warning = (
            f"The path times differ between the directions: {times[0, 0]:.3g} {pair.from_to(0)} and {times[1, 0]:.3g} "
            "back, where reversible dynamics makes them equal. The walkers are not yet a fair sample, or the committor "
            f"model is poor. {run_longer(info, ', or start a new run with more walkers')}. For a better model, "
            f"{_BETTER_MODEL}."
        )
        yield Finding(warning, "the two directions disagree", ("path_time_ab", "path_time_ba"))


def _few_ancestors(ancestry: Mapping[str, Ancestry], info: RunInfo, pair: Pair) -> Iterator[Finding]:
    """If paths have few ancestors, all parts of the run share their luck, and the jackknife cannot show it."""
    if few := [name for name, each in ancestry.items() if 0 < each.ancestors < MIN_ANCESTORS]:
        name = min(few, key=lambda name: ancestry[name].ancestors)
        warning = (
            f"Few independent ancestors lie behind the reactive paths: the {ancestry[name].crossings:,} crossings "
            f"{pair.arrows[name]} descend in effect from {ancestry[name].ancestors:.1f} departures from the basin. "
            f"Rates from such runs are often too low. {run_longer(info, ', or start a new run with more replicas')}."
        )
        own = (f"{kind}_{way}" for way in few for kind in ("rate", "path_time"))
        doubt = f"the paths have fewer than {MIN_ANCESTORS} independent ancestors"
        yield Finding(warning, doubt, (*FLUXES, *own))


def _shallow_ancestry(durations: DurationSums) -> Iterator[str]:
    sooner = "; in a new run, lineages also deepen sooner with fewer walkers"
    sooner += ", and with sampling.ring small or unset" * durations.info.ensemble.per_stratum
    for direction, name in enumerate(DIRECTIONS):
        if cause := durations.shallowness(direction):
            yield (
                f"The ancestry is too shallow for the length of the {durations.pair.arrows[name]} paths: {cause}. "
                f"Traceback misses the long paths. {run_longer(durations.info, sooner)}."
            )
            return


def _currents(
    surfaces: Mapping[str, SurfaceFlux], options: AnalysisOptions, info: RunInfo, pair: Pair
) -> Iterator[str]:
    """The current that was asked for should carry the flux through every dividing surface."""
    if options.current == "increments":
        method, remedy = "increments", 'Use current = "lines", which conserves flux'
        remedy += ", or shorten the lag." if options.lag_frames(info.frame_time) > 1 else "."
    elif options.estimator == "closed" and not options.current_needs_paths(info.frame_time):
        method = "closed"
        remedy = (
            f"The committor model is poor there: {_BETTER_MODEL}. Compare with `--estimator traceback`. Path "
            "times and reactive densities share this bias; the flux and rates do not."
        )
    else:
        return
    for direction, arrow in pair.arrows.items():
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


def _committors(toward: np.ndarray, info: RunInfo) -> list[str]:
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
            return [f"{disagreement} The committor model is poor there: {_BETTER_MODEL}{shoot}."]
        found.append(f"{disagreement} Too few lineages from there have reached a basin. {run_longer(info)}.")
    return found[:1]


def _large(gap: np.ndarray) -> bool:
    return bool(gap[0] > COMMITTOR_GAP + noise(gap))
