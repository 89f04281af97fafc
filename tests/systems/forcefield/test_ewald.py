"""Boxes of water in JAX: forces against converged PME, the step's invariants, and which boxes are taken."""

from functools import cache
from itertools import islice

import jax
import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from scipy.spatial.transform import Rotation

from neus_jax.dynamics.water import RigidWaters, triangle
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.kernel.trial import Push, try_kernel
from neus_jax.systems.box import nearest_image
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.forcefield.ewald import Ewald
from neus_jax.systems.forcefield.forces import molecule_mechanics
from neus_jax.systems.molecule import COULOMB, Molecule
from oracles import water
from oracles.stepping import step_forces

CUTOFF, KT = 0.7, 2.494
TIP3P = (0.09572, 0.09572, 0.15139), (15.999, 1.008, 1.008)
IONS = ("tip4pew", (1.5, 1.6, 1.8), "ions")


@pytest.fixture(scope="module")
def ions(tmp_path_factory):
    return water.write_box(tmp_path_factory.mktemp("box") / "ions.pdb", *IONS, relaxed=True)


def read(structure, model=IONS[0], **keys):
    return read_molecule(structure, forcefield=water.forcefield(model), **{"cutoff": CUTOFF} | keys)


def assert_converged(structure, system, width=None, **keys):
    positions, *found = step_forces(structure, width, **keys)
    true = water.converged_forces(system, positions)
    for forces in found:
        assert np.linalg.norm(forces - true) < 1e-3 * np.linalg.norm(true)


def test_forces_on_ions_in_four_site_water_are_those_of_pme_in_a_gpus_program(ions):
    files = water.forcefield(IONS[0])
    system = water.system_of(app.PDBFile(str(ions)).topology, files, CUTOFF)
    assert_converged(ions, system, 1, forcefield=files, cutoff=CUTOFF)


def test_forces_on_a_peptide_with_tabulated_pairs_and_hydrogens_that_repel_are_those_of_pme(tmp_path):
    """As in CHARMM, Lennard-Jones comes from a table in a force of its own, and acts on all sites of the water."""
    structure = water.write_box(tmp_path / "box.pdb", "tip3p", (1.6,) * 3, "peptide", relaxed=True)
    topology = app.PDBFile(str(structure)).topology
    system = water.system_of(topology, water.forcefield("tip3p"), CUTOFF)
    (plain,) = (each for each in system.getForces() if isinstance(each, openmm.NonbondedForce))
    table = openmm.CustomNonbondedForce("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6")
    table.addTabulatedFunction("acoef", openmm.Discrete2DFunction(2, 2, [1e-10, 3e-9, 3e-9, 0]))
    table.addTabulatedFunction("bcoef", openmm.Discrete2DFunction(2, 2, [1e-4, 5e-4, 5e-4, 2e-3]))
    table.addPerParticleParameter("type")
    table.setNonbondedMethod(table.CutoffPeriodic)
    table.setCutoffDistance(CUTOFF)
    for atom in topology.atoms():
        table.addParticle([atom.element != app.element.hydrogen])
    for index in range(plain.getNumExceptions()):
        table.addExclusion(*plain.getExceptionParameters(index)[:2])
    system.addForce(table)
    (saved := tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    assert_converged(structure, system, topology=saved)

    table.setEnergyFunction("acoef(type1, type2)/r^12 - bcoef(type1, type2)/r^6; type1 = 0")
    saved.write_text(openmm.XmlSerializer.serialize(system))
    assert "CustomNonbondedForce" in read_molecule(structure, topology=saved).beyond_jax


def test_the_split_gives_the_madelung_energy_of_rock_salt():
    ewald, cells = Ewald(np.full(3, 2.0)), np.indices((4, 4, 4)).reshape(3, -1).T
    points, charges = cells / 2 + 0.13, (-1.0) ** cells.sum(axis=1)
    angles = np.pi * ewald.multiples(0)[:, None, None] * points
    waves = np.where(
        (np.arange(len(angles)) % 2 == 0)[:, None, None] & (angles != 0), np.sin(angles), np.cos(angles)
    )
    smooth = np.sum(ewald.influence() * np.einsum("n,an,bn,cn->abc", charges, *waves.transpose(2, 0, 1)) ** 2)

    def clouds(r):
        """Their potential is 1 / r at the reach, and its slope is −r × `smooth`."""
        inner = np.linspace(r, ewald.reach, 2001)
        return 1 / ewald.reach + np.trapezoid(inner * ewald.smooth(inner**2), inner, axis=0)

    r = np.linalg.norm(nearest_image(points[1:] - points[0], 2 * np.eye(3)), axis=1)
    screened = np.sum((1 / r - clouds(r)) * charges[1:] * (r < ewald.reach))
    madelung = -(2 * smooth / COULOMB / len(points) + screened - clouds(0.0)) * 0.5
    assert madelung == pytest.approx(1.747565, rel=1e-3)


@cache
def rigid(lengths, masses):
    waters = RigidWaters(np.array(lengths), np.array(masses))
    return jax.jit(waters.tangent), jax.jit(waters.displacement)


@given(st.integers(0, 2**32 - 1), st.sampled_from([TIP3P, ((0.1, 0.09, 0.163), (16.0, 1.0, 3.0))]))
def test_rigid_water_regains_its_shape_and_keeps_its_momentum(seed, model):
    random, (lengths, masses), (tangent, displacement) = (
        np.random.default_rng(seed),
        np.array(model),
        rigid(*model),
    )
    inverse = 1 / masses[:, None, None]
    before = np.float32(Rotation.random(rng=random).apply(triangle(lengths))[..., None])
    thermal = np.float32(random.normal(size=before.shape) * np.sqrt(KT / inverse))
    momentum = np.asarray(tangent(before, thermal))

    def sides(rows):
        return (rows[[0, 0, 1]] - rows[[1, 2, 2]])[..., 0]

    np.testing.assert_allclose(np.vecdot(sides(before), sides(momentum * inverse)), 0, atol=1e-5)
    np.testing.assert_allclose(momentum.sum(axis=0), thermal.sum(axis=0), atol=1e-4)
    after = np.float32(before + 0.004 * momentum * inverse)
    moved = np.asarray(displacement(before, after))
    np.testing.assert_allclose(np.linalg.norm(sides(after + moved), axis=1), lengths, rtol=1e-5)
    np.testing.assert_allclose(masses @ moved[..., 0], 0, atol=1e-6)


def test_frames_end_as_the_layout_arranges_them_with_sites_in_place(ions):
    molecule = Molecule.from_bytes(read(ions).to_bytes())
    stepper, keys = (
        Stepper(molecule, molecule_mechanics(molecule), Scheme(True, 0.004, 1.0)),
        np.ones((2, 1), np.uint32),
    )
    shifted = molecule.start.copy()
    shifted[:-3] += (
        np.random.default_rng(0).integers(-2, 3, (len(shifted), 3))[molecule.layout.piece] @ molecule.box
    )
    dynamics = stepper.by_kernel(KT, 20)
    state = jax.jit(lambda start: dynamics.advance(keys, dynamics.start(keys, start)))(shifted[..., None])
    position = np.asarray(state["position"][..., 0], float)
    assert dynamics.health(state) == 0
    np.testing.assert_allclose(molecule.layout.arranged(position), position, atol=1e-5)
    context = water.context_of(
        openmm.XmlSerializer.deserialize(molecule.system), position[:-3], 0.001, 1, "Reference"
    )
    context.applyConstraints(1e-8)
    np.testing.assert_allclose(
        context.getState(positions=True).getPositions(True)._value, position[:-3], atol=1e-5
    )


@pytest.mark.parametrize(
    "scheme", [Scheme(True, 0.002, 1.0), pytest.param(Scheme(False, 1e-5, 1.0), marks=pytest.mark.long)]
)
def test_the_kernel_follows_the_jax_md_step_under_a_force_on_a_site(ions, scheme):
    molecule = read(ions)
    pull = np.zeros((len(molecule.start), 3, 1), np.float32)
    pull[np.flatnonzero(molecule.masses == 0)[3], 0] = 1e4
    push = Push(lambda position, _: pull * (1 + position), np.zeros(1, np.float32))
    stepper = Stepper(molecule, molecule_mechanics(molecule), scheme)
    assert try_kernel(stepper, KT, np.float32(molecule.start), push).fault is None


@pytest.mark.long
def test_the_liquid_has_openmms_temperature_energy_and_structure(tmp_path):
    structure = water.write_box(tmp_path / "water.pdb", "tip3p", (1.55,) * 3, relaxed=True)
    liquid, molecule = water.Liquid(structure, water.forcefield("tip3p"), CUTOFF), read(structure, "tip3p")
    dynamics = Stepper(molecule, molecule_mechanics(molecule), Scheme(True, 0.004, 1.0)).by_kernel(KT, 100)
    keys, advance = (
        np.random.default_rng(0).integers(2**32, size=(61, 2, 8), dtype=np.uint32),
        jax.jit(dynamics.advance),
    )
    states = [dynamics.start(keys[0], np.repeat(molecule.start[..., None], 8, axis=-1))]
    for key in keys[1:]:
        states.append(advance(key, states[-1]))
    frames = [(np.asarray(x["position"][:-3]), np.asarray(x["momentum"][:-3])) for x in states[20:]]
    ours = water.mean_and_error(
        [liquid.measure(x[..., n], p[..., n]) for n in range(8) for x, p in frames], 16
    )
    theirs = water.mean_and_error(list(islice(liquid.by_openmm(0.004, 100, 1), 20, 260)), 16)
    assert (np.abs(ours[0] - theirs[0]) < 4 * np.hypot(ours[1], theirs[1])).all()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"box": [1.5, 1.6, 1.8, 90, 90, 80]}, "not rectangular"),
        ({"box": [1.5, 1.6, 12]}, "long or flat"),
        ({"nonbonded": "cutoff"}, "Ewald sum"),
        ({"switch": 0.5}, "switched"),
    ],
)
def test_other_boxes_are_left_to_openmm_with_the_reason(ions, keys, reason):
    molecule = read(ions, **keys)
    assert reason in molecule.beyond_jax and molecule.bath is None
