"""OpenMM's energies, forces and thermal structures, and the comparison with ours."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import openmm
from openmm import app, unit

import neus_jax
from neus_jax.dynamics.compiler import compiler_options
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.systems.files.starts import read_starts
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.forcefield.forces import molecule_mechanics

CONTACT = Path(neus_jax.__file__).parent / "examples/ion-pair-water/contact.pdb"


def own_energy(molecule):
    return energy(molecule.terms, molecule.positions)


def from_prmtop(path, **options):
    return app.AmberPrmtopFile(str(path)).createSystem(**options)


def read_start(path, molecule):
    (start,) = read_starts(path, molecule)
    return start


def context(system, positions, timestep=0.001):
    integrator = openmm.LangevinMiddleIntegrator(300, 10, timestep)
    integrator.setRandomNumberSeed(1)
    made = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    made.setPositions(positions)
    return made


def thermal_structures(system, positions, count=4, steps=100, timestep=0.001):
    running, structures = context(system, positions, timestep), []
    running.setVelocitiesToTemperature(300, 1)
    for _ in range(count):
        running.getIntegrator().step(steps)
        structures.append(running.getState(positions=True).getPositions(True).value_in_unit(unit.nanometer))
    return np.array(structures)


def kernel_forces(molecule, batch, width):
    """A frame of no steps is one half kick."""
    free = replace(molecule, constrained=np.zeros((0, 2), int), constrained_lengths=np.zeros(0))
    stepper = Stepper(free, molecule_mechanics(free), Scheme(True, 2.0, 1.0), width=width)
    keys = np.zeros((2, batch.shape[-1]), np.uint32)
    state = jax.jit(stepper.by_kernel(0.0, 0).advance)(keys, {"position": batch, "momentum": 0 * batch})
    return np.asarray(state["momentum"])


def assert_same_physics(molecule, system, structures, tolerance=1e-4, optimised=False, widths=()):
    """Energies to 1e-6, and float32 forces to `tolerance` of the largest. Optimising takes seconds.

    The kernel's forces are checked too, at each of `widths`.
    """
    structures = np.float32(structures)
    options = compiler_options() | ({} if optimised else {"xla_backend_optimization_level": 0})
    force = jax.jit(molecule_mechanics(molecule).force, compiler_options=options)
    batch, reference = np.moveaxis(structures, 0, -1), context(system, structures[0])
    found = [np.asarray(force(batch)), *(kernel_forces(molecule, batch, width) for width in widths)]
    for lane, positions in enumerate(structures.astype(float)):
        reference.setPositions(positions)
        state = reference.getState(energy=True, forces=True)
        expected = state.getForces(True).value_in_unit_system(unit.md_unit_system)
        for forces in found:
            np.testing.assert_allclose(forces[..., lane], expected, atol=tolerance * np.abs(expected).max())
        expected = state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        np.testing.assert_allclose(energy(molecule.terms, positions), expected, rtol=1e-6, atol=1e-4)


def assert_same_masses_and_constraints(molecule, system):
    masses = [system.getParticleMass(i).value_in_unit(unit.dalton) for i in range(system.getNumParticles())]
    np.testing.assert_allclose(molecule.masses, masses)
    rows = map(system.getConstraintParameters, range(system.getNumConstraints()))
    expected = sorted((*sorted(row[:2]), row[2].value_in_unit(unit.nanometer)) for row in rows)
    found = sorted(map(tuple, np.c_[np.sort(molecule.constrained), molecule.constrained_lengths]))
    np.testing.assert_allclose(found, expected)
