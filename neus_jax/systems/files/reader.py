"""Reading a molecule through OpenMM, as its author meant it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from neus_jax.errors import InputError
from neus_jax.systems.contexts import forces_of, minimized
from neus_jax.systems.files.cell import read_box
from neus_jax.systems.files.editing import impose, tidy
from neus_jax.systems.files.elements import elements
from neus_jax.systems.files.formats import from_forcefield, from_structure, from_topology
from neus_jax.systems.files.order import initial, placed, strained_bonds
from neus_jax.systems.files.solvent import Implicit, add_implicit, choose_nonbonded, is_periodic
from neus_jax.systems.files.source import Nonbonded, standard_names
from neus_jax.systems.files.state import restore_parameters
from neus_jax.systems.files.structure import Structure, box_of, read_structure, require_count
from neus_jax.systems.files.switch import switch_forces
from neus_jax.systems.files.terms import BeyondJax, checked_terms, read_terms
from neus_jax.systems.files.text import explained
from neus_jax.systems.files.toppar import box_file_beside
from neus_jax.systems.files.water import waters
from neus_jax.systems.molecule import MAX_ATOMS, Molecule, Terms, constrain, repartition


def read_molecule(
    structure: Path,
    *,
    forcefield: Sequence[str | Path] = (),
    topology: Path | None = None,
    parameters: Sequence[Path] = (),
    include_dir: Path | None = None,
    constraints: str | None = None,
    implicit_solvent: str | None = None,
    surface_term: bool = True,
    salt: float = 0.0,
    hydrogen_mass: float | None = None,
    nonbonded: str | None = None,
    cutoff: float | None = None,
    switch: float | None = None,
    box: Path | Sequence[float] | None = None,
    add_hydrogens: bool = False,
    minimize: bool = False,
    as_terms: bool = True,
    temperature: float = 300.0,
    starts: Sequence[Path] = (),
) -> Molecule:
    """Build a molecule from the keys of `[system]`, as its schema has checked them.

    `temperature` sets the salt's screening. Any States among `starts` set a serialised System's global parameters.
    With `as_terms`, the forces become tables of terms if they can, and otherwise stay an OpenMM System.
    `constraints` defaults to `"h-bonds"`, except that a serialised System keeps just those that it has.
    With neither `forcefield` nor `topology`, the molecule has no terms.
    """
    start, implicit = read_structure(structure), bool(implicit_solvent)
    is_bare = topology is None and not forcefield
    if is_bare:
        source, nonbonded = from_structure(structure, start), "none"
    elif topology is None:
        source, start = from_forcefield(start, forcefield, hydrogens=add_hydrogens)
    else:
        source = from_topology(Path(topology), start, parameters, include_dir, wants_radii=implicit)
    _require_same_atoms(structure, start, source.topology)
    if source.is_serialised:
        for key, value in {"nonbonded": nonbonded, "cutoff": cutoff, "switch": switch}.items():
            if value is not None:
                raise InputError(f"system.{key}: the System in {topology} keeps its own; remove the key.")
        system = source.build(Nonbonded())
        restore_parameters(system, [Path(structure), *starts])
        if Path(structure).suffix == ".json":  # objects from Python, for which OpenMM takes the System's box
            start = start._replace(box=None)
        if box is not None:
            if not is_periodic(system):
                raise InputError(f"system.box: the System in {topology} is not periodic; remove the key.")
            start = _in_box(structure, start, box)
    else:
        wet = waters(source.topology) > 0
        if box is not None:
            start, nonbonded = _in_box(structure, start, box), nonbonded or "pme"
        elif start.box is None:
            start = start._replace(box=box_of(source.topology.getPeriodicBoxVectors()))
            wants_box = nonbonded == "pme" or (wet and nonbonded != "none")
            if wants_box and topology and (beside := box_file_beside(Path(topology))):
                start = _in_box(structure, start, beside)
        chosen = choose_nonbonded(
            start.box, wet, nonbonded, cutoff, switch, implicit=implicit, charmm_gui=source.is_charmm_gui
        )
        system = source.build(chosen)
        if chosen.switch:
            switch_forces(system, chosen.switch, chosen.cutoff, pairs=source.switches_pairs)

    with explained(f"OpenMM cannot evaluate the system of {topology or structure}", "correct its parameters"):
        tidy(system)
        molecule = _molecule(source.topology, system, start)
        if source.is_serialised:
            _require_serialised_order(structure, molecule)
        has_own_names = topology is not None and not source.is_serialised
        molecule = placed(structure, start.positions, start.topology if has_own_names else None, molecule)
        if source.add_restraints:
            source.add_restraints(system, molecule.positions)
        if implicit_solvent:
            solvent = Implicit(implicit_solvent, surface_term, salt, temperature)
            add_implicit(system, molecule, solvent, source.born_radii)
        if constraints == "none" and source.is_serialised and len(molecule.constrained):
            raise InputError(
                f'system.constraints: "none" cannot undo the constraints in {topology}; remove the key.'
            )
        molecule = constrain(molecule, constraints or ("none" if source.is_serialised else "h-bonds"))
        molecule = molecule if hydrogen_mass is None else repartition(molecule, hydrogen_mass)
        impose(molecule, system)
        if minimize:
            molecule = replace(molecule, positions=minimized(system, molecule.start)[: len(molecule.masses)])
        molecule = _with_terms(molecule, system, as_terms)
    if is_bare:
        _warn_of_bare(structure, molecule, start, constraints)
        return replace(molecule, terms={})
    keeps_system = minimize or molecule.beyond_jax or molecule.bath
    return replace(molecule, system=openmm.XmlSerializer.serialize(system)) if keeps_system else molecule


def _warn_of_bare(path: Path, molecule: Molecule, start: Structure, constraints: str | None) -> None:
    """With no force field, all that is known of a molecule comes from its structure."""
    warn = logging.getLogger("neus_jax").warning
    loose = np.setdiff1d(np.flatnonzero(molecule.elements == "H"), molecule.bonds)
    if len(loose) and constraints != "none":
        warn(
            f"{path} gives no bond for {len(loose)} hydrogens, so they are not constrained. Add CONECT records, or set "
            'system.constraints = "none" and take short steps.'
        )
    if start.box is not None:
        warn(f"The box in {path} is not used, since a molecule with system.energy is not periodic.")


def _require_same_atoms(path: Path, start: Structure, topology: app.Topology) -> None:
    """Refuse a structure with another number of atoms, and name any residues that the topology lacks."""
    extra = len(start.positions) - topology.getNumAtoms()
    if start.topology and extra > 0:
        known = {standard_names(residue.name, "")[0] for residue in topology.residues()}
        others = [each for each in start.topology.residues() if standard_names(each.name, "")[0] not in known]
        if sum(map(len, others)) == extra:
            raise InputError(
                f"{path} has {', '.join(dict.fromkeys(each.name for each in others))}, which system.topology lacks; "
                "remove it from the structure, or build the topology again with it. A ligand needs parameters "
                "first: see Ligands in docs/systems.md."
            )
    require_count(path, start.positions, topology.getNumAtoms())


def _in_box(path: Path, start: Structure, given: Path | Sequence[float]) -> Structure:
    """The structure in the box that `system.box` gives, with a warning if that replaces another."""
    box = read_box(given, start.positions)
    if start.box is not None and not np.allclose(box, start.box, atol=1e-3):
        own, new = (", ".join(f"{x:.4g}" for x in np.linalg.norm(each, axis=1)) for each in (start.box, box))
        logging.getLogger("neus_jax").warning(
            f"system.box, with edges of {new} nm, replaces the box in {path}, with {own} nm. Remove the key if the "
            "structure was equilibrated in its own box."
        )
    return start._replace(box=box)


def _molecule(topology: app.Topology, system: openmm.System, start: Structure) -> Molecule:
    """A System's atoms and bonds as a Molecule, whose only terms so far are the springs of its bonds."""
    atoms = list(topology.atoms())
    if system.getNumParticles() != len(atoms) or len(atoms) < 2:
        raise InputError(
            f"the system has {system.getNumParticles()} particles for {len(atoms)} atoms; give a molecule of "
            "two atoms or more, and a structure that lists any virtual sites."
        )
    terms = read_terms(forces_of(system, openmm.HarmonicBondForce | openmm.HarmonicAngleForce))
    masses = np.array([system.getParticleMass(atom.index).value_in_unit(unit.dalton) for atom in atoms])
    fixed = [system.getConstraintParameters(index) for index in range(system.getNumConstraints())]
    constrained, carried = _pairs([row[:2] for row in fixed]), _carried(system)
    bonds = _bonds(topology, terms, constrained)
    bonds = bonds[~np.isin(bonds, carried[:, 0]).any(axis=1)]
    symbols = elements(atoms, masses, bonds)
    symbols[carried[:, 0]] = ""
    box = box_of(system.getDefaultPeriodicBoxVectors()) if start.box is None else start.box
    return Molecule(
        positions=start.positions,
        masses=masses,
        atom_names=np.array([atom.name for atom in atoms]),
        elements=symbols,
        residue_names=np.array([atom.residue.name for atom in atoms]),
        residue_ids=np.array([f"{atom.residue.id}{atom.residue.insertionCode}".strip() for atom in atoms]),
        residue_index=np.array([atom.residue.index for atom in atoms]),
        chain_ids=np.array([str(atom.residue.chain.id) for atom in atoms]),
        bonds=bonds,
        constrained=constrained,
        constrained_lengths=np.array([row[2].value_in_unit(unit.nanometer) for row in fixed]),
        terms={kind: table for kind, table in terms.items() if kind == "bonds"},
        box=box if is_periodic(system) else None,
        carried=carried if len(carried) else None,
    )


def _pairs(rows: Sequence[Sequence[int]]) -> np.ndarray:
    return np.array(rows, np.int32).reshape(-1, 2)


def _carried(system: openmm.System) -> np.ndarray:
    """Each virtual site and Drude particle, with the atom that carries it."""
    sites = filter(system.isVirtualSite, range(system.getNumParticles()))
    rows = [[site, system.getVirtualSite(site).getParticle(0)] for site in sites]
    for force in forces_of(system, openmm.DrudeForce):
        rows += [force.getParticleParameters(index)[:2] for index in range(force.getNumParticles())]
    return _pairs(rows)


def _bonds(topology: app.Topology, terms: dict[str, Terms], constrained: np.ndarray) -> np.ndarray:
    """The topology's bonds, and each spring or constraint that is a leg of an angle (so no Urey-Bradley term)."""
    bonds = {frozenset((first.index, second.index)) for first, second in topology.bonds()}
    pairs = constrained.tolist() + (terms["bonds"].atoms.tolist() if "bonds" in terms else [])
    angles = terms["angles"].atoms if "angles" in terms else np.zeros((0, 3), int)
    legs = {frozenset(leg) for leg in angles[:, :2].tolist() + angles[:, 1:].tolist()}
    bonds |= set(map(frozenset, pairs)) & legs
    return _pairs(sorted(sorted(bond) for bond in bonds))


def _require_serialised_order(path: Path, molecule: Molecule) -> None:
    """Refuse a structure whose hydrogens are not where a System's masses put them. A System has no names to match."""
    for atom in molecule.bonds[strained_bonds(molecule.positions, molecule)].ravel():
        if initial(molecule.atom_names[atom]) == "H" and molecule.elements[atom][0] != "H":
            raise InputError(
                f"{path}: atom {atom} is {molecule.atom_names[atom]}, but weighs {molecule.masses[atom]:.4g} amu in "
                "the System; list the atoms in the System's order."
            )


def _with_terms(molecule: Molecule, system: openmm.System, wanted: bool) -> Molecule:
    """Give the molecule all its force terms if it can have them, and otherwise the reason why it cannot."""
    has_fixed_atoms = (molecule.masses[molecule.elements != ""] == 0).any()
    restraints = forces_of(system, openmm.CustomExternalForce)
    molecule = replace(molecule, anchored=bool(restraints or has_fixed_atoms))
    try:
        if not wanted:
            raise BeyondJax("system.engine asks for it")
        if molecule.box is None:
            _require_plain(molecule, "the system")
            return replace(molecule, terms=checked_terms(system, molecule))
        from neus_jax.systems.files.bath import read_bath  # loads JAX

        bath, terms = read_bath(system, molecule)
        wet = replace(molecule, bath=bath, terms=terms)
        _require_plain(wet.solute(), "apart from its water, the system")
        return wet
    except BeyondJax as obstacle:
        return replace(molecule, beyond_jax=str(obstacle))


def _require_plain(molecule: Molecule, subject: str) -> None:
    from neus_jax.dynamics.constraints import is_solvable

    if (atoms := len(molecule.masses)) > MAX_ATOMS:
        raise BeyondJax(f"{subject} has {atoms:,} atoms, and all pairs of at most {MAX_ATOMS} are evaluated")
    for atom in np.flatnonzero(molecule.masses <= 0):
        residue = f"{molecule.residue_names[atom]} {molecule.residue_ids[atom]}"
        raise BeyondJax(f"atom {molecule.atom_names[atom]} of {residue} has no mass")
    if not is_solvable(molecule.constrained, molecule.masses, molecule.positions):
        raise BeyondJax("the constraints are tightly coupled, like those of rigid water or a rigid angle")
