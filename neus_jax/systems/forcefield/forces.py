"""A molecule's forces, masses and constraints, in the form that the integrators take."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.dynamics.constraints import Constraints, Solver
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.dynamics.rows import Sparse, Vectors, column, materialize, pick
from neus_jax.dynamics.water import Images, RigidWaters, WetConstraints
from neus_jax.systems.bath import Bath
from neus_jax.systems.forcefield.central import CentralForces
from neus_jax.systems.forcefield.dihedrals import DihedralForces, acting_dihedrals
from neus_jax.systems.forcefield.ewald import PeriodicForces
from neus_jax.systems.forcefield.restraints import restraint_energy
from neus_jax.systems.molecule import RESTRAINT, Molecule, Terms

_BOX_LANES = 8


def molecule_mechanics(molecule: Molecule) -> Mechanics:
    """Analytic forces on positions [atoms, 3, lanes], with the molecule's masses and constraints."""
    mechanics = _dry(molecule) if molecule.bath is None else _wet(molecule, molecule.bath)
    for kind, terms in molecule.terms.items():
        if kind.startswith(RESTRAINT):
            mechanics = mechanics.with_force(partial(_restraint_force, kind, terms))
    return mechanics


def _dry(molecule: Molecule) -> Mechanics:
    atoms = len(molecule.masses)
    central = CentralForces(molecule.terms, atoms) if molecule.terms else jnp.zeros_like
    twisting = acting_dihedrals(molecule.terms)
    dihedral = DihedralForces(twisting, atoms) if twisting else None

    def force(position: Vectors) -> Vectors:
        total = materialize(central(position))
        return total if dihedral is None else materialize(total + dihedral(position))

    constraints = None
    if len(molecule.constrained):
        constraints = Constraints(
            molecule.constrained, molecule.constrained_lengths, molecule.masses, molecule.positions
        )
    lanes, isolated = 64 if atoms <= 60 else 32, not molecule.anchored
    return Mechanics(force, molecule.masses, constraints=constraints, isolated=isolated, cpu_lanes=lanes)


def _wet(molecule: Molecule, bath: Bath) -> Mechanics:
    assert molecule.box is not None
    layout, waters, rows = molecule.layout, bath.order[bath.waters], len(bath.order) + 3
    solute, periodic = _dry(molecule.solute()), PeriodicForces(bath, np.diag(molecule.box))
    images = Images(molecule.box, molecule.masses, layout.piece, layout.middle, waters, bath.site_weights)
    # Each particle's force goes to its own row, and that of a site to the atoms of its water.
    atoms, sites = np.arange(bath.massive), np.repeat(bath.waters[:, 3:].ravel(), 3)
    carriers = np.repeat(waters[:, :3], len(bath.site_weights), axis=0).ravel()
    weights = np.append(np.ones(bath.massive), np.tile(bath.site_weights.ravel(), len(waters)))
    to_rows = Sparse.of(np.append(bath.order[atoms], carriers), rows, weights).reading(
        np.append(atoms, sites)
    )

    def force(position: Vectors) -> Vectors:
        particles = materialize(pick(images.with_sites(position), bath.order))
        bonded = jnp.pad(solute.force(particles[: bath.solute]), [(0, bath.waters.size), (0, 0), (0, 0)])
        return materialize(to_rows.times(materialize(periodic(particles) + bonded)))

    parts: list[tuple[np.ndarray, Solver]] = [(waters[:, :3].ravel(), rigid_waters(molecule))]
    parts += [(bath.order[: bath.solute], solute.constraints)] if solute.constraints else []
    masses = np.append(molecule.masses, np.zeros(3))
    return Mechanics(
        force,
        np.where(masses > 0, masses, 1),
        constraints=WetConstraints(rows, *parts),
        cpu_lanes=_BOX_LANES,
        frozen=tuple(np.flatnonzero(masses == 0).tolist()),
        images=images,
    )


def rigid_waters(molecule: Molecule) -> RigidWaters:
    bath = molecule.bath
    assert bath is not None
    return RigidWaters(bath.lengths, molecule.masses[bath.order[bath.waters[0, :3]]])


def _restraint_force(kind: str, terms: Terms, position: Vectors) -> Vectors:
    def energy(points: Vectors) -> jax.Array:
        by_term = points.reshape(*terms.atoms.shape, *position.shape[1:])
        return restraint_energy(kind, by_term, column(terms.values.T), jnp).sum()

    slopes = jax.grad(energy)(pick(position, terms.atoms.ravel()))
    return Sparse.of(terms.atoms.ravel(), len(position)).times(materialize(-slopes))
