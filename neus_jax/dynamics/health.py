"""Whether each walker of a batch can still be trusted."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from neus_jax.dynamics.base import HEALTHY, NOT_FINITE, State


def health(state: State) -> Int32[Array, " lanes"]:
    finite = [jnp.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0) for array in state.values()]
    return jnp.where(jnp.stack(finite).all(axis=0), HEALTHY, NOT_FINITE).astype(jnp.int32)
