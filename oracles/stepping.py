"""The package's own steps, outside any method: their forces, and plain trajectories."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.problem import build_problem
from neus_jax.config.load import load_config
from neus_jax.config.snapshot import load_stored
from neus_jax.engine.base import Problem
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.forcefield.forces import molecule_mechanics


def box_forces(
    structure: Path, width: int | None = None, **keys: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A box's positions as they are read, and the forces there by the jax-md step and by the kernel."""
    molecule = read_molecule(structure, **keys)
    assert molecule.bath is not None, molecule.beyond_jax
    mechanics, batch = molecule_mechanics(molecule), np.float32(molecule.start[..., None])
    # A frame of no steps is one half kick. With no constraint left, the momentum then is the force.
    free = replace(molecule, constrained=np.zeros((0, 2), int), constrained_lengths=np.zeros(0))
    advance = Stepper(free, mechanics, Scheme(True, 2.0, 1.0), width=width).by_kernel(0.0, 0).advance
    kicked = jax.jit(advance)(np.zeros((2, 1), np.uint32), {"position": batch, "momentum": 0 * batch})
    forces = jax.jit(mechanics.force)(batch), kicked["momentum"]
    return molecule.positions, *(np.asarray(each)[:-3, :, 0] for each in forces)


def problem_of(config: Any, overrides: dict[str, Any] | None = None) -> Problem:
    return build_problem(load_config(config, overrides))


def problem_of_run(run: Path) -> Problem:
    return build_problem(load_stored(run), run)


def plain_frames(problem: Problem, positions: np.ndarray, seed: int) -> Iterator[tuple[dict, np.ndarray]]:
    """Endless frames of unbiased walkers: their states, with the lane axis last, and the name of any basin of each."""
    random, dynamics = np.random.default_rng(seed), problem.dynamics

    def keys() -> np.ndarray:
        return random.integers(2**32, size=(2, len(positions)), dtype=np.uint32)

    advance = jax.jit(dynamics.advance)
    label = jax.jit(lambda state: problem.basins.label(problem.cvs.evaluate(state)))
    state = jax.jit(dynamics.start)(keys(), np.moveaxis(positions, 0, -1))
    while True:
        state = advance(keys(), state)
        yield jax.device_get(state), np.array(["", *problem.basins.names])[np.asarray(label(state))]
