"""The driven lattice with a long-lived trap: its shallow well, which one of the two routes passes, made deep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oracles.lattice import Lattice

_MOVES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


@dataclass(frozen=True)
class TrappedLattice(Lattice):
    depth: float = 3.0
    """Of a Gaussian well at (0, 1.5), added to the potential."""

    @cached_property
    def transition(self):
        """Metropolis moves again: the ratio of a move to its reverse changes by the Boltzmann factor of the well."""
        plain, (x, y) = Lattice(self.size, self.beta, self.drive).transition, (self.sites * self.spacing).T
        well = -self.depth * np.exp(-((x - 2) ** 2 + (y - 3) ** 2) / 0.25)
        a, b = np.nonzero(plain - np.diag(np.diag(plain)))
        matrix = np.zeros_like(plain)
        matrix[a, b] = np.minimum(1, plain[a, b] / plain[b, a] * np.exp(-self.beta * (well[b] - well[a]))) / 4
        return matrix + np.diag(np.maximum(1 - matrix.sum(axis=1), 0))

    def config(self, counts):
        return super().config(counts) | {"system": {"step": self._step()}}

    def dynamics(self):
        from neus_jax.dynamics.markov import markov

        return markov(self._step())

    def _step(self):
        import jax
        import jax.numpy as jnp

        targets = np.clip(self.sites[:, None] + _MOVES, 0, self.size - 1) @ (self.size, 1)
        origins = np.arange(len(targets))[:, None]
        bounds = np.cumsum(self.transition[origins, targets] * (targets != origins), axis=1).astype(
            np.float32
        )

        def step(key, site):
            move = jnp.sum(
                jax.random.uniform(key) >= jnp.asarray(bounds)[(site[0] * self.size + site[1]).astype(int)]
            )
            return site + jnp.asarray([*_MOVES, [0, 0]])[move]

        return step
