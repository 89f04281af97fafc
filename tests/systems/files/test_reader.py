"""Every format against OpenMM's own reading of the same files, and what is refused."""

import re
from dataclasses import asdict

import numpy as np
import openmm
import pytest
from openmm import app, unit

from neus_jax.engine.engines import chosen_engine
from neus_jax.errors import InputError, RunError
from neus_jax.systems.files import reader
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.molecule import Molecule
from oracles.peptide import FORCEFIELD
from tests.systems.oracle import (
    assert_same_masses_and_constraints,
    assert_same_physics,
    from_prmtop,
    own_energy,
    thermal_structures,
)
from tests.systems.writers import serialised

HEAVY = {"constraints": app.HBonds, "hydrogenMass": 3 * unit.amu}


def from_pdb(folder, *files, **options):
    return app.ForceField(*files).createSystem(app.PDBFile(str(folder / "ala.pdb")).topology, **options)


def from_top(folder, rule, **options):
    return app.GromacsTopFile(str(folder / "ala.top"), includeDir=str(folder / rule)).createSystem(**options)


def from_psf(folder, **options):
    parameters = app.CharmmParameterSet(str(folder / "ala.prm"))
    return app.CharmmPsfFile(str(folder / "ala.psf")).createSystem(parameters, **options)


def salty(folder):
    solvent = {"implicitSolvent": app.OBC2, "implicitSolventKappa": 1 / unit.nanometer}
    return from_prmtop(folder / "ala.prmtop", soluteDielectric=2.0, **solvent, **HEAVY)


FORMATS = {
    "pdb, AMBER ff19SB with CMAP, OBC1": lambda f: (
        read_molecule(f / "ala.pdb", forcefield=["amber19/protein.ff19SB.xml", "implicit/obc1.xml"]),
        from_pdb(f, "amber19/protein.ff19SB.xml", "implicit/obc1.xml", constraints=app.HBonds),
    ),
    "prmtop": lambda f: (
        read_molecule(f / "ala.crd", topology=f / "ala.prmtop", constraints="all-bonds"),
        from_prmtop(f / "ala.prmtop", constraints=app.AllBonds),
    ),
    "prmtop, OBC2, heavy hydrogens": lambda f: (
        read_molecule(f / "ala.rst7", topology=f / "ala.prmtop", implicit_solvent="obc2", hydrogen_mass=3),
        from_prmtop(f / "ala.prmtop", implicitSolvent=app.OBC2, **HEAVY),
    ),
    "top, heavy hydrogens": lambda f: (
        read_molecule(f / "ala.gro", topology=f / "ala.top", include_dir=f / "rule2", hydrogen_mass=3),
        from_top(f, "rule2", **HEAVY),
    ),
    "top, geometric mixing": lambda f: (
        read_molecule(f / "ala.gro", topology=f / "ala.top", include_dir=f / "rule3", constraints="none"),
        from_top(f, "rule3"),
    ),
    "psf, HCT": lambda f: (
        read_molecule(
            f / "charmm.crd", topology=f / "ala.psf", parameters=[f / "ala.prm"], implicit_solvent="hct"
        ),
        from_psf(f, constraints=app.HBonds, implicitSolvent=app.HCT, gbsaModel="ACE"),
    ),
    "serialised, OBC2 with salt, no atom names": lambda f: (
        read_molecule(f / "ala.crd", topology=serialised(f / "system.xml", salty(f))),
        salty(f),
    ),
}


@pytest.mark.filterwarnings("ignore:Non-optimal GB parameters")  # from the reference
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_matches_openmm(inputs, name):
    molecule, system = FORMATS[name](inputs)
    assert_same_masses_and_constraints(molecule, system)
    assert_same_physics(molecule, system, thermal_structures(system, molecule.positions))
    assert len(molecule.bonds) == 21 and (molecule.elements == "H").sum() == 12


def test_a_saved_molecule_loads_the_same_and_a_damaged_one_is_detected(inputs, tmp_path):
    molecule = read_molecule(inputs / "ala.crd", topology=inputs / "ala.prmtop")
    molecule.save(path := tmp_path / "molecule.npz")
    loaded = Molecule.load(path)
    np.testing.assert_equal(asdict(loaded), asdict(molecule))
    assert [residue.name for residue in loaded.topology().residues()] == ["ACE", "ALA", "NME"]
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(RunError, match="damaged"):
        Molecule.load(path)


def test_gromacs_includes_are_found_through_gmxlib_or_asked_for(inputs, monkeypatch):
    with pytest.raises(InputError, match=r"made-up\.ff/forcefield\.itp.*system\.include_dir"):
        read_molecule(inputs / "ala.gro", topology=inputs / "ala.top")
    monkeypatch.setenv("GMXLIB", f"{inputs / 'nowhere'}:{inputs / 'rule2'}")
    assert len(read_molecule(inputs / "ala.gro", topology=inputs / "ala.top").masses) == 22


@pytest.mark.parametrize("name", ["ala.prmtop", "ala.top", "ala.psf", "system.xml"])
def test_a_topology_saved_on_windows_reads_the_same_and_a_cut_one_is_refused(inputs, tmp_path, name):
    serialised(inputs / "system.xml", from_prmtop(inputs / "ala.prmtop"))
    text, path = (inputs / name).read_text(encoding="utf-8"), tmp_path / name.upper()

    def read(topology):
        extra = {"parameters": [inputs / "ala.prm"] * (name == "ala.psf"), "include_dir": inputs / "rule2"}
        return own_energy(read_molecule(inputs / "ala.pdb", topology=topology, **extra))

    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert read(path) == read(inputs / name)
    for share in (0, 0.3, 0.6, 0.9):
        path.write_text(text[: int(share * len(text))], encoding="utf-8")
        with pytest.raises(InputError):
            read(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [("topol.tpr", r"run input, which is not read; give the \.top"), ("a.bin", "not a known kind")],
)
def test_a_binary_topology_is_refused_for_what_it_is(inputs, tmp_path, name, message):
    (tmp_path / name).write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=message):
        read_molecule(inputs / "ala.pdb", topology=tmp_path / name)


def unknown_function(system):
    force = openmm.CustomBondForce("erf(r)")
    force.addBond(0, 5)
    system.addForce(force)


def lookalike(system):
    force = openmm.CustomTorsionForce(
        "k*min(dtheta, 2*pi-dtheta)^2; dtheta=abs(2*theta-theta0); pi=3.14159265"
    )
    force.addPerTorsionParameter("k")
    force.addPerTorsionParameter("theta0")
    force.addTorsion(0, 1, 2, 3, [10, 0])
    system.addForce(force)


def method(name):
    def change(system):
        (force,) = [force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)]
        force.setNonbondedMethod(getattr(force, name))

    return change


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (unknown_function, r"CustomBondForce with the energy 'erf\(r\)'"),
        (lookalike, "CustomTorsionForce of an unknown form"),
        (method("PME"), "box has no water"),
        (method("CutoffNonPeriodic"), "NonbondedForce with a cutoff"),
        (lambda system: system.addForce(openmm.AndersenThermostat(300, 1)), "AndersenThermostat"),
        (lambda system: system.setParticleMass(3, 0), "atom O of ACE 1 has no mass"),
    ],
)
def test_what_jax_cannot_evaluate_goes_to_openmm_or_is_refused_by_name(inputs, tmp_path, change, reason):
    system = from_prmtop(inputs / "ala.prmtop")
    change(system)
    molecule = read_molecule(inputs / "ala.pdb", topology=serialised(tmp_path / "system.xml", system))
    assert re.search(reason, molecule.beyond_jax)
    with pytest.raises(InputError, match=f"system.engine.*{reason}"):
        chosen_engine("jax", molecule)


def test_a_system_that_openmm_refuses_gets_a_message(inputs, tmp_path):
    system, without_radii = from_prmtop(inputs / "ala.prmtop"), openmm.GBSAOBCForce()
    for _ in range(system.getNumParticles()):
        without_radii.addParticle(0, 0, 0)
    system.addForce(without_radii)
    with pytest.raises(InputError, match=r"OpenMM cannot evaluate.*radius must be positive"):
        read_molecule(inputs / "ala.pdb", topology=serialised(tmp_path / "system.xml", system))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forcefield": [FORCEFIELD, "implicit/obc2.xml"], "implicit_solvent": "obc2"}, "already"),
        ({"forcefield": ["no-such.xml"]}, r"system\.forcefield.*no-such\.xml"),
        ({"forcefield": ["tip3p.xml"]}, "does not fit"),
        ({"forcefield": [FORCEFIELD], "hydrogen_mass": 6}, r"system\.hydrogen_mass"),
    ],
)
def test_bad_options_are_refused_by_key(inputs, options, message):
    with pytest.raises(InputError, match=message):
        read_molecule(inputs / "ala.pdb", **options)


def test_too_many_atoms_go_to_openmm(inputs, monkeypatch):
    monkeypatch.setattr(reader, "MAX_ATOMS", 20)
    assert "22 atoms" in read_molecule(inputs / "ala.crd", topology=inputs / "ala.prmtop").beyond_jax
