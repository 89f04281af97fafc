"""A molecule as a mechanical system."""

from neus_jax.dynamics.constraints import Constraints
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.dynamics.rows import Vectors, materialize
from neus_jax.systems.forcefield.central import CentralForces
from neus_jax.systems.forcefield.dihedrals import DihedralForces, acting_dihedrals
from neus_jax.systems.molecule import Molecule


def molecule_mechanics(molecule: Molecule) -> Mechanics:
    """Analytic forces on positions [atoms, 3, lanes], with the molecule's masses and constraints."""
    atoms = len(molecule.masses)
    central = CentralForces(molecule.terms, atoms)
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
    return Mechanics(
        force, molecule.masses, constraints=constraints, isolated=True, cpu_lanes=64 if atoms <= 60 else 32
    )
