"""Constrained dynamics of the dipeptide, by the kernel and by the jax-md step."""

from functools import cache

import jax
import numpy as np
import pytest
from openmm import app, unit

from neus_jax.dynamics.compiler import compiler_options
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.numerics.constants import BOLTZMANN
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.forcefield.forces import molecule_mechanics
from oracles.peptide import FORCEFIELD
from tests.dynamics.batches import assert_mean, frames
from tests.systems.oracle import thermal_structures

KT = 300 * BOLTZMANN
CASES = {
    "1 fs": (0.001, "h-bonds", None),
    "2 fs": (0.002, "all-bonds", None),
    "4 fs": (0.004, "h-bonds", 3.0),
}


both_steps = pytest.mark.parametrize("step", [Stepper.by_kernel, Stepper.by_jax_md], ids=["kernel", "jax-md"])


@cache
def simulated(inputs, case, step):
    timestep, constraints, hydrogen_mass = CASES[case]
    molecule = read_molecule(
        inputs / "ala.pdb", forcefield=[FORCEFIELD], constraints=constraints, hydrogen_mass=hydrogen_mass
    )
    dynamics = step(Stepper(molecule, molecule_mechanics(molecule), Scheme(True, timestep, 10)), KT, 100)
    return molecule, frames(dynamics, molecule.positions, 64, 50)


def bond_vectors(molecule, vectors):
    return vectors[:, molecule.constrained[:, 0]] - vectors[:, molecule.constrained[:, 1]]


def assert_lengths_hold(molecule, positions):
    lengths = np.linalg.norm(bond_vectors(molecule, positions), axis=2)
    assert np.abs(lengths / molecule.constrained_lengths[:, None] - 1).max() < 2e-5


@pytest.mark.parametrize("case", CASES)
@both_steps
def test_bonds_keep_their_lengths_and_have_no_velocity_along_them(inputs, case, step):
    molecule, run = simulated(inputs, case, step)
    assert_lengths_hold(molecule, run["position"])
    velocity = bond_vectors(molecule, run["momentum"] / molecule.masses[:, None, None])
    directions = bond_vectors(molecule, run["position"]) / molecule.constrained_lengths[:, None, None]
    along = np.sum(velocity * directions, axis=2)
    assert along.std() < 1e-3 * velocity.std()


@both_steps
def test_the_temperature_is_the_thermostats(inputs, step):
    """BAOAB's momenta at whole steps lack the variance of a half kick, which is added back."""
    molecule, run = simulated(inputs, "1 fs", step)
    mechanics = molecule_mechanics(molecule)
    half_kick = jax.jit(
        lambda x: mechanics.constraints.tangent(x, 0.0005 * mechanics.force(x)),
        compiler_options=compiler_options(),
    )
    squares = run["momentum"][15:] ** 2 + np.array([half_kick(x) for x in run["position"][15:]]) ** 2
    assert_mean(np.sum(squares / molecule.masses[:, None, None], axis=(1, 2)) / (66 - 12), KT)


@both_steps
def test_the_mean_energy_with_heavy_hydrogens_at_4_fs_is_openmms(inputs, step):
    molecule, run = simulated(inputs, "4 fs", step)
    topology = app.PDBFile(str(inputs / "ala.pdb")).topology
    system = app.ForceField(FORCEFIELD).createSystem(
        topology, constraints=app.HBonds, hydrogenMass=3 * unit.amu, removeCMMotion=False
    )
    structures = thermal_structures(system, molecule.positions, count=420, steps=50, timestep=0.004)[20:]
    blocks = np.reshape([energy(molecule.terms, x) for x in structures], (20, -1)).mean(axis=1)
    ours = [
        [energy(molecule.terms, x[..., lane].astype(float)) for lane in range(64)]
        for x in run["position"][10::3]
    ]
    assert_mean(ours, blocks.mean(), blocks.std(ddof=1) / np.sqrt(len(blocks)))


@both_steps
def test_copies_of_one_stored_state_diverge_under_brownian_steps_that_keep_the_bonds(inputs, step):
    molecule = read_molecule(inputs / "ala.pdb", forcefield=[FORCEFIELD])
    dynamics = step(Stepper(molecule, molecule_mechanics(molecule), Scheme(False, 1e-4, 50)), KT, 100)
    positions = frames(dynamics, molecule.positions, 32, 3)["position"]
    assert_lengths_hold(molecule, positions)
    assert positions[0].std(axis=-1).min() > 1e-3
