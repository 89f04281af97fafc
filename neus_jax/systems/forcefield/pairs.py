"""Sums over all pairs of atoms, a block at a time so that the tables stay in the cache.

With the atoms on a ring, a block pairs every atom with those a few given steps ahead of it. A small molecule is
one block, and a large one a loop whose compiled size does not depend on the number of atoms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from neus_jax.dynamics.rows import Scalars, Vectors, materialize, pick, spread

_BLOCK_ROWS, _BLOCK_STEPS = 2048, 16


class Block(NamedTuple):
    """Each array has a row for each pair, ordered by step and then by first atom."""

    first: Array
    second: Array
    behind: Array
    """The atom that has `first` as its second, at the same step."""
    behind_row: Array
    """The row of that pair."""
    counted: Array
    """A column: 0 where a row is padding or repeats a pair, and otherwise 1."""
    constants: tuple[Array, ...]
    """The pair's entry in each of the matrices given to `AllPairs`; 0 where it is not counted."""

    def totals(self, for_first: Scalars, for_second: Scalars, atoms: int) -> Scalars:
        """Each atom's sum over its pairs."""
        parts = [for_first[step] + pick(for_second, self.behind_row[step]) for step in self._steps(atoms)]
        return sum(parts[1:], parts[0])

    def forces(self, push: Scalars, position: Vectors) -> Vectors:
        """Σⱼ pushᵢⱼ (xᵢ − xⱼ) for each atom i."""
        parts = [
            spread(push, np.arange(step.start, step.stop, dtype=np.int32))
            * (position - pick(position, self.second[step]))
            + spread(push, self.behind_row[step]) * (position - pick(position, self.behind[step]))
            for step in self._steps(len(position))
        ]
        return sum(parts[1:], parts[0])

    def _steps(self, atoms: int) -> list[slice]:
        return [slice(start, start + atoms) for start in range(0, len(self.first), atoms)]


class AllPairs:
    def __init__(self, atoms: int, matrices: list[np.ndarray]) -> None:
        """`matrices` are symmetric [atoms, atoms] tables of the pairs' constants."""
        self._count = -(-(atoms // 2) // np.clip(_BLOCK_ROWS // atoms, 1, _BLOCK_STEPS))
        width = -(-(atoms // 2) // self._count)
        block, slot, first = np.indices((self._count, width, atoms), np.int32).reshape(3, self._count, -1)
        step = (block * width + slot + 1).astype(np.int32)
        counted = (2 * step < atoms) | ((2 * step == atoms) & (first < step))
        step = np.minimum(step, atoms // 2)
        second, behind = (first + step) % atoms, (first - step) % atoms
        constants = tuple(matrix[first, second] * counted for matrix in matrices)
        columns: Any = (
            first,
            second,
            behind,
            slot * atoms + behind,
            counted[..., None].astype(np.float32),
            constants,
        )
        self._blocks = Block(*columns)

    def sum(self, summand: Callable[[Block], Array], start: Array) -> Array:
        if self._count == 1:
            return materialize(start + summand(jax.tree.map(lambda table: table[0], self._blocks)))
        return jax.lax.scan(lambda total, block: (total + summand(block), None), start, self._blocks)[0]


def inverse_distances(position: Vectors, first: Array | np.ndarray, second: Array | np.ndarray) -> Scalars:
    x, y, z = (pick(position[:, axis], first) - pick(position[:, axis], second) for axis in range(3))
    return materialize(jax.lax.rsqrt(x * x + y * y + z * z))
