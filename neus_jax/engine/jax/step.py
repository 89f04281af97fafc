"""The JAX engine's dynamics: the jax-md step with any walls, and the kernel where a trial shows that to be better."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from neus_jax.dynamics.base import Dynamics
from neus_jax.dynamics.cv_forces import cv_force
from neus_jax.dynamics.integrators import brownian, langevin
from neus_jax.dynamics.markov import markov
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.engine.facts import Setup
from neus_jax.engine.hosts import on_any_host
from neus_jax.engine.jax.lanes import bias_force
from neus_jax.errors import InputError
from neus_jax.kernel.frame import Scheme
from neus_jax.kernel.step import Stepper
from neus_jax.kernel.trial import Push, try_kernel
from neus_jax.regions.cell import FixedCell
from neus_jax.regions.cvs import CVs
from neus_jax.regions.mesh import Meshes
from neus_jax.regions.walls import Wall
from neus_jax.storage.info import Step

KERNEL, JAX_MD = "the kernel", "jax-md"
_SLOWER_THAN_OPENMM = 1000
"""On a CPU, the jax-md step is slower than OpenMM for a box of more atoms than this."""


def general_dynamics(setup: Setup) -> Dynamics:
    inertial, kT, timestep, friction, steps = setup.system.conditions[:5]
    if setup.system.step is not None:
        return markov(setup.system.step, steps_per_frame=steps, timestep=timestep)
    for wall in setup.walls.values():
        _check_timestep(setup, wall)
    scheme = langevin if inertial else brownian
    return scheme(walled(setup), kT=kT, timestep=timestep, friction=friction, steps_per_frame=steps)


def chosen_step(
    setup: Setup, dynamics: Dynamics, bias: Meshes | None, kept: Step | None
) -> tuple[Dynamics, Step | None]:
    """Choose between the kernel and jax-md. A run that has begun keeps its step, unless the kernel fails here."""
    system, asked = setup.system, setup.options.get("dynamics.kernel")
    kT, steps = system.conditions.kT, system.conditions.steps_per_frame
    if system.molecule is None:  # a model has no choice
        return dynamics, None
    if kept and kept.name != KERNEL:
        return dynamics, Step(JAX_MD, kept.reason)
    if asked is False:
        return dynamics, Step(JAX_MD, "as dynamics.kernel is false")
    if system.energy is not None:
        return _declined(dynamics, asked, "it has no code for system.energy")
    platform = kernel_platform()
    if system.molecule.bath and platform != "cpu" and not asked:
        return dynamics, Step(JAX_MD, "as the kernel would give a whole box to each of a GPU's threads")
    stepper = stepper_of(setup, platform)
    start = next(iter(system.starts.values()))
    fault, speedup = try_kernel(stepper, kT, start, None, setup.walkers // jax.device_count())
    if fault is None and (bias or setup.walls):
        fault = try_kernel(stepper, kT, start, _push(setup, bias)).fault
    faulty, slower = on_any_host([fault is not None, speedup <= 1])
    if faulty:
        if system.molecule.bath and platform == "cpu" and len(start) > _SLOWER_THAN_OPENMM and not asked:
            setup.warn(
                f"The kernel cannot be used, as {fault}. Without it, a box of this size runs faster with "
                'system.engine = "openmm".'
            )
        return _declined(dynamics, asked, fault or "it failed in another process")
    if slower and not (kept or asked):
        return dynamics, Step(JAX_MD, "as the kernel is no faster here")
    return stepper.by_kernel(kT, steps), kept or Step(KERNEL, f"{speedup:.1f} × as fast as the jax-md step")


def kernel_platform() -> str:
    device = jax.local_devices()[0]  # JAX calls both NVIDIA's and AMD's devices "gpu"
    return "cuda" if "cuda" in device.client.platform_version.lower() else device.platform


def stepper_of(setup: Setup, platform: str) -> Stepper:
    inertial, _, timestep, friction = setup.system.conditions[:4]
    assert setup.system.molecule is not None
    return Stepper(setup.system.molecule, walled(setup), Scheme(inertial, timestep, friction), platform)


def _declined(dynamics: Dynamics, asked: bool | None, fault: str) -> tuple[Dynamics, Step]:
    if asked:
        raise InputError(f"dynamics.kernel: the kernel cannot be used, as {fault}; remove the key.")
    return dynamics, Step(JAX_MD, f"not the kernel, as {fault}")


def walled(setup: Setup) -> Mechanics:
    """The system's mechanics with the force of its walls."""
    free = setup.system.mechanics
    assert free is not None
    return free.with_force(partial(_wall_force, setup, setup.walls)) if setup.walls else free


def _wall_force(setup: Setup, walls: Mapping[str, Wall], position: Any) -> Any:
    def energy(values: Any) -> Any:
        return sum(wall.energy(values[:, column]) for column, wall in enumerate(walls.values()))

    return cv_force(CVs([setup.cvs[name].cv for name in walls]), energy, position)


def _push(setup: Setup, bias: Meshes | None) -> Push:
    """The forces that may be idle at the start: a rough bias, and each wall moved so that the start is 2 kT into it."""
    kT, moved = setup.system.conditions.kT, {}
    for name, wall in setup.walls.items():
        at, depth = float(setup.start_values[name][0]), 2 * (kT / wall.stiffness) ** 0.5
        moved[name] = wall._replace(limits=(at + depth, at + 2 * depth))

    def force(position: Any, table: Any) -> Any:
        cvs = CVs([each.cv for each in setup.cvs.values()])
        total = bias_force(cvs, kT, bias, table, position) if bias else 0
        return total + _wall_force(setup, moved, position) if moved else total

    return Push(force, np.random.default_rng(0).random(bias.size if bias else 1, np.float32))


def _check_timestep(setup: Setup, wall: Wall) -> None:
    """Warn if a wall is too stiff at the starts. Both integrators diverge at a timestep of twice its own time."""
    name, batch, mechanics = wall.axis.name, setup.system.batch, setup.system.mechanics
    cv, (inertial, _, timestep, friction, *_) = CVs([setup.cvs[name].cv]), setup.system.conditions
    assert mechanics is not None
    try:
        gradient = np.asarray(jax.jit(lambda at: cv.force(lambda values: values[:, 0], at))(batch))
    except (ValueError, TypeError, NotImplementedError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"walls.{name}: JAX cannot differentiate {name} ({cause}); use another CV."
        ) from error
    if isinstance(mechanics.box, FixedCell):
        gradient = np.asarray(mechanics.box.real_force(jax.numpy.asarray(gradient)))
    masses = mechanics.masses(jax.numpy.asarray(batch))
    squares = (gradient**2 / masses).reshape(-1, batch.shape[-1]).sum(axis=0)
    if setup.cvs[name].kind == "function" and not squares.any():
        setup.warn(f"walls.{name}: {name} has no gradient at any start, and a wall cannot act on a flat CV.")
    rate = float(np.nan_to_num(squares).max()) * wall.stiffness
    # Above 1, a Langevin step spans more than a radian, and a Brownian variance is a third too large.
    excess = rate * timestep**2 if inertial else rate * timestep / friction / 0.5
    if excess > 1 and math.isfinite(excess):
        setup.warn(
            f"walls.{name}.stiffness: {wall.stiffness:.3g} is too stiff for dynamics.timestep; use at most "
            f"{wall.stiffness / excess:.2g}, or a shorter step."
        )
