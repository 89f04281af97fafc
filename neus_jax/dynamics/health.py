"""Whether each walker of a batch can still be trusted."""

import jax.numpy as jnp
from jaxtyping import Array, Int32

from neus_jax.dynamics.base import CONSTRAINTS_BROKEN, HEALTHY, NOT_FINITE, State
from neus_jax.dynamics.constraints import Constraints


def health(state: State, constraints: Constraints | None = None) -> Int32[Array, " lanes"]:
    finite = [jnp.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0) for array in state.values()]
    broken = False if constraints is None else constraints.broken(state["position"])
    if_finite = jnp.where(broken, CONSTRAINTS_BROKEN, HEALTHY)
    return jnp.where(jnp.stack(finite).all(axis=0), if_finite, NOT_FINITE).astype(jnp.int32)
