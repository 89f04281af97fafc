"""Cliffs in a free energy, which mark walls that the walkers of a heavy stratum never climbed.

The bins above such a wall hold only walkers that came down from far lighter strata. Their free energy is too high
and their `q−` is wrong, and no resampling of the data can show it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from neus_jax.analysis.results import Fields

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
