"""Warnings, each with its remedy, about the ancestry of paths and about where the estimators disagree.

A comparison counts only if the difference is both large and well beyond its statistical error.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from neus_jax.analysis.health import ARROWS, run_longer
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Ancestry, Fields, SurfaceFlux
from neus_jax.analysis.tpt.durations import DurationSums
from neus_jax.analysis.tpt.forest import MIN_ANCESTORS
from neus_jax.analysis.weights.intervals import ALARM, half_width, ratio
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.storage.info import RunInfo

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
            f"{ARROWS[DIRECTIONS.index(name)]} descend in effect from {ancestry[name].ancestors:.1f} departures "
            f"from the basin. {run_longer(info, ', or add replicas')}."
        )


def _shallow_ancestry(
    durations: DurationSums, ancestry: Mapping[str, Ancestry], info: RunInfo
) -> Iterator[str]:
    sooner = "; lineages also deepen sooner with fewer walkers, and with sampling.ring small or unset"
    for direction, name in enumerate(DIRECTIONS):
        if cause := durations.shallowness(direction, ancestry.get(name)):
            yield (
                f"The ancestry is too shallow for the length of the {ARROWS[direction]} paths: {cause}. Traceback "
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
    for arrow, direction in zip(ARROWS, DIRECTIONS, strict=True):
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
    """Compare the estimators over bands of bins, since single bins are too noisy. Is the model to blame?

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
            shoot = ", and test the committor with `neus shoot`" * (info.weights == "stratified")
            return [f"{disagreement} The committor model is poor there: {_BETTER_MODEL}{shoot}."], True
        found.append(f"{disagreement} Too few lineages from there have reached a basin. {run_longer(info)}.")
    return found[:1], False


def _large(gap: np.ndarray) -> bool:
    return bool(gap[0] > COMMITTOR_GAP + half_width(gap, ALARM))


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
