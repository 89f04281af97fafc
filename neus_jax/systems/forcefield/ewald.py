"""Coulomb and Lennard-Jones forces in a rectangular box, by an Ewald sum that is dense and has no mesh.

Each charge is screened by an opposite cloud that ends at the distance `reach`, so the screened force is exactly zero
beyond it. The clouds' own force is a sum over waves. Ewald's cloud is a Gaussian; ours is the polynomial in r² that has
the least field in the waves that are left out. For the same error it needs half the waves, and its force in real space
is a short polynomial and not an approximation to one.
"""

from functools import cache, reduce
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neus_jax.dynamics.rows import Sparse, Vectors, add_up, column, materialize, pick
from neus_jax.systems.bath import Bath
from neus_jax.systems.molecule import COULOMB

_DEGREE, _BANDWIDTH = 4, 11.0
"""The degree of the cloud in r², and the largest wave number times the reach. They set the error of the forces."""
_MARGIN = 0.1
"""nm. The reach falls so far short of half the box, so that one image of a water serves for all its atoms."""
_BLOCK = 16
"""The JAX step adds the forces from so many particles at a time."""


def _transforms(wave_numbers: np.ndarray) -> np.ndarray:
    """[waves, powers]: the Fourier transform of each cloud within r = 1 whose field is r²ʲ × r."""
    nodes, weights = np.polynomial.legendre.leggauss(256)
    r, powers = (nodes + 1) / 2, 2 * np.arange(_DEGREE + 1)
    return (
        np.sinc(np.outer(wave_numbers, r) / np.pi) * weights / 2 @ ((powers + 3) * r[:, None] ** (powers + 2))
    )


@cache
def _cloud() -> np.ndarray:
    """The weights of those clouds that give a charge of 1 and the least squared field beyond the bandwidth."""
    neglected = _transforms(np.linspace(_BANDWIDTH, 20 * _BANDWIDTH, 4000))
    weights = np.linalg.solve(neglected.T @ neglected, np.ones(_DEGREE + 1))
    return weights / weights.sum()


class Ewald:
    """The split of Coulomb's law for a box with these `edges`."""

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.reach = edges, float(edges.min() / 2 - _MARGIN)
        self.harmonics: list[int] = (_BANDWIDTH / self.reach * edges / (2 * np.pi)).astype(int).tolist()
        """The most wavelengths along each edge."""

    def smooth(self, squared: Any, factor: float = 1.0) -> Any:
        """The clouds' `f_over_r` for unit charges within the reach, where Coulomb's is 1 / r³, times a `factor`."""
        coefficients = factor * _cloud() / self.reach ** (3 + 2 * np.arange(_DEGREE + 1))
        return reduce(lambda total, coefficient: total * squared + coefficient, coefficients[::-1].tolist())

    def multiples(self, axis: int) -> np.ndarray:
        """The number of wavelengths in each function of an axis. They are 1, cos θ, sin θ, cos 2θ, sin 2θ and so on."""
        return (np.arange(2 * self.harmonics[axis] + 1) + 1) // 2

    def influence(self) -> np.ndarray:
        """For each product of a function of x, of y and of z: its energy over its squared sum over the charges.

        Only in a rectangular box do the eight waves (±k, ±l, ±m) have one length, and so combine into such products.
        """
        counts = np.array(list(product(*map(self.multiples, range(3)))))
        lengths = 2 * np.pi * np.linalg.norm(counts / self.edges, axis=1)
        kept = (lengths > 0) & (lengths * self.reach <= _BANDWIDTH)
        influence = np.zeros(len(counts))
        influence[kept] = _transforms(lengths[kept] * self.reach) @ _cloud() / lengths[kept] ** 2
        influence *= 2 * np.pi * COULOMB / self.edges.prod() * 2 ** np.count_nonzero(counts, axis=1)
        return influence.reshape([2 * each + 1 for each in self.harmonics])


class PeriodicForces:
    """The nonbonded forces on particles in the order of a `Bath`. Every operation is dense, and none is a scatter."""

    def __init__(self, bath: Bath, edges: np.ndarray) -> None:
        self._bath, self._ewald, count = bath, Ewald(edges), len(bath.order)
        own = np.arange(count)
        first, second = np.concatenate(
            [bath.excluded, bath.excluded[:, ::-1], np.stack([own, own], axis=1)]
        ).T
        slots = Sparse.of(first, count).reading(second)
        excluded = np.where(slots.weights > 0, slots.sources, -1).T
        rows = np.arange(-(-count // _BLOCK) * _BLOCK, dtype=np.int32).reshape(-1, _BLOCK)
        self._blocks = (
            rows % count,
            excluded[rows % count].astype(np.int32),
            (rows < count).astype(np.float32),
        )

    def __call__(self, position: Vectors) -> Vectors:
        def add(total: Vectors, block: Any) -> tuple[Vectors, None]:
            return total + self._from_block(position, *block), None

        return jax.lax.scan(add, -jax.grad(self._wave_energy)(position), self._blocks)[0]

    def _from_block(self, position: Vectors, rows: Array, excluded: Array, counted: Array) -> Vectors:
        """The force in real space that some particles exert. Each pair is computed from both of its ends."""
        bath, ewald, sources = self._bath, self._ewald, materialize(pick(position, rows))
        charges, kinds = jnp.asarray(bath.charges, np.float32), jnp.asarray(bath.kinds)
        acts = (excluded[:, :, None] != jnp.arange(len(position))).all(axis=1).astype(np.float32)
        table = jnp.asarray(bath.lennard_jones * (6, 12), np.float32)[kinds[rows]][:, kinds]
        constants = COULOMB * jnp.outer(charges[rows], charges), table[..., 0], table[..., 1]
        strength, attraction, repulsion = (materialize(x * counted[:, None])[..., None] for x in constants)

        def nearest(apart: Array, edge: Any) -> Array:
            return apart - edge * jnp.round(apart * (1 / edge))

        edges = enumerate(ewald.edges.tolist())
        squared = add_up([nearest(position[:, i] - sources[:, None, i], edge) ** 2 for i, edge in edges])
        # A particle is excluded from itself, and its distance of 0 must not give a NaN.
        inverse = materialize(acts)[..., None] * jax.lax.rsqrt(jnp.maximum(squared, 1e-12))
        coulomb = jnp.where(squared < ewald.reach**2, strength * (inverse**3 - ewald.smooth(squared)), 0)
        dispersion = inverse**8 * (repulsion * inverse**6 - attraction)
        f_over_r = materialize(coulomb + jnp.where(squared < bath.cutoff.item() ** 2, dispersion, 0))
        return add_up(
            [
                f_over_r[i, :, None] * nearest(position - sources[i], column(ewald.edges))
                for i in range(_BLOCK)
            ]
        )

    def _wave_energy(self, position: Vectors) -> Array:
        def functions(axis: int) -> Array:
            """[functions, particles, lanes]. A sine is a cosine that is a quarter of a turn late."""
            multiples = self._ewald.multiples(axis)
            delay = np.pi / 2 * (np.arange(len(multiples)) % 2 == 0) * (multiples > 0)
            wave_numbers = 2 * np.pi * multiples / self._ewald.edges[axis]
            return jnp.cos(column(wave_numbers)[..., None] * position[:, axis] - column(delay)[..., None])

        x, y, z = map(functions, range(3))
        sums = jnp.einsum(
            "abnl,cnl->abcl", (x * column(self._bath.charges))[:, None] * y, z, precision="highest"
        )
        return jnp.sum(column(self._ewald.influence()) * sums**2)
