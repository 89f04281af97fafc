"""Generalised Born implicit solvent (HCT, OBC1 and OBC2) with the ACE surface term."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from neus_jax.systems.molecule import COULOMB

OFFSET = 0.009
"""nm: how far inside its radius an atom's dielectric boundary lies."""
_PROBE = 0.14


class Solvent(NamedTuple):
    """The columns of the `born` terms. All but the first three are the same for every atom."""

    charge: Any
    offset_radius: Any
    scaled_radius: Any
    alpha: Any
    """With beta and gamma, OBC's rescaling of the Born radii. Zero selects HCT, which has none."""
    beta: Any
    gamma: Any
    solute_dielectric: Any
    solvent_dielectric: Any
    kappa: Any
    """The inverse Debye length."""
    surface_tension: Any


def born_energy(values: np.ndarray, squared: Any, xp: ModuleType) -> Any:
    """The energy [lanes] at the squared distances [atoms, atoms, lanes], with `xp` as NumPy or jax.numpy."""
    atoms = Solvent(*values.T[:, :, None].astype(squared.dtype))
    shared = Solvent(*values[0].tolist())
    radii = _born_radii(atoms, shared, squared, xp)
    product = radii[:, None] * radii
    effective = xp.sqrt(squared + product * xp.exp(-squared / (4 * product)))
    screening = xp.exp(-shared.kappa * effective) if shared.kappa else 1
    strength = 1 / shared.solute_dielectric - screening / shared.solvent_dielectric
    polar = -COULOMB / 2 * (strength * (atoms.charge[:, None] * atoms.charge) / effective).sum(axis=(0, 1))
    radius = atoms.offset_radius + OFFSET
    area = 4 * np.pi * (radius + _PROBE) ** 2 * (radius / radii) ** 6
    return polar + shared.surface_tension * area.sum(axis=0)


def _born_radii(atoms: Solvent, shared: Solvent, squared: Any, xp: ModuleType) -> Any:
    same = np.eye(len(squared), dtype=bool)[..., None]
    distance = xp.sqrt(xp.where(same, 1, squared))
    own, other = atoms.offset_radius[:, None], atoms.scaled_radius
    upper, lower = 1 / (distance + other), 1 / xp.maximum(own, xp.abs(distance - other))
    shell = lower - upper + (distance - other**2 / distance) * (upper**2 - lower**2) / 4
    shell += xp.log(upper / lower) / (2 * distance)
    integral = xp.where(same | (distance + other < own), 0, shell / 2).sum(axis=1)
    if shared.alpha:
        psi = integral * atoms.offset_radius
        rescaled = xp.tanh(psi * (shared.alpha + psi * (psi * shared.gamma - shared.beta)))
        integral = rescaled / (atoms.offset_radius + OFFSET)
    return 1 / (1 / atoms.offset_radius - integral)
