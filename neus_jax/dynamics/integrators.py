"""Langevin and Brownian dynamics of a batch, built from jax-md's steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neus_jax.dynamics.base import Dynamics, Keys, State
from neus_jax.dynamics.compiler import cpu_options
from neus_jax.dynamics.health import health
from neus_jax.dynamics.jaxmd import simulate, space
from neus_jax.dynamics.mechanics import Batch, Mechanics
from neus_jax.dynamics.noise import batch_key

_START_STREAM = 2**32 - 1
"""Apart from every step's stream, so that `start` and `advance` may be given the same keys."""


def langevin(
    mechanics: Mechanics, *, kT: float, timestep: float, friction: float, steps_per_frame: int
) -> Dynamics:
    """Langevin dynamics by the BAOAB splitting. `friction` is a rate."""

    def start(keys: Keys, position: Batch) -> State:
        position = _place(mechanics, position)
        noise = jax.random.normal(batch_key(keys, _START_STREAM), position.shape, jnp.float32)
        return {"position": position, "momentum": jnp.sqrt(kT * mechanics.masses(position)) * noise}

    def advance(keys: Keys, state: State) -> State:
        _, step = simulate.nvt_langevin(mechanics.force, _shift(mechanics), timestep, kT, friction)
        mass = mechanics.masses(state["position"])

        def one_step(index: Array, carry: tuple[Batch, Batch, Batch]) -> tuple[Batch, Batch, Batch]:
            moved = step(simulate.NVTLangevinState(*carry, mass, batch_key(keys, index)))
            return moved.position, moved.momentum, moved.force

        first = state["position"], state["momentum"], mechanics.force(state["position"])
        position, momentum, _ = jax.lax.fori_loop(0, steps_per_frame, one_step, first)
        return {"position": position, "momentum": momentum}

    return _dynamics(mechanics, start, advance, timestep, steps_per_frame)


def brownian(
    mechanics: Mechanics, *, kT: float, timestep: float, friction: float, steps_per_frame: int
) -> Dynamics:
    """Overdamped dynamics by the Euler–Maruyama step, with mobility 1 / (mass × friction)."""

    def start(keys: Keys, position: Batch) -> State:
        return {"position": _place(mechanics, position)}

    def advance(keys: Keys, state: State) -> State:
        _, step = simulate.brownian(mechanics.force, _shift(mechanics), timestep, kT, friction)
        mass = mechanics.masses(state["position"])

        def one_step(index: Array, position: Batch) -> Batch:
            return step(simulate.BrownianState(position, mass, batch_key(keys, index))).position

        return {"position": jax.lax.fori_loop(0, steps_per_frame, one_step, state["position"])}

    return _dynamics(mechanics, start, advance, timestep, steps_per_frame)


def _shift(mechanics: Mechanics) -> Callable[[Batch, Batch], Batch]:
    if mechanics.box is None:
        return space.free()[1]
    return space.periodic(np.asarray(mechanics.box, np.float32)[..., None])[1]


def _place(mechanics: Mechanics, position: Batch) -> Batch:
    position = jnp.asarray(position, jnp.float32)
    return _shift(mechanics)(position, jnp.zeros_like(position))


def _dynamics(
    mechanics: Mechanics,
    start: Callable[[Keys, Batch], State],
    advance: Callable[[Keys, State], State],
    timestep: float,
    steps_per_frame: int,
) -> Dynamics:
    return Dynamics(
        start=start,
        advance=advance,
        health=health,
        steps_per_frame=steps_per_frame,
        frame_time=timestep * steps_per_frame,
        cpu_lanes=mechanics.cpu_lanes,
        cpu_compiler_options=cpu_options(),
    )
