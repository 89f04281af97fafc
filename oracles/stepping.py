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
from neus_jax.dynamics.compiler import compiler_options
from neus_jax.engine.base import Problem
from neus_jax.engine.jax.step import kernel_platform
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.forcefield.forces import molecule_mechanics
from neus_jax.systems.molecule import Molecule


def kernel_forces(
    molecule: Molecule, batch: np.ndarray, width: int | None = None, platform: str = "cpu"
) -> np.ndarray:
    """A frame of no steps is one half kick. With no constraint left, the momentum then is the force."""
    free = replace(molecule, constrained=np.zeros((0, 2), int), constrained_lengths=np.zeros(0))
    stepper = Stepper(free, molecule_mechanics(molecule), Scheme(True, 2.0, 1.0), platform, width)
    keys, state = np.zeros((2, batch.shape[-1]), np.uint32), {"position": batch, "momentum": 0 * batch}
    return np.asarray(jax.jit(stepper.by_kernel(0.0, 0).advance)(keys, state)["momentum"])


def step_forces(structure: Path, width: int | None = None, **keys: Any) -> list[np.ndarray]:
    """A system's positions as they are read, and the forces there by the jax-md step and by the kernel.

    Both run on JAX's own device. On a GPU a box has no kernel.
    """
    molecule, platform = read_molecule(structure, **keys), kernel_platform()
    assert not molecule.beyond_jax, molecule.beyond_jax
    batch = np.float32(molecule.start[..., None])
    forces = [jax.jit(molecule_mechanics(molecule).force, compiler_options=compiler_options())(batch)]
    forces += (
        [kernel_forces(molecule, batch, width, platform)] if platform == "cpu" or not molecule.bath else []
    )
    return [molecule.positions, *(np.asarray(each)[: len(molecule.positions), :, 0] for each in forces)]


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
