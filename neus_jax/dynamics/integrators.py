"""Langevin and Brownian dynamics of a batch, built from jax-md's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from neus_jax.dynamics.base import LIST_OVERFLOWED, Dynamics, Keys, State, health
from neus_jax.dynamics.constraints import settled
from neus_jax.dynamics.jaxmd import simulate
from neus_jax.dynamics.mechanics import Mechanics, Memory, Positions, shifted
from neus_jax.dynamics.noise import batch_key
from neus_jax.dynamics.rows import materialize

_START_STREAM = 2**32 - 1
"""The random stream of initial momenta. No step uses it, so `start` and `advance` may be given the same keys."""


def langevin(
    mechanics: Mechanics, *, kT: float, timestep: float, friction: float, steps_per_frame: int
) -> Dynamics:
    """Langevin dynamics by the BAOAB splitting. `friction` is a rate.

    The half kicks (B) of neighbouring steps are merged, and constraints are applied as in the LF-middle scheme
    of Zhang et al. (2019): to the momenta after the kick, and to the positions after both drifts (A).
    """
    constraints, shift = mechanics.constraints, _shift(mechanics)

    def start(keys: Keys, position: Positions) -> State:
        position = _place(mechanics, position)
        noise = jax.random.normal(batch_key(keys, _START_STREAM), position.shape, jnp.float32)
        momentum = mechanics.held(jnp.sqrt(kT * mechanics.masses(position)) * noise)
        if constraints is not None:
            momentum = constraints.tangent(position, momentum)
        return {"position": position, "momentum": momentum}

    def kick(state: Any, duration: Array) -> Any:
        state = simulate.momentum_step(state, duration)
        if constraints is not None:
            state = state.set(momentum=constraints.tangent(state.position, materialize(state.momentum)))
        return state.set(momentum=materialize(state.momentum))

    def drift(state: Any, moving: Array) -> Any:
        before, half = state.position, jnp.where(moving, timestep / 2, 0)
        state = simulate.position_step(state, shift, half)
        heated = simulate.stochastic_step(state, timestep, kT, friction).momentum
        state = state.set(momentum=materialize(jnp.where(moving, heated, state.momentum)))
        state = simulate.position_step(state, shift, half)
        if constraints is None:
            return state
        after = materialize(state.position)
        moved = materialize(constraints.displacement(before, after))
        return state.set(position=after + moved, momentum=state.momentum + moved * (state.mass / timestep))

    def advance(keys: Keys, state: State) -> State:
        mass = mechanics.masses(state["position"])

        # One extra pass applies only the closing half kick, so that the force is compiled just once.
        def one_pass(index: Array, carry: Any) -> tuple[Positions, Positions, Memory | None]:
            (position, momentum, memory), moving = carry, index < steps_per_frame
            force, memory = mechanics.forces(position, memory)
            state = simulate.NVTLangevinState(position, momentum, force, mass, batch_key(keys, index))
            state = drift(kick(state, jnp.where(moving & (index > 0), timestep, timestep / 2)), moving)
            return state.position, mechanics.held(state.momentum), memory

        first = state["position"], state["momentum"], mechanics.memory(state["position"])
        position, momentum, memory = jax.lax.fori_loop(0, steps_per_frame + 1, one_pass, first)
        return {"position": _finished(mechanics, position, memory), "momentum": momentum}

    settings = {"kT": kT, "timestep": timestep, "friction": friction, "steps_per_frame": steps_per_frame}
    return _dynamics(langevin, mechanics, start, advance, **settings)


def brownian(
    mechanics: Mechanics, *, kT: float, timestep: float, friction: float, steps_per_frame: int
) -> Dynamics:
    """Overdamped dynamics by the Euler–Maruyama step, with mobility 1 / (mass × friction)."""

    def start(keys: Keys, position: Positions) -> State:
        return {"position": _place(mechanics, position)}

    def shift(before: Positions, move: Positions) -> Positions:
        after = _shift(mechanics)(before, move)
        if mechanics.constraints is None:
            return after
        after = materialize(after)
        return after + mechanics.constraints.displacement(before, after, thorough=True)

    def advance(keys: Keys, state: State) -> State:
        mass = mechanics.masses(state["position"])

        def one_step(index: Array, carry: Any) -> tuple[Positions, Memory | None]:
            force, memory = mechanics.forces(*carry)
            _, step = simulate.brownian(lambda _: materialize(force), shift, timestep, kT, friction)
            return step(simulate.BrownianState(carry[0], mass, batch_key(keys, index))).position, memory

        first = state["position"], mechanics.memory(state["position"])
        return {"position": _finished(mechanics, *jax.lax.fori_loop(0, steps_per_frame, one_step, first))}

    settings = {"kT": kT, "timestep": timestep, "friction": friction, "steps_per_frame": steps_per_frame}
    return _dynamics(brownian, mechanics, start, advance, **settings)


def _shift(mechanics: Mechanics) -> Callable[[Positions, Positions], Positions]:
    """The function that moves positions, except for those that are frozen."""
    return lambda position, move: mechanics.held(shifted(mechanics.box, position, move), position)


def _finished(mechanics: Mechanics, position: Positions, memory: Memory | None) -> Positions:
    """The position at the end of a frame. A lane that lost pairs is set to +∞ throughout, which tells `_health`."""
    position = mechanics.arranged(position)
    return position if memory is None else jnp.where(memory.lost, jnp.inf, position)


def _health(mechanics: Mechanics, state: State) -> Array:
    constraints, position = mechanics.constraints, state["position"]
    status = health(state) if constraints is None else health(state, constraints.broken)
    if mechanics.listed is None:
        return status
    return jnp.where(jnp.isposinf(position).reshape(-1, len(status)).all(axis=0), LIST_OVERFLOWED, status)


def _place(mechanics: Mechanics, position: Positions) -> Positions:
    position = mechanics.centered(jnp.asarray(position, jnp.float32))
    if mechanics.constraints is not None:
        position = settled(mechanics.constraints, position)
    if mechanics.images is not None:
        position = mechanics.arranged(position)
    return shifted(mechanics.box, position, jnp.zeros_like(position))


def _dynamics(
    integrator: Callable[..., Dynamics],
    mechanics: Mechanics,
    start: Callable[[Keys, Positions], State],
    advance: Callable[[Keys, State], State],
    **settings: Any,
) -> Dynamics:
    """Bundle `start` and `advance`. `integrator` and its `settings` make the dynamics again when a force is added."""

    def with_force(extra: Callable[[Positions], Positions]) -> Dynamics:
        return integrator(mechanics.with_force(extra), **settings)

    return Dynamics(
        start=start,
        advance=advance,
        health=partial(_health, mechanics),
        steps_per_frame=settings["steps_per_frame"],
        frame_time=settings["timestep"] * settings["steps_per_frame"],
        cpu_lanes=mechanics.cpu_lanes,
        inertial=integrator is langevin,
        friction=settings["friction"],
        kT=settings["kT"] if mechanics.conservative else None,
        with_force=with_force if mechanics.conservative else None,
    )
