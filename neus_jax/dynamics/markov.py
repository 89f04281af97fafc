"""Dynamics from any Markov step that a user writes for one walker."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from neus_jax.dynamics.base import Dynamics, Keys, State, health
from neus_jax.dynamics.noise import threefry
from neus_jax.errors import InputError

Step = Callable[[Array, Array], Array]
"""A user's `step(key, position) -> position`, where `key` is a JAX random key."""


def markov(step: Step, *, steps_per_frame: int = 1, timestep: float = 1.0) -> Dynamics:
    """A Markov chain in which each `step` lasts `timestep`. Positions keep the start's type, even an integer one."""

    def one_walker(key_data: Array, position: Array) -> Array:
        moved = jnp.asarray(step(jax.random.wrap_key_data(key_data, impl="threefry2x32"), position))
        would_round = jnp.issubdtype(moved.dtype, jnp.floating) > jnp.issubdtype(position.dtype, jnp.floating)
        if moved.shape != position.shape or would_round:
            raise InputError(
                f"the Markov step was given a position of {position.dtype}{list(position.shape)} and returned "
                f"{moved.dtype}{list(moved.shape)}; return the same, or write the start with decimal points."
            )
        return moved.astype(position.dtype)

    def advance(keys: Keys, state: State) -> State:
        def one_step(index: Array, position: Array) -> Array:
            step_keys = jnp.stack(threefry(keys, 0, index))
            return jax.vmap(one_walker, in_axes=-1, out_axes=-1)(step_keys, position)

        return {"position": jax.lax.fori_loop(0, steps_per_frame, one_step, state["position"])}

    return Dynamics(
        start=lambda keys, position: {"position": jnp.asarray(position)},
        advance=advance,
        health=health,
        steps_per_frame=steps_per_frame,
        frame_time=timestep * steps_per_frame,
    )
