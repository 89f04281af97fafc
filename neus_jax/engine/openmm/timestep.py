"""How far the step of OpenMM's `BrownianIntegrator` may shift the rates of a method that adds a bias."""

from collections.abc import Sequence

import numpy as np

from neus_jax.engine.base import StepEffect
from neus_jax.engine.facts import Setup
from neus_jax.engine.openmm.system import simulation_of
from neus_jax.regions.cvs import CVs
from neus_jax.systems.contexts import deserialized, energies_and_forces


def brownian_effect(setup: Setup, names: Sequence[str]) -> StepEffect:
    """The weights get no correction, so the error is half the stiffness, as in `engine.jax.timestep`.

    The *stiffness* is the energy's greatest curvature along these CVs at a start, times the mobility of one step.
    """
    system, conditions = setup.system, setup.system.conditions
    assert system.molecule is not None
    masses, moves, positions = system.molecule.masses[:, None], [], []
    mobility = conditions.timestep / conditions.friction / np.where(masses > 0, masses, np.inf)
    for name in names:
        slopes = np.array(CVs([setup.cvs[name].cv]).force(lambda cvs: cvs[:, 0], system.batch), float)
        for start, slope in zip(
            system.given.values(), np.moveaxis(slopes[: len(masses)], -1, 0), strict=True
        ):
            moves.append(mobility * slope * np.sqrt(conditions.kT / (np.sum(mobility * slope**2) or np.inf)))
            move = np.pad(moves[-1], [(0, len(start) - len(masses)), (0, 0)])
            positions += [start + move, start - move]
    forces = np.array(
        [x for _, x in energies_and_forces(deserialized(simulation_of(setup).system), positions)]
    )
    stiffness = np.abs(np.sum(moves * (forces[1::2] - forces[::2]), axis=(1, 2))) / (2 * conditions.kT)
    return StepEffect(float(stiffness.max()) / 2)
