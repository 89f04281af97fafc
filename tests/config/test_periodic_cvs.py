"""CVs of a molecule in a slanted box against MDTraj's, and OpenMM's walls and bias against JAX's gradients."""

import jax
import mdtraj
import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app

from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.openmm import bias
from neus_jax.engine.openmm.walls import wall_force
from neus_jax.engine.openmm.worker import Worker
from neus_jax.errors import InputError
from neus_jax.regions.cvs import Cell, CVs, distance
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.regions.walls import Wall
from neus_jax.systems.box import made_whole
from neus_jax.systems.contexts import energies_and_forces, place
from oracles.peptide import FORCEFIELD, write_peptide

BOX = np.array([[3.0, 0, 0], [0, 3, 0], [1.5, 1.5, 2.12]])
CVS = {
    "apart": {"distance": ["chainid 0", "chainid 1"]},
    "ends": {"distance": [1, 98]},
    "bend": {"angle": [[0, 1, 4], 50, "chainid 1 and name CA"]},
    "twist": {"dihedral": [4, 6, [8, 9], 110]},
    "both": {"rmsd": "name CA"},
    "size": {"gyration": "all"},
    "touch": {"contacts": ["chainid 0 and name CA", "name CB"], "cutoff": "7 Å"},
    "native": {"native_contacts": "heavy"},
}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A helix, and a dipeptide that touches it."""
    folder = tmp_path_factory.mktemp("pair")
    helix, other = (app.PDBFile(str(write_peptide(folder / f"{n}.pdb", n))) for n in (9, 1))
    model, x = app.Modeller(helix.topology, helix.positions), helix.getPositions(True)._value
    y = other.getPositions(True)._value
    model.add(
        other.topology,
        [openmm.Vec3(*row) for row in y - y[y[:, 0].argmin()] + x[x[:, 0].argmax()] + [0.2, 0, 0]]
        * openmm.unit.nanometer,
    )
    list(model.topology.chains())[1].id = "B"
    model.topology.setPeriodicBoxVectors(BOX.tolist())
    return {
        "system": {"structure": model, "forcefield": [FORCEFIELD], "nonbonded": "cutoff"},
        "dynamics": {"temperature": "300 K", "timestep": "2 fs", "friction": "1 / ps"},
        "cvs": CVS | {"own": {"function": lambda x, *, box: x[-1, 0] - x[0, 0] + box[2, 2]}},
        "basins": {"A": {"range": {"both": [0, 0.1]}}, "B": {"range": {"both": [0.5, 9]}}},
        "strata": {"both": "auto"},
        "stop": {"steps": 1},
    }


@pytest.fixture(scope="module")
def built(config):
    return assemble(load_config(config))


@pytest.fixture(scope="module")
def shaken(built):
    position = built.setup.system.molecule.start.copy()
    position[:-3] += np.random.default_rng(0).normal(0, 0.08, position[:-3].shape)
    return position


@pytest.fixture(scope="module")
def measure(built):
    evaluate = jax.jit(built.problem.cvs.evaluate)
    return lambda position: np.asarray(evaluate({"position": np.float32(position)[..., None]}))[0]


def test_centres_of_mass_and_native_contacts_match_mdtraj(built, shaken, measure):
    molecule, values = built.setup.system.molecule, dict(zip(built.setup.cvs, measure(shaken), strict=True))
    frames = mdtraj.Trajectory(
        [molecule.positions, shaken[:-3]], mdtraj.Topology.from_openmm(molecule.topology())
    )
    centers = [mdtraj.compute_center_of_mass(frames, f"chainid {n}")[1] for n in (0, 1)]
    assert values["apart"] == pytest.approx(np.linalg.norm(np.subtract(*centers)), abs=1e-4)
    assert values["ends"] == pytest.approx(np.linalg.norm(shaken[1] - shaken[98])) and values["ends"] > 1.06
    assert values["own"] == pytest.approx(shaken[-4, 0] - shaken[0, 0] + 2.12)
    heavy = [atom for atom in frames.topology.atoms if atom.element.symbol != "H"]
    pairs = [
        (a.index, b.index)
        for a in heavy
        for b in heavy
        if b.residue.index - a.residue.index > 3 or b.residue.chain.index > a.residue.chain.index
    ]
    native, now = mdtraj.compute_distances(frames, pairs)
    expected = np.mean(1 / (1 + np.exp(50 * (now - 1.8 * native)[native < 0.45])))
    assert values["native"] == pytest.approx(expected, abs=1e-5) and expected < 0.999


@given(st.lists(st.integers(-3, 3), min_size=6, max_size=6))
def test_no_cv_changes_when_molecules_move_to_other_images(built, shaken, measure, cells):
    layout, moved = built.setup.system.molecule.layout, shaken.copy()
    moved[:-3] += (np.reshape(cells, (2, 3)) @ BOX)[layout.piece]
    np.testing.assert_allclose(measure(moved)[:-1], measure(shaken)[:-1], rtol=1e-4)
    np.testing.assert_allclose(layout.arranged(moved), layout.arranged(shaken), atol=1e-9)


@given(st.integers(0, 2**32))
def test_molecules_that_the_box_has_split_anywhere_are_made_whole(built, seed):
    molecule = built.setup.system.molecule
    cells = np.random.default_rng(seed).integers(-2, 3, molecule.positions.shape)
    cells[[0, 102]] = 0
    np.testing.assert_allclose(
        made_whole(molecule.positions + cells @ BOX, BOX, molecule.links), molecule.positions, atol=1e-9
    )


def test_a_distance_is_to_the_nearest_image_even_in_the_corners_of_the_box():
    points = np.random.default_rng(0).uniform(-4, 4, (500, 2, 3))
    batch = np.moveaxis(np.concatenate([points, np.tile(BOX, (500, 1, 1))], axis=1), 0, -1)
    found = CVs([distance("d", [0, 1], box=Cell(np.arange(2)))]).evaluate(
        {"position": jax.numpy.float32(batch)}
    )
    images = np.array(list(np.ndindex(13, 13, 13))) - 6
    expected = np.linalg.norm(np.diff(points, axis=1) + images @ BOX, axis=-1).min(axis=1)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("name", CVS)
def test_a_wall_in_openmm_has_the_energy_and_slope_of_the_wall_in_jax(built, shaken, measure, name):
    column, cv = list(CVS).index(name), built.setup.cvs[name]
    value, system = float(measure(shaken)[column]), openmm.System()
    wall = Wall(cv.cv.axis, (value + 2, value + 50), 3.0)
    for mass in built.setup.system.molecule.masses:
        system.addParticle(mass)
    system.addForce(wall_force(cv, wall, built.setup.system, built.problem.start_values[:, column]))
    ((energy, forces),) = energies_and_forces(system, [shaken])
    step = np.pad(2e-3 * forces / np.abs(forces).max(), [(0, 3), (0, 0)])
    before, after = (wall.energy(np.float64(measure(shaken + sign * step)[column])) for sign in (-1, 1))
    assert energy == pytest.approx(6.0, rel=1e-3)
    if cv.pairs is not None:  # the wall must leave a barostat free to move each molecule by itself
        context = openmm.Context(
            system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
        )
        piece = built.setup.system.molecule.layout.piece
        assert not any(np.ptp(piece[list(atoms)]) for atoms in context.getMolecules())
    assert before - after == pytest.approx(2 * np.sum(forces * step[:-3]), rel=0.02)


def test_a_bias_in_openmm_has_the_energy_and_force_of_its_spline(built, shaken, measure, monkeypatch):
    """The terms have one to three CVs. Some values lie in a mesh's outer cells, and that of `ends` lies off it."""
    monkeypatch.setattr(bias, "_MOST_VARIABLES", 6)  # so that the terms need two forces
    values, axes = (
        dict(zip(CVS, measure(shaken).tolist(), strict=False)),
        {x.name: x for x in built.problem.cvs.axes},
    )

    def mesh(**places):
        edges = [
            np.linspace(-180, 180, 4)
            if axes[name].period
            else values[name] * (1 + (np.arange(6) - place) / 7)
            for name, place in places.items()
        ]
        return Mesh(Grid(tuple(axes[name] for name in places), tuple(edges)))

    meshes = Meshes(
        (
            mesh(twist=0, apart=0.3, bend=4.8),
            mesh(both=2.2, ends=5.5),
            mesh(size=1.7),
            mesh(touch=3.4, twist=0),
            mesh(native=2.6),
        )
    )
    table = np.random.default_rng(0).normal(0, 3, meshes.size).astype(np.float32)
    cvs, kT = CVs([built.setup.cvs[axis.name].cv for axis in meshes.axes]), built.setup.system.conditions.kT
    push = jax.jit(lambda at: cvs.force(lambda each: kT * meshes.spline(jax.numpy.array(table), each), at))
    expected = np.asarray(push(np.float32(shaken)[..., None]))[:-3, :, 0]

    simulation, worker = bias.with_bias(built.problem.dynamics, built.setup, meshes), Worker()
    assert len(simulation.bias.entries) == 2
    worker.open(simulation, "Reference", 0, 1)
    place(worker._context, shaken)
    worker.set_bias(table)
    state = worker._context.getState(energy=True, forces=True, groups={simulation.bias.group})
    energy = kT * meshes.spline(table, np.array([[values[axis.name] for axis in meshes.axes]]))
    assert state.getPotentialEnergy()._value == pytest.approx(energy[0], abs=1e-3)
    np.testing.assert_allclose(
        state.getForces(asNumpy=True)._value, expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max()
    )


def test_a_bare_name_of_several_atoms_is_not_taken_for_a_group(config):
    with pytest.raises(InputError, match=r'matches 10 atoms.*write \["CA"\]'):
        assemble(load_config(config, {"cvs.apart.distance": ["CA", 0]}))
