"""Arithmetic on tables that have a row for each atom or force term, and a lane (last axis) for each walker.

Every index is known when the step is compiled, so picking a row is a contiguous load across the lanes. A
scatter-add becomes a short sum of picked rows, which has no atomics and so repeats exactly on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Vectors = Float[Array, "_rows 3 lanes"]
Scalars = Float[Array, "_rows lanes"]
"""The underscore lets the tables in one signature have different numbers of rows."""

_NEXT, _LAST = np.array([1, 2, 0], np.int32), np.array([2, 0, 1], np.int32)
# atan(t) / t as a polynomial in t² on [0, 1], good to float32's rounding. The highest power comes first.
_ARCTANGENT = (
    np.polynomial.Chebyshev.interpolate(lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u), 8, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


def materialize(table: Array) -> Array:
    """Have a table computed once and stored, where XLA would recompute it for each row that reads it."""
    return jax.lax.optimization_barrier(table)


def pick(table: ArrayLike, rows: ArrayLike) -> Array:
    """`table[rows]`, without the bounds checks."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(table: Scalars, rows: ArrayLike) -> Vectors:
    """Picked rows, repeated for x, y and z. Broadcasting comes first, as XLA otherwise stores the picked rows."""
    return pick(jnp.broadcast_to(table[:, None], (len(table), 3, table.shape[-1])), rows)


def column(values: np.ndarray) -> np.ndarray:
    """One constant for each row, shaped to multiply `Scalars`."""
    return np.asarray(values, np.float32)[..., None]


def dot(first: Vectors, second: Vectors) -> Scalars:
    return first[:, 0] * second[:, 0] + first[:, 1] * second[:, 1] + first[:, 2] * second[:, 2]


def arctan2(y: Array, x: Array) -> Array:
    """`jnp.arctan2` as a polynomial, since on a CPU XLA calls the C library's one lane at a time."""
    # In the first quadrant, the angle from the diagonal has the tangent (y − x) / (y + x), within ±1.
    ratio = (jnp.abs(y) - jnp.abs(x)) / (jnp.abs(y) + jnp.abs(x))
    series = _ARCTANGENT[0]
    for coefficient in _ARCTANGENT[1:]:
        series = series * ratio**2 + coefficient
    angle = np.pi / 4 + ratio * series
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


class Sparse(NamedTuple):
    """A constant sparse matrix in ELLPACK form, whose product with a table takes the place of a scatter-add.

    For each row of the result (a target), it lists the rows of the table (the sources) that add to it, and their
    weights. Both arrays are [slots, targets]; a target with fewer sources than slots is padded with weight 0.
    """

    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, targets: np.ndarray, count: int, weights: ArrayLike = 1.0) -> "Sparse":
        """Source `i` adds to `targets[i]`, one of `count`, with `weights[i]`."""
        order = np.argsort(targets, kind="stable")
        ordered = targets[order]
        slot = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        shape = (slot.max(initial=0) + 1, count)
        matrix = cls(np.zeros(shape, np.int32), np.zeros(shape, np.float32))
        matrix.sources[slot, ordered] = order
        matrix.weights[slot, ordered] = np.broadcast_to(weights, targets.shape)[order]
        return matrix

    def reading(self, rows: np.ndarray) -> "Sparse":
        """The matrix that takes source `i` from row `rows[i]` of the table."""
        return Sparse(rows[self.sources].astype(np.int32), self.weights)

    def times(self, table: Array) -> Array:
        """The product with a table of scalars or of vectors."""
        trailing = tuple(range(1, table.ndim))
        parts = [
            pick(table, rows) * jnp.expand_dims(weights, trailing)
            for rows, weights in zip(*self, strict=True)
        ]
        return sum(parts[1:], parts[0])  # unrolled, so that XLA makes it one kernel


def cross(first: Vectors, second: Vectors) -> Vectors:
    return first[:, _NEXT] * second[:, _LAST] - first[:, _LAST] * second[:, _NEXT]
