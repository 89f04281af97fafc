"""The OpenMM engine's workers on any platform, against OpenMM's Reference platform.

A *case* is a system with a wall and a bias on one CV. Each case has a Context of its own, because a GPU platform moves
molecules into the box unless some force ties them together, and so one CV's force could hide a fault of another's.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.facts import Setup
from neus_jax.engine.openmm.bias import with_bias
from neus_jax.engine.openmm.pool import Pool
from neus_jax.engine.openmm.system import simulation_of
from neus_jax.engine.openmm.worker import Worker
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.regions.walls import Wall
from neus_jax.systems.box import nearest_image
from neus_jax.systems.contexts import forces_of, place
from oracles import dimer, water
from oracles.peptide import write_peptide

TOLERANCE = 1e-3
"""The largest relative error that passes. Single precision gives up to a fifth of this."""
STEPS = 260
"""A GPU platform sorts its atoms and moves molecules into the box every 250 steps."""
_WALL_GROUP = 20
_BOXES = {"vacuum": None, "cube": 2.4 * np.eye(3), "slanted": [[2.6, 0, 0], [0, 2.6, 0], [0.5, 0.6, 2.4]]}
"""The slant is mild, because Reference misses pairs within the cutoff in a small dodecahedron."""
SETTINGS = (*_BOXES, "membrane")
_FIRST, _SECOND = "index 0 to 21", "index 22 to 43"
_CVS = {
    "distance_within": {"distance": [1, 18]},
    "distance_between": {"distance": [8, 30]},
    "distance_of_centres": {"distance": [_FIRST, _SECOND]},
    "distance_from_both": {"distance": [[8, 30], 1]},
    "angle_within": {"angle": [1, 8, 18]},
    "angle_of_centres": {"angle": [[1, 4], [8, 10], _SECOND]},
    "dihedral_within": {"dihedral": [4, 6, 8, 14]},
    "dihedral_of_centres": {"dihedral": [1, [8, 10], [30, 32], 40]},
    "rmsd_within": {"rmsd": _FIRST},
    "rmsd_of_both": {"rmsd": "index 0 to 43"},
    "gyration_within": {"gyration": _FIRST},
    "gyration_of_both": {"gyration": "index 0 to 43"},
    "contacts": {"contacts": [[1, 8], [10, 18, 30, 32]], "cutoff": "5 Å"},
    "contacts_steep": {"contacts": [[1], [0, 4, 18, 40]], "cutoff": "1.05 Å", "power": 48},
    "coordination": {"coordination": [[5, 15], _SECOND], "cutoff": "5 Å"},
    "native_contacts": {"native_contacts": [_FIRST, _SECOND], "cutoff": "6 Å"},
}
_ANY_IMAGE = ("distance_between", "distance_of_centres", "angle_of_centres", "contacts", "coordination")
"""In these cases the second molecule starts in another image of the box."""


class Comparison(NamedTuple):
    """`forces` and `energies` are the largest errors of the "whole" system, of its "wall" and of its "bias".

    An error of forces is the RMS of the difference over the RMS of Reference's. An error of energy is relative too, but
    is taken against kT where the energy is less than that.
    """

    platform: str
    devices: list[str]
    workers: int
    fallbacks: list[str]
    forces: dict[str, float]
    energies: dict[str, float]
    steps_per_second: float

    @property
    def passed(self) -> bool:
        return all(error < TOLERANCE for error in (*self.forces.values(), *self.energies.values()))


def check_platform(folder: Path) -> dict:
    """Try the platform that a run would choose, on ions in water with a wall and a bias on their distance."""
    folder.mkdir(parents=True, exist_ok=True)
    structure = water.write_box(folder / "ions.pdb", "tip3p", (1.8, 1.8, 1.8), "ions", relaxed=True)
    system = {"structure": str(structure), "forcefield": water.forcefield("tip3p")}
    setup = _setup(system, {"d": {"distance": [0, 1]}})
    found = compare(setup, "d", setup.system.molecule.start, seconds=1.0)
    return found._asdict() | {"force_error": float(np.max([*found.forces.values()])), "passed": found.passed}


def compare_cvs(folder: Path, setting: str, platform: str) -> Iterator[tuple[str, Comparison]]:
    """Each kind of CV in one of the `SETTINGS`. In a box, its faces cut the molecules."""
    system, cvs = _membrane() if setting == "membrane" else _dipeptides(folder, _BOXES[setting])
    setup = _setup(system | {"platform": platform}, cvs)
    molecule = setup.system.molecule
    solute, second = molecule.layout.solute, np.flatnonzero(molecule.layout.piece == 1)
    for name in cvs:
        position = molecule.start.copy()
        atoms = position[: len(solute)]
        atoms[solute] += np.random.default_rng(0).normal(0, 0.004, atoms[solute].shape)
        if name == "native_contacts":  # contacts exert a force only while they break
            atoms[second, 0] += 0.3
        if molecule.box is not None:
            atoms -= atoms[solute].mean(axis=0)
            atoms[second] += (name in _ANY_IMAGE) * (molecule.box[2] - molecule.box[0])
        yield name, compare(setup, name, position)


def compare(setup: Setup, name: str, position: np.ndarray, seconds: float = 0.1) -> Comparison:
    """Compare every worker with Reference at `position`, and again after `STEPS` steps under the wall and the bias."""
    simulation, table = _case(setup, name)
    parts = {"whole": -1, "wall": {_WALL_GROUP}, "bias": {simulation.bias.group}}

    def seen():
        found = {}
        for part, groups in parts.items():
            found[part] = yield "energy_and_forces", groups
        return (yield ("state",))["position"], found

    def sampled():
        yield "thermalize", position, 1
        before = yield from seen()
        yield "advance", False
        return before, (yield from seen())

    def timed():
        return (yield "speed", position, seconds)

    with Pool(simulation, position, [0]) as pool:
        pool.set_bias(table)
        samples = [sample for pair in pool.run(sampled() for _ in range(len(pool))) for sample in pair]
        speed, workers = sum(pool.run(timed() for _ in range(len(pool)))), len(pool)

    reference, kT = Worker(), setup.system.conditions.kT
    reference.open(simulation, "Reference", 0, 1)
    reference.set_bias(table)
    forces, energies = ({part: [] for part in parts} for _ in range(2))
    for reached, found in samples:
        place(reference._context, reached)
        for part, (energy, force) in found.items():
            exact_energy, exact = reference.energy_and_forces(parts[part])
            forces[part].append(np.linalg.norm(force - exact) / np.linalg.norm(exact))
            energies[part].append(abs(energy - exact_energy) / max(abs(exact_energy), kT))
    worst = ({part: float(np.max(each)) for part, each in errors.items()} for errors in (forces, energies))
    devices = [str(device) for device in dict.fromkeys(pool.devices) if device.name]
    return Comparison(pool.platform, devices, workers, pool.failures, *worst, speed)


def dimer_among_solvent(platform: str) -> dict:
    """The config of `oracles.dimer` among free atoms, which leave its rates as they are."""
    config = dimer.config(bystanders=20)
    _add_cutoff(config["system"]["topology"])
    config["system"]["platform"] = platform
    return config


def _dipeptides(folder: Path, box) -> tuple[dict, dict]:
    """The `[system]` and `[cvs]` of two alanine dipeptides that touch. A box has a few waters too."""
    file = app.PDBFile(str(write_peptide(folder / "dipeptide.pdb", 1)))
    atoms = file.getPositions(True)._value - file.getPositions(True)._value.mean(axis=0)
    axes = np.linalg.svd(atoms)[2][::-1]
    atoms = atoms @ (axes * np.linalg.det(axes)).T  # a rotation that turns its thinnest direction to x
    model = app.Modeller(app.Topology(), [])
    for x in (-0.25, 0.25):
        model.add(file.topology, [openmm.Vec3(*row) for row in atoms + np.array([x, 0, 0])] * unit.nanometer)
    system = {"structure": model, "forcefield": water.forcefield("tip3p")}
    if box is None:
        return system, _CVS | {"position": {"position": 3 * 30}}
    model.topology.setPeriodicBoxVectors([openmm.Vec3(*row) for row in box])
    model.addSolvent(app.ForceField(*system["forcefield"]))
    x, waters = np.array(model.positions._value), list(model.topology.residues())[6:]
    oxygens = x[[next(each.atoms()).index for each in waters]]
    room = np.linalg.norm(nearest_image(oxygens[:, None] - x[:44], np.array(box)), axis=-1).min(axis=1)
    model.delete([each for each, own in zip(waters, room, strict=True) if each.index % 8 or own < 0.6])
    return system | {"nonbonded": "pme", "cutoff": "0.8 nm"}, _CVS


def _membrane() -> tuple[dict, dict]:
    """The `[system]` and `[cvs]` of a sheet of beads that spans the box, and of an ion above it."""
    topology, system = app.Topology(), openmm.System()
    chain = topology.addChain()
    for name in ["P"] * 25 + ["NA"]:
        topology.addAtom(name, app.element.sodium, topology.addResidue(name, chain))
        system.addParticle(23)
    system.setDefaultPeriodicBoxVectors(*np.diag([1.25, 1.25, 4]))
    _add_cutoff(system)
    places = np.array([*((0.25 * i, 0.25 * j, 0) for i, j in np.ndindex(5, 5)), (0.3, 0.9, 3)])
    return {"structure": (topology, places), "topology": system}, {"height": {"distance": ["name P", 25]}}


def _add_cutoff(system: openmm.System) -> None:
    """Add a cutoff with next to no force, so that a GPU platform sorts the atoms and moves them into the box."""
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.5)
    for _ in range(system.getNumParticles()):
        force.addParticle(0, 0.001, 1e-9)
    system.addForce(force)


def _setup(system: dict, cvs: dict) -> Setup:
    first = next(iter(cvs))
    config = {
        "system": system | {"engine": "openmm"},
        "dynamics": {"temperature": "300 K", "timestep": "0.5 fs", "friction": "5 / ps"},
        "cvs": cvs,
        "basins": {"A": {"range": {first: [0, 0.3]}}, "B": {"range": {first: [0.5, 0.6]}}},
        "strata": {first: "auto"},
        "sampling": {"method": "guided"},
        "stop": {"steps": 1},
    }
    return assemble(load_config(config)).setup


def _case(setup: Setup, name: str):
    """The simulation and the table of its bias. The wall and the mesh are so wide that both always exert a force."""
    axis, value = setup.cvs[name].cv.axis, float(setup.start_values[name][0])
    scale = 90.0 if axis.period else max(abs(value), 0.3)
    wall = Wall(axis, (value + scale, value + 1.1 * scale), 10 / scale**2)
    simulation = simulation_of(setup._replace(walls={name: wall}))
    system = openmm.XmlSerializer.deserialize(simulation.system)
    system.getForce(system.getNumForces() - 1).setForceGroup(_WALL_GROUP)
    for force in forces_of(system, openmm.NonbondedForce):
        force.setPMEParameters(3.3, 24, 24, 24)  # left to themselves, the platforms choose different meshes
    simulation = replace(simulation, system=openmm.XmlSerializer.serialize(system), steps_per_frame=STEPS)
    edges = np.linspace(-180, 180, 9) if axis.period else value + scale * np.linspace(-2.1, 2.4, 9)
    meshes = Meshes((Mesh(Grid((axis,), (edges,))),))
    return with_bias(simulation, setup, meshes), np.random.default_rng(0).uniform(0.5, 1.5, 8).cumsum()
