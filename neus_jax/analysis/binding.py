"""The constants of a pair that binds, which do not depend on the volume that a wall or a box leaves it.

The partners are free in the unbound basin, so its share of the time `P` and its volume `V` give the concentration
`c = P ÷ V` at which the run holds them. With `ν` the flux between the basins,

    k_on = ν ÷ c,    k_off = ν ÷ P(last bound),    K_d = k_off ÷ k_on,    ΔG° = kT ln(K_d ÷ 1 M).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from neus_jax.analysis.energetics import mapped
from neus_jax.analysis.frames import Frames, stream
from neus_jax.analysis.results import DIRECTIONS, Estimate, Results
from neus_jax.analysis.weights.intervals import differ, positive_estimate, ratio
from neus_jax.numerics.constants import MOLAR, PS_A_SECOND
from neus_jax.regions.axis import IN_A
from neus_jax.storage.log import SegmentLog

ReplicatedWeights = Callable[[Frames], tuple[Any, np.ndarray]]
"""A block's weights, as a factor for each frame and one for each segment, [segments, replicates]."""

_UNEVEN = 1.25
_INTERACTING = "the partners still interact in the unbound basin"
_NO_TAIL = (
    "The binding constants take the partners not to interact in the unbound basin. Two unit charges 1 nm apart in "
    "water still do, by 0.7 kT, which changes k_on and K_d by up to a factor 2."
)


def with_binding(
    results: Results, log: SegmentLog, weigh: ReplicatedWeights, flux: np.ndarray, last: np.ndarray
) -> Results:
    """Add `binding`, if it was asked for. `flux` is [directions, replicates], and `last` [sides, replicates]."""
    if (space := results.options.unbound) is None:
        return results
    unbound = (list(results.states)[space.basin],)
    if unbound not in results.between or (
        results.options.binding and (results.options.binding,) not in results.between
    ):
        note = f"There are no binding constants, since those are between {results.options.binding} and {unbound[0]}."
        return replace(results, notes=(*results.notes, note))
    free = results.between.index(unbound)
    bound, estimates = 1 - free, results.estimates
    shares = _unbound_shares(log, results.burn_in, weigh, space.basin, space.cv, space.middle)
    inner, outer = shares / np.array(space.volumes)[:, None]
    concentration = shares.sum(axis=0) / sum(space.volumes) / MOLAR
    uneven = differ(inner, outer, _UNEVEN) or bool(inner[0] > 0) != bool(outer[0] > 0)

    def like(values: np.ndarray, model: Estimate) -> Estimate:
        """An estimate that lacks a value or an interval whenever `model` does."""
        if model.value is None or not values[0] > 0:
            return Estimate(reason=model.reason or "the unbound basin was not reached after the burn-in")
        return positive_estimate(values, model.reason or (_INTERACTING if uneven else None))

    k_on = PS_A_SECOND * ratio(flux[free], concentration)
    K_d = like(ratio(concentration, ratio(last[bound], last.sum(axis=0))), results.p_last_a)
    binding = {
        "k_on": like(k_on, estimates[f"rate_{DIRECTIONS[free]}"]),
        "k_off": mapped(estimates[f"rate_{DIRECTIONS[bound]}"], lambda rate: PS_A_SECOND * rate),
        "K_d": K_d,
        "free_energy": mapped(K_d, lambda molar: float(results.info.kT * np.log(molar))),
    }
    warning = (
        f"The unbound basin is not evenly filled: beyond {space.cv} = {space.middle:.3g} nm the concentration is "
        f"{ratio(outer, inner)[0]:.2g} × that nearer in. Either {_INTERACTING}, so start it further out in a new run, "
        "or the walkers have not yet spread through it, so run longer."
    )
    warnings, notes = (*results.warnings, *[warning] * uneven), (*results.notes, *[_NO_TAIL] * space.ideal)
    return replace(results, binding=binding, warnings=warnings, notes=notes)


def _unbound_shares(
    log: SegmentLog, burn_in: int, weigh: ReplicatedWeights, basin: int, cv: str, middle: float
) -> np.ndarray:
    """[2, replicates]: the shares of the time in the inner and in the outer part of the unbound basin."""
    column, sums = [axis.name for axis in log.info.axes].index(cv), []
    for frames in stream(log, first=burn_in):
        by_frame, by_segment = weigh(frames)
        free, far = frames.label == IN_A + basin, frames.cvs[:, column] > middle
        counted = np.stack([free & ~far, free & far, np.ones_like(free)]) * by_frame
        sums.append(np.einsum("ks,sr->kr", np.add.reduceat(counted, frames.first, axis=1), by_segment))
    total = np.sum(sums, axis=0)
    return ratio(total[:2], total[2])
