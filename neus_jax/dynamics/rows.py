"""Arithmetic on arrays that have a row for each atom or force term, and a lane (last axis) for each walker.

Every index is known when the step is compiled, so picking a row is a contiguous load across the lanes. A
scatter-add becomes a short sum of picked rows, which has no atomics and so repeats exactly on any device.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Vectors = Float[Array, "_rows 3 lanes"]
Scalars = Float[Array, "_rows lanes"]
"""The underscore tells jaxtyping that the arrays in one signature may have different numbers of rows."""

_NEXT, _LAST = np.array([1, 2, 0], np.int32), np.array([2, 0, 1], np.int32)


def fit_polynomial(
    function: Callable[[Any], Any], degree: int, low: float, high: float
) -> Callable[[Any], Any]:
    """A Chebyshev interpolant on [low, high], evaluated by Horner's rule on anything that can add and multiply."""
    fitted = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    coefficients = fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
    return lambda x: reduce(lambda total, coefficient: total * x + coefficient, coefficients)


# atan(t) / t as a polynomial in t² on [0, 1], good to float32's rounding.
_ARCTANGENT = fit_polynomial(lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u), 8, 0, 1)
_SINC = fit_polynomial(lambda square: np.sinc(np.sqrt(square) / np.pi), 5, 0, np.pi**2)
_COSINE = fit_polynomial(lambda square: np.cos(np.sqrt(square)), 6, 0, np.pi**2)


def sine_and_cosine(angle: Any) -> tuple[Any, Any]:
    """The sine and cosine of an angle within ±π as polynomials, for JAX's arrays or the kernel's values."""
    square = angle * angle
    return angle * _SINC(square), _COSINE(square)


def materialize(array: Array) -> Array:
    """Have an array computed once and stored, where XLA would recompute it for each row that reads it."""
    return jax.lax.optimization_barrier(array)


def pick(array: ArrayLike, rows: ArrayLike, *, distinct: bool = False) -> Array:
    """`array[rows]`, without the bounds checks. If the rows are `distinct`, its gradient needs no atomic sums."""
    picked = jnp.asarray(array).at[rows]
    return picked.get(mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=distinct)


def spread(array: Scalars, rows: ArrayLike) -> Vectors:
    """Pick rows and repeat them for x, y and z. Broadcasting comes first, as XLA otherwise stores the picked rows."""
    return pick(jnp.broadcast_to(array[:, None], (len(array), 3, array.shape[-1])), rows)


def column(values: np.ndarray) -> np.ndarray:
    """One constant for each row, as a float32 column that broadcasts against `Scalars`."""
    return np.asarray(values, np.float32)[..., None]


def add_up(terms: Any) -> Array:
    """The sum as a chain of additions, which XLA fuses into one loop."""
    return sum(terms[1:], terms[0])


def dot(first: Vectors, second: Vectors) -> Scalars:
    return first[:, 0] * second[:, 0] + first[:, 1] * second[:, 1] + first[:, 2] * second[:, 2]


def arctan2(y: Array, x: Array) -> Array:
    """`jnp.arctan2` as a polynomial, since on a CPU XLA would call the C library once for each lane."""
    # In the first quadrant, the angle from the diagonal has the tangent (y − x) / (y + x), within ±1.
    ratio = (jnp.abs(y) - jnp.abs(x)) / (jnp.abs(y) + jnp.abs(x))
    angle = np.pi / 4 + ratio * _ARCTANGENT(ratio**2)
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


class Sparse(NamedTuple):
    """A constant sparse matrix in ELLPACK form, whose product with an array takes the place of a scatter-add.

    For each row of the result (a target), it lists the rows of the array (the sources) that add to it, and their
    weights. Both arrays are [slots, targets]; a target with fewer sources than slots is padded with weight 0.
    """

    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, targets: np.ndarray, count: int, weights: ArrayLike = 1.0) -> "Sparse":
        """The matrix with `count` targets, in which source `i` adds to `targets[i]` with `weights[i]`."""
        order = np.argsort(targets, kind="stable")
        ordered = targets[order]
        slot = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        shape = (slot.max(initial=0) + 1, count)
        matrix = cls(np.zeros(shape, np.int32), np.zeros(shape, np.float32))
        matrix.sources[slot, ordered] = order
        matrix.weights[slot, ordered] = np.broadcast_to(weights, targets.shape)[order]
        return matrix

    def reading(self, rows: np.ndarray) -> "Sparse":
        """The matrix that takes source `i` from row `rows[i]` of the array."""
        return Sparse(rows[self.sources].astype(np.int32), self.weights)

    def times(self, array: Array) -> Array:
        """The product with an array of scalars or of vectors."""
        trailing, slots = tuple(range(1, array.ndim)), zip(*self, strict=True)
        return add_up([pick(array, rows) * jnp.expand_dims(weights, trailing) for rows, weights in slots])


def cross(first: Vectors, second: Vectors) -> Vectors:
    return first[:, _NEXT] * second[:, _LAST] - first[:, _LAST] * second[:, _NEXT]
