"""The second and third central moments of the atoms' coordination numbers, which tell the cluster's shapes apart."""

import jax.numpy as jnp
from jax import Array


def _deviations(position: Array) -> Array:
    squared = jnp.sum((position[:, None] - position) ** 2, axis=-1)
    neighbours = jnp.sum(1 / (1 + (squared / 1.5**2) ** 4), axis=1)
    return neighbours - neighbours.mean()


def mu2(position: Array) -> Array:
    return jnp.mean(_deviations(position) ** 2)


def mu3(position: Array) -> Array:
    return jnp.mean(_deviations(position) ** 3)
