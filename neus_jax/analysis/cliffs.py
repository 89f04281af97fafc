"""Walls of the free energy that a run's heavy walkers never climbed.

The bins beyond one hold only light walkers from elsewhere, so their weight is far too low, and the jackknife
cannot show it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage

from neus_jax.analysis.findings import Finding
from neus_jax.analysis.results import Fields
from neus_jax.analysis.tpt.fringe import FROM_BEHIND
from neus_jax.storage.info import Ensemble

STEEPENING = 6.0
"""In kT: how much more the free energy must rise from a bin to the next than it did in the step before."""
HIGHEST_FOOT = 12.0
"""In kT. Cliffs that start higher are at the fringe of any run."""
RIDGE, RIDGE_SHARE = (0.2, 0.8), 0.1
"""Every path passes bins with such a q+. If over this share of their weight is masked, the rates are in doubt."""

Maps = Mapping[tuple[str, ...], Fields]


def mask_cliffs(maps: Maps, ensemble: Ensemble) -> tuple[Maps, list[Finding]]:
    """The fields with NaN beyond their cliffs, and one finding, on the lowest cliff of the first grid that has any."""
    masked, found, on_ridge = dict(maps), [], 0.0
    for names, fields in maps.items():
        energy = fields["free_energy"]
        rise, is_top = _cliffs(energy)
        if not rise.any():
            continue
        foot = np.unravel_index(np.where(rise > 0, energy, np.inf).argmin(), energy.shape)
        # The high ground that the tops belong to. How far along it the weights are wrong cannot be told.
        beyond = ndimage.binary_propagation(is_top, mask=energy >= energy[is_top].min())
        arrays = {name: each.copy() for name, each in fields.arrays.items() if name.startswith(FROM_BEHIND)}
        for array in arrays.values():
            array[beyond] = np.nan
        masked[names] = replace(fields, arrays={**fields.arrays, **arrays})
        on_ridge = max(on_ridge, _share_of_ridge(fields, beyond))
        places = zip(fields.axes, fields.centers, foot, strict=True)
        where = ", ".join(f"{axis.name} = {centers[i]:.3g}" for axis, centers, i in places)
        warning = (
            f"The free energy has cliffs: the lowest rises by {rise[foot]:.0f} kT beside {where}. Unless the system "
            f"has such steps, no heavy walker has climbed those walls, so the {beyond.sum():,} bins beyond them are "
            "masked in every field but q+. Bins next to those may be too high as well, whatever the error maps say. "
        )
        found.append(warning)
    if not found:
        return masked, []
    change = "a shorter dynamics.frame" if ensemble.carried else "narrower strata there"
    remedy = f"Use {change}, or run longer."
    if on_ridge <= RIDGE_SHARE:
        return masked, [Finding(found[0] + remedy)]
    ridge = f"Masked bins hold {on_ridge:.0%} of the weight on the barrier, so the rates may be wrong too. "
    return masked, [Finding(found[0] + ridge + remedy, "the barrier lies beyond a cliff")]


def _share_of_ridge(fields: Fields, beyond: np.ndarray) -> float:
    q_forward = fields["q_forward"]
    weight = np.nan_to_num(fields["probability"]) * ((q_forward > RIDGE[0]) & (q_forward < RIDGE[1]))
    return float(weight[beyond].sum() / weight.sum()) if weight.any() else 0.0


def _cliffs(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each bin: the height of the cliff that rises from it, or 0; and whether it is the top of one."""
    heights, is_top = np.zeros(energy.shape), np.zeros(energy.shape, bool)
    for axis in range(energy.ndim):
        for direction in (1, -1):
            along, found, top = (
                np.moveaxis(each, axis, 0)[::direction] for each in (energy, heights, is_top)
            )
            step = np.diff(along, axis=0)
            steep = (step[1:] - np.maximum(step[:-1], 0) > STEEPENING) & (along[1:-1] < HIGHEST_FOOT)
            found[1:-1] = np.maximum(found[1:-1], np.where(steep, step[1:], 0))
            top[2:][steep] = True
    return heights, is_top
