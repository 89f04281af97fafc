"""Reading a molecule through OpenMM, and refusing what cannot be simulated as its author meant."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from openmm.app.internal import customgbforces

from neus_jax.errors import InputError
from neus_jax.systems.files.elements import elements
from neus_jax.systems.files.formats import from_forcefield, from_topology
from neus_jax.systems.files.order import in_order, initial, require_bonded, strained_bonds
from neus_jax.systems.files.structure import read_structure, require_count
from neus_jax.systems.files.terms import read_terms, unsupported
from neus_jax.systems.files.text import explained
from neus_jax.systems.forcefield.born import OFFSET
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.molecule import MAX_ATOMS, Molecule, Terms, constrain, repartition

_SOLVENTS = {
    "obc2": customgbforces.GBSAOBC2Force,
    "obc1": customgbforces.GBSAOBC1Force,
    "hct": customgbforces.GBSAHCTForce,
}
_WATER = re.compile("HOH|WAT|SOL|H2O|TIP[345]|TP3|T[34]P|SPCE?|OPC|SWM4", re.IGNORECASE)
_JITTER = 0.005
"""nm: about the thermal motion of an atom against its neighbours."""


def read_molecule(
    structure: Path,
    *,
    forcefield: Sequence[str | Path] = (),
    topology: Path | None = None,
    parameters: Sequence[Path] = (),
    include_dir: Path | None = None,
    constraints: str | None = None,
    implicit_solvent: str | None = None,
    hydrogen_mass: float | None = None,
) -> Molecule:
    """The arguments are the keys of `[system]`, as its schema has checked them.

    `constraints` defaults to `"h-bonds"`, except that a serialised System keeps just those that it has.
    """
    start = read_structure(structure)
    _require_small_and_dry(structure, len(start.positions), start.topology, count=topology is None)
    if topology is None:
        source = from_forcefield(start, forcefield)
    else:
        source = from_topology(
            Path(topology), start, parameters, include_dir, wants_radii=bool(implicit_solvent)
        )
        _require_small_and_dry(topology, source.topology.getNumAtoms(), source.topology, count=True)
    require_count(structure, start.positions, source.topology.getNumAtoms())

    system = source.build()
    with explained(f"OpenMM cannot evaluate the system of {topology or structure}", "correct its parameters"):
        _move_constant_torsions(system)
        molecule = _molecule(source.topology, system, start.positions)
        if implicit_solvent:
            _add_solvent(system, molecule, implicit_solvent, source.born_radii)
            molecule = _molecule(source.topology, system, start.positions)
        if source.is_serialised:
            _require_serialised_order(structure, molecule)
        elif topology is not None:
            molecule = replace(molecule, positions=in_order(structure, *start, molecule))
        require_bonded(structure, molecule.positions, molecule)
        _require_same_energies(system, molecule)
    if constraints == "none" and source.is_serialised and len(molecule.constrained):
        raise InputError(
            f'system.constraints: "none" cannot undo the constraints in {topology}; remove the key.'
        )
    molecule = constrain(molecule, constraints or ("none" if source.is_serialised else "h-bonds"))
    return molecule if hydrogen_mass is None else repartition(molecule, hydrogen_mass)


def _require_small_and_dry(path: Path, atoms: int, topology: app.Topology | None, *, count: bool) -> None:
    waters = sum(bool(_WATER.fullmatch(residue.name)) for residue in topology.residues()) if topology else 0
    if waters:
        raise InputError(
            f"{path} has {waters} water molecules, and explicit water (with its periodic box and PME) is not "
            'supported; remove the water and ions, and set system.implicit_solvent = "obc2".'
        )
    if count and atoms > MAX_ATOMS:
        raise InputError(
            f"{path} has {atoms} atoms, and the limit is {MAX_ATOMS}, since every pair of atoms is evaluated "
            "at every step; use a smaller molecule."
        )


def _molecule(topology: app.Topology, system: openmm.System, positions: np.ndarray) -> Molecule:
    atoms = list(topology.atoms())
    if system.getNumParticles() != len(atoms) or len(atoms) < 2:
        raise InputError(
            f"the system has {system.getNumParticles()} particles for {len(atoms)} atoms; give a molecule of "
            "two atoms or more, with no extra particles."
        )
    terms = read_terms(system.getForces())
    masses = np.array([system.getParticleMass(atom.index).value_in_unit(unit.dalton) for atom in atoms])
    if masses.min() <= 0:
        raise InputError(
            f"atom {masses.argmin()} ({atoms[masses.argmin()].name}) has no mass: virtual sites and fixed atoms "
            "are not supported; use a force field without them."
        )
    fixed = [system.getConstraintParameters(index) for index in range(system.getNumConstraints())]
    constrained = np.array([row[:2] for row in fixed], np.int32).reshape(-1, 2)
    bonds = _bonds(topology, terms, constrained)
    return Molecule(
        positions=positions,
        masses=masses,
        atom_names=np.array([atom.name for atom in atoms]),
        elements=elements(atoms, masses, bonds),
        residue_names=np.array([atom.residue.name for atom in atoms]),
        residue_ids=np.array([f"{atom.residue.id}{atom.residue.insertionCode}".strip() for atom in atoms]),
        residue_index=np.array([atom.residue.index for atom in atoms]),
        chain_ids=np.array([str(atom.residue.chain.id) for atom in atoms]),
        bonds=bonds,
        constrained=constrained,
        constrained_lengths=np.array([row[2].value_in_unit(unit.nanometer) for row in fixed]),
        terms=terms,
    )


def _move_constant_torsions(system: openmm.System) -> None:
    """OpenMM evaluates only positive periodicities. A term with none is a constant, which a polynomial can hold."""
    constants = openmm.RBTorsionForce()
    for force in system.getForces():
        for index in range(force.getNumTorsions() if isinstance(force, openmm.PeriodicTorsionForce) else 0):
            *atoms, multiple, phase, height = force.getTorsionParameters(index)
            if multiple < 0:
                force.setTorsionParameters(index, *atoms, -multiple, -phase, height)
            elif multiple == 0:
                force.setTorsionParameters(index, *atoms, 1, 0, 0)
                constants.addTorsion(*atoms, height * (1 + unit.cos(phase)), 0, 0, 0, 0, 0)
    system.addForce(constants)


def _require_serialised_order(path: Path, molecule: Molecule) -> None:
    """A System has no names to match by, but its masses tell where its hydrogens are."""
    for atom in molecule.bonds[strained_bonds(molecule.positions, molecule)].ravel():
        if initial(molecule.atom_names[atom]) == "H" and molecule.elements[atom][0] != "H":
            raise InputError(
                f"{path}: atom {atom} is {molecule.atom_names[atom]}, but weighs {molecule.masses[atom]:.4g} amu in "
                "the System; list the atoms in the System's order."
            )


def _bonds(topology: app.Topology, terms: dict[str, Terms], constrained: np.ndarray) -> np.ndarray:
    """The topology's bonds, and each spring or constraint that is a leg of an angle (so no Urey-Bradley term)."""
    bonds = {frozenset((first.index, second.index)) for first, second in topology.bonds()}
    pairs = constrained.tolist() + (terms["bonds"].atoms.tolist() if "bonds" in terms else [])
    angles = terms["angles"].atoms if "angles" in terms else np.zeros((0, 3), int)
    legs = {frozenset(leg) for leg in angles[:, :2].tolist() + angles[:, 1:].tolist()}
    bonds |= set(map(frozenset, pairs)) & legs
    return np.array(sorted(sorted(bond) for bond in bonds), np.int32).reshape(-1, 2)


def _add_solvent(system: openmm.System, molecule: Molecule, model: str, radii: np.ndarray | None) -> None:
    """With the topology's radii, or else the model's standard ones, as OpenMM's `implicit/*.xml` files have."""
    charged = [force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)]
    if "born" in molecule.terms or len(charged) != 1:
        cause = "has implicit solvent already" if "born" in molecule.terms else "has no single set of charges"
        raise InputError(f"system.implicit_solvent: the system {cause}; remove the key.")
    solvent = _SOLVENTS[model](SA="ACE")
    if radii is None:
        radii = solvent.getStandardParameters(molecule.topology())
    for atom, (radius, screening) in enumerate(radii):
        if radius <= OFFSET:
            raise InputError(
                f"system.implicit_solvent: atom {atom} ({molecule.atom_names[atom]}) has no Born radius in the "
                "topology; set the radii with tleap's PBRadii or ParmEd's changeRadii."
            )
        solvent.addParticle([charged[0].getParticleParameters(atom)[0], radius, screening])
    solvent.finalize()
    system.addForce(solvent)


def _require_same_energies(system: openmm.System, molecule: Molecule) -> None:
    """Catch a custom force that looks like one that we know and is not.

    The structure is also tried with its atoms displaced, since at a minimum many formulas agree.
    """
    displaced = molecule.positions + np.random.default_rng(0).normal(0, _JITTER, molecule.positions.shape)
    platform = openmm.Platform.getPlatformByName("Reference")
    for force in system.getForces():
        alone, terms = openmm.System(), read_terms([force])
        for mass in molecule.masses:
            alone.addParticle(mass)
        alone.addForce(openmm.XmlSerializer.clone(force))
        context = openmm.Context(alone, openmm.VerletIntegrator(1), platform)
        for positions in (molecule.positions, displaced):
            context.setPositions(positions)
            theirs = context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
            if not np.isfinite(theirs):
                raise InputError(
                    "system.structure has no finite energy, since atoms coincide; minimise it first."
                )
            if not np.isclose(ours := energy(terms, positions), theirs, rtol=1e-5, atol=1e-3):
                raise unsupported(
                    force, f" of an unknown form (its energy is {theirs:.6g} kJ/mol, not {ours:.6g})"
                )
