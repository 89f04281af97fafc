"""Reading a periodic System as a `Bath`. A box that does not fit one is left to OpenMM, with the reason."""

import numpy as np
import openmm

from neus_jax.dynamics.water import triangle
from neus_jax.systems.bath import MAX_BOX_ATOMS, Bath
from neus_jax.systems.box import nearest_image
from neus_jax.systems.contexts import energies_and_forces, forces_of, has_force_switch, with_only, with_sites
from neus_jax.systems.files.editing import remove_forces
from neus_jax.systems.files.terms import (
    BeyondJax,
    checked_terms,
    each_of,
    exception_terms,
    pair_coefficients,
    unknown_formula,
    unsupported,
)
from neus_jax.systems.forcefield.ewald import Ewald
from neus_jax.systems.molecule import Molecule, Terms

_NONBONDED = openmm.NonbondedForce | openmm.CustomNonbondedForce
_LONGEST_BOX = 6.0
"""The largest volume of a box, in cubes of its shortest edge. The number of waves grows with it."""
_SLANT, _SWELLING = 1e-5, 1.15
"""Files round a right angle to within so many nm. An excluded pair may come to be so many times as far apart."""


def read_bath(system: openmm.System, molecule: Molecule) -> tuple[Bath, dict[str, Terms]]:
    """The water and the nonbonded forces, and the other terms, which act only within the solute."""
    _require_small_box(molecule)
    plain, others = _nonbonded_forces(system)
    waters, lengths = _waters(molecule)
    bonded = openmm.XmlSerializer.clone(system)
    remove_forces(bonded, _NONBONDED)
    terms = _within_solute(checked_terms(bonded, molecule, exception_terms(plain)), molecule)
    excluded = _exclusions(molecule, plain, others)
    charges, kinds, table = _parameters(molecule, plain, others, excluded)
    for each in (charges, kinds, molecule.masses):
        if (each[waters] != each[waters[0]]).any():
            raise BeyondJax("its waters are not all alike")
    solute = np.flatnonzero(~molecule.water)
    order = np.concatenate([solute, waters[:, :3].ravel(), waters[:, 3:].ravel()]).astype(np.int32)
    place, cutoff = np.argsort(order).astype(np.int32), np.array([plain.getCutoffDistance()._value])
    weights = _site_weights(system, molecule, waters, lengths)
    sorted_parts = charges[order], kinds[order], table, cutoff, place[excluded]
    return Bath(order, place[waters], lengths, weights, *sorted_parts), terms


def _require_small_box(molecule: Molecule) -> None:
    box, atoms = molecule.box, np.count_nonzero(molecule.masses)
    assert box is not None
    if atoms > MAX_BOX_ATOMS:
        raise BeyondJax(
            f"its box has {atoms:,} atoms, and JAX gains little or nothing beyond {MAX_BOX_ATOMS:,}"
        )
    if np.abs(box - np.diag(edges := np.diag(box))).max() > _SLANT:
        raise BeyondJax("its box is not rectangular")
    if edges.prod() > _LONGEST_BOX * edges.min() ** 3:
        raise BeyondJax("its box is long or flat, which would take too many waves in an Ewald sum")
    if molecule.anchored or molecule.layout.has_membrane:
        cause = "a membrane" if molecule.layout.has_membrane else "position restraints or fixed atoms"
        raise BeyondJax(f"its box has {cause}")


def _nonbonded_forces(
    system: openmm.System,
) -> tuple[openmm.NonbondedForce, list[openmm.CustomNonbondedForce]]:
    """The one force that has the charges, and those that have Lennard-Jones terms of their own."""
    charged, others = forces_of(system, openmm.NonbondedForce), forces_of(system, openmm.CustomNonbondedForce)
    if len(charged) != 1 or charged[0].getNonbondedMethod() not in (charged[0].PME, charged[0].Ewald):
        raise BeyondJax("its box does not use an Ewald sum for the charges alone")
    if has_force_switch(system) or any(force.getUseSwitchingFunction() for force in charged + others):
        raise BeyondJax("its Lennard-Jones forces are switched")
    for force in others:
        if force.getNumInteractionGroups() or force.getNonbondedMethod() != force.CutoffPeriodic:
            raise unsupported(force, " that does not act between all nearby pairs")
        if force.getCutoffDistance() != charged[0].getCutoffDistance():
            raise unsupported(force, " with a cutoff of its own")
    return charged[0], others


def _waters(molecule: Molecule) -> tuple[np.ndarray, np.ndarray]:
    """The particles of each water, as O, H, H and any sites; and the lengths of its sides."""
    particles, piece = np.flatnonzero(molecule.water), molecule.layout.piece
    sizes = np.unique(piece[particles], return_counts=True)[1]
    if not len(sizes) or sizes.min() < 3:
        raise BeyondJax("its box has no water of three atoms")
    if np.ptp(sizes):
        raise BeyondJax("its waters are not all alike")
    order = np.lexsort((particles, -molecule.masses[particles], piece[particles]))
    waters = particles[order].reshape(len(sizes), -1)
    held = dict(zip(map(frozenset, molecule.constrained.tolist()), molecule.constrained_lengths, strict=True))
    sides = waters[:, [[0, 1], [0, 2], [1, 2]]].tolist()
    lengths = np.array([[held.get(frozenset(side), np.nan) for side in each] for each in sides])
    if np.isnan(lengths).any() or molecule.masses[waters[:, 3:]].any():
        raise BeyondJax("its water is not rigid")
    if np.ptp(lengths, axis=0).max() > 1e-6:
        raise BeyondJax("its waters are not all alike")
    return waters, lengths[0]


def _site_weights(
    system: openmm.System, molecule: Molecule, waters: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """However a site is defined, in the plane of a rigid water it is a fixed weighted sum of the three atoms."""
    if waters.shape[1] == 3:
        return np.zeros((0, 3))
    positions, corners = molecule.positions.copy(), triangle(lengths)
    positions[waters[:, :3]] = positions[waters[:, :1]] + corners
    sites = with_sites(system, positions)[waters[:, 3:]] - positions[waters[:, :1]]
    shares = np.linalg.lstsq(corners[1:].T, sites[0].T)[0].T
    if np.abs(shares @ corners[1:] - sites).max() > 1e-6:
        raise BeyondJax("its water has sites outside the plane of its atoms")
    return np.column_stack([1 - shares.sum(axis=1), shares])


def _within_solute(terms: dict[str, Terms], molecule: Molecule) -> dict[str, Terms]:
    """Leave out the terms within a rigid water, which are constants."""
    kept, piece = {}, molecule.layout.piece
    for kind, (atoms, values) in terms.items():
        if kind in ("born", "necks") or np.ptp(piece[atoms], axis=1).any():
            raise BeyondJax("its box has a bond or a restraint between molecules")
        if (dry := ~molecule.water[atoms[:, 0]]).any():
            kept[kind] = Terms(atoms[dry], values[dry])
    return kept


def _exclusions(molecule: Molecule, plain: openmm.NonbondedForce, others: list[openmm.Force]) -> np.ndarray:
    def as_set(pairs: list[list[int]]) -> set[tuple[int, ...]]:
        return {tuple(sorted(pair[:2])) for pair in pairs}

    assert molecule.box is not None
    excluded = as_set(each_of(plain, "Exception"))
    for force in others:
        if as_set(list(map(force.getExclusionParticles, range(force.getNumExclusions())))) != excluded:
            raise unsupported(force, " with exclusions of its own")
    pairs, piece = np.array(sorted(excluded), np.int32).reshape(-1, 2), molecule.layout.piece
    sizes = np.bincount(piece[molecule.water])
    if np.ptp(piece[pairs], axis=1).any() or molecule.water[pairs[:, 0]].sum() != sizes @ (sizes - 1) // 2:
        raise BeyondJax("its exclusions are not just those of atoms that are bonded")
    farthest = np.linalg.norm(np.subtract(*molecule.positions[pairs.T]), axis=1).max()
    if _SWELLING * farthest > Ewald(np.diag(molecule.box)).reach:
        raise BeyondJax("its box is too small for the pairs that are excluded")
    return pairs


def _parameters(
    molecule: Molecule, plain: openmm.NonbondedForce, others: list[openmm.Force], excluded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each particle's charge and kind, and the table of c₆ and c₁₂ by kinds."""
    charges, sigma, epsilon = np.array(each_of(plain, "Particle")).T
    columns = [sigma * (epsilon != 0), epsilon, *(np.array(each_of(force, "Particle")) for force in others)]
    _, examples, kinds = np.unique(np.column_stack(columns), axis=0, return_index=True, return_inverse=True)
    sixth = np.add.outer(sigma[examples] / 2, sigma[examples] / 2) ** 6
    table = (
        4 * np.sqrt(np.outer(epsilon[examples], epsilon[examples]))[..., None] * np.dstack([sixth, sixth**2])
    )
    for force in others:
        own = np.dstack(pair_coefficients(force, examples))
        _require_same_energy(force, molecule, own, kinds, excluded)
        table += own
    return charges, kinds.astype(np.int32), table


def _require_same_energy(
    force: openmm.Force, molecule: Molecule, table: np.ndarray, kinds: np.ndarray, excluded: np.ndarray
) -> None:
    """Catch a custom force that only looks like Lennard-Jones."""
    assert molecule.box is not None
    alone = openmm.XmlSerializer.clone(force)
    alone.setUseLongRangeCorrection(False)
    ((theirs, _),) = energies_and_forces(with_only(alone, molecule.masses), [molecule.start])
    ours, cutoff = 0.0, force.getCutoffDistance()._value
    for atom, position in enumerate(molecule.positions):
        distances = np.linalg.norm(nearest_image(molecule.positions[:atom] - position, molecule.box), axis=1)
        near = np.setdiff1d(np.flatnonzero(distances < cutoff), excluded[excluded[:, 1] == atom, 0])
        attraction, repulsion = table[kinds[atom], kinds[near]].T
        ours += np.sum(repulsion / distances[near] ** 12 - attraction / distances[near] ** 6)
    if not np.isclose(ours, theirs, rtol=1e-5, atol=1e-3):
        raise unknown_formula(force)
