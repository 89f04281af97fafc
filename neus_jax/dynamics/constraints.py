"""Fixed bond lengths: SHAKE for positions and RATTLE for momenta, with all bonds corrected at once."""

import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from neus_jax.dynamics.rows import Scalars, Sparse, Vectors, column, dot, materialize, pick
from neus_jax.errors import InputError

BROKEN = 0.01
"""The relative error in a length that counts as a failure."""
_REDUCTION = 1e-3
"""The factor by which the sweeps must shrink a bond's error. One step leaves an error of about 1e-3 of the length."""
_BENDING = 1.25
"""How much thermal bending of the angles can strengthen the coupling between bonds."""
_STRONGEST_COUPLING = 0.75


class Solver(Protocol):
    """What an integrator asks of any constraints. `Constraints` explains the methods."""

    def displacement(self, before: Vectors, after: Vectors, *, thorough: bool = False) -> Vectors: ...
    def tangent(self, position: Vectors, momentum: Vectors) -> Vectors: ...
    def broken(self, position: Vectors) -> Bool[Array, " lanes"]: ...


def settled(constraints: Solver, position: Vectors) -> Vectors:
    """Move a structure onto the constraints, even from far away, by repeating SHAKE."""
    return jax.lax.fori_loop(0, 8, lambda _, x: x + constraints.displacement(x, x), position)


class Constraints:
    """Bonds between `pairs` of atoms, held at `lengths`.

    Each bond has a multiplier: a pull along the bond, shared between its atoms by inverse mass. A Jacobi sweep
    updates every multiplier from its own bond's error. The number of sweeps is fixed, from how strongly bonds
    that share an atom are coupled at `positions`.
    """

    def __init__(
        self, pairs: np.ndarray, lengths: np.ndarray, masses: np.ndarray, positions: np.ndarray
    ) -> None:
        self._first, self._second = pairs.T.astype(np.int32)
        self._squared = column(lengths**2)
        incidence, coupling, radius = _coupling(pairs, masses, positions)
        self._own = column(np.diag(coupling))
        self._coupling = _sparse(coupling)
        self._atoms = _sparse(incidence.T)
        self._sweeps = _sweeps(radius)
        self._inverse_mass = column(1 / masses)[..., None]

    def displacement(self, before: Vectors, after: Vectors, *, thorough: bool = False) -> Vectors:
        """SHAKE: the displacement that restores the lengths in `after`, by pulling along the bonds of `before`.

        `thorough` doubles the sweeps, for a move that is large along the bonds.
        """
        along, moved = self._bonds(before), self._bonds(after)

        def newton(bond: Vectors) -> Scalars:
            return (self._squared - dot(bond, bond)) / (2 * self._own * dot(bond, along))

        return self._inverse_mass * self._impulse(along, moved, newton, self._sweeps * (1 + thorough))

    def tangent(self, position: Vectors, momentum: Vectors) -> Vectors:
        """RATTLE: `momentum` without the components that would stretch a bond."""
        along, velocity = self._bonds(position), self._bonds(momentum * self._inverse_mass)

        def newton(relative: Vectors) -> Scalars:
            return dot(relative, along) * (-1 / (self._own * self._squared))

        return momentum + self._impulse(along, velocity, newton, self._sweeps)

    def broken(self, position: Vectors) -> Bool[Array, " lanes"]:
        bond = self._bonds(position)
        return (jnp.abs(dot(bond, bond) / self._squared - 1) > 2 * BROKEN).any(axis=0)

    def _bonds(self, vectors: Vectors) -> Vectors:
        return materialize(pick(vectors, self._first) - pick(vectors, self._second))

    def _impulse(
        self, along: Vectors, start: Vectors, newton: Callable[[Vectors], Scalars], sweeps: int
    ) -> Vectors:
        """The impulse on each atom that brings the bonds' vectors from `start` to where `newton` is zero."""

        def pulls(multiplier: Scalars) -> Vectors:
            return materialize(along * multiplier[:, None])

        def sweep(_: Array, multiplier: Scalars) -> Scalars:
            bonds = materialize(start + self._coupling.times(pulls(multiplier)))
            return materialize(multiplier + newton(bonds))

        multiplier = jax.lax.fori_loop(1, sweeps, sweep, materialize(newton(start)), unroll=sweeps <= 5)
        return self._atoms.times(pulls(multiplier))


def _sparse(matrix: np.ndarray) -> Sparse:
    rows, columns = np.nonzero(matrix)
    return Sparse.of(rows, len(matrix), matrix[rows, columns]).reading(np.append(columns, 0))


def is_solvable(pairs: np.ndarray, masses: np.ndarray, positions: np.ndarray) -> bool:
    """Whether the constraints are coupled weakly enough for `Constraints` to solve them."""
    return not len(pairs) or _coupling(pairs, masses, positions)[2] <= _STRONGEST_COUPLING


def _coupling(
    pairs: np.ndarray, masses: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The incidence matrix [bonds, atoms], the coupling [bonds, bonds], and the spectral radius of a Jacobi sweep."""
    incidence, rows = np.zeros((len(pairs), len(masses))), np.arange(len(pairs))
    incidence[rows, pairs[:, 0]], incidence[rows, pairs[:, 1]] = 1, -1
    coupling, bonds = incidence / masses @ incidence.T, incidence @ positions
    matrix = coupling * (bonds @ bonds.T)
    scale = np.sqrt(np.diag(matrix))
    return incidence, coupling, float(np.abs(np.linalg.eigvalsh(matrix / np.outer(scale, scale)) - 1).max())


def _sweeps(radius: float) -> int:
    """The number of sweeps that reach `_REDUCTION`, when each multiplies the error by the spectral `radius`."""
    if radius > _STRONGEST_COUPLING:
        raise InputError(
            "system.constraints: the constraints are too tightly coupled to solve, as in a rigid angle or a "
            'small ring; use constraints = "h-bonds", or a smaller hydrogen_mass.'
        )
    return math.ceil(math.log(_REDUCTION) / math.log(max(_BENDING * radius, 0.05)))
