"""A driven jump chain on the three-hole potential, whose statistics linear algebra gives exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from neus_jax.dynamics.markov import Step
from neus_jax.dynamics.noise import threefry
from neus_jax.systems.models import three_hole

_MOVES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)], np.int32)
_CORNER, _SIDE = np.array([-2.0, -1.5]), 4.0
_ACCEPT_BITS = 30
"""Of one random word; the other two choose the move."""


def lattice_step(size: int = 31, beta: float = 3.0, drive: float = 0.5) -> Step:
    """Metropolis moves between `size` × `size` sites that span [−2, 2] × [−1.5, 2.5].

    A position is a site's two indices. A move to one of the four neighbours is accepted with probability
    min(1, exp(−β (ΔV − W))), where W is the work of the force `drive` × (0.5 − y, x), which turns anticlockwise.
    """
    thresholds = np.round(_acceptance(size, beta, drive) * 2**_ACCEPT_BITS).astype(np.uint32)

    def step(key: Array, site: Int[Array, "2"]) -> Int[Array, "2"]:
        bits = jnp.bitwise_xor(*threefry(jax.random.key_data(key), 0, 0))  # `jax.random.bits`, but it fuses
        move = (bits >> _ACCEPT_BITS).astype(jnp.int32)
        i, j = site.astype(jnp.int32)
        accepted = bits % 2**_ACCEPT_BITS < jnp.asarray(thresholds)[i, j, move]
        return site + accepted * jnp.asarray(_MOVES)[move]

    return step


def _acceptance(size: int, beta: float, drive: float) -> np.ndarray:
    """The probability that each move from each site is accepted: [size, size, 4]."""
    sites = np.moveaxis(np.indices((size, size)), 0, -1)[:, :, None]
    targets = sites + _MOVES
    here, there = (_CORNER + _SIDE / (size - 1) * indices for indices in (sites, targets))
    energy = jax.jit(jnp.vectorize(three_hole, signature="(2)->()"))
    energies = np.asarray(energy(np.concatenate([here, there], axis=2)), np.float64)
    dx, dy = np.moveaxis(there - here, -1, 0)
    work = drive * ((0.5 - here[..., 1]) * dx + here[..., 0] * dy)
    exponent = -beta * (energies[..., 1:] - energies[..., :1] - work)
    return np.exp(np.minimum(exponent, 0)) * ((targets >= 0) & (targets < size)).all(axis=-1)
