"""Arithmetic on tables whose rows are atoms or terms and whose last axis is the lanes.

Every index is known when the step is compiled, so picking a row is a contiguous load across the lanes. A
scatter-add becomes a short sum of picked rows, which has no atomics and so repeats exactly on any device.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Vectors = Float[Array, "rows 3 lanes"]
Scalars = Float[Array, "rows lanes"]


def materialize(table: Array) -> Array:
    """Have a table computed once and stored, where XLA would recompute it for each row that reads it."""
    return jax.lax.optimization_barrier(table)


def pick(table: ArrayLike, rows: ArrayLike) -> Array:
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(table: Scalars, rows: ArrayLike) -> Vectors:
    """Picked rows of scalars, to multiply vectors. XLA would store rows that were broadcast after the pick."""
    return pick(jnp.broadcast_to(table[:, None], (len(table), 3, table.shape[-1])), rows)


def column(values: np.ndarray) -> np.ndarray:
    """One constant for each row, shaped to multiply `Scalars`."""
    return np.asarray(values, np.float32)[..., None]


def dot(first: Vectors, second: Vectors) -> Scalars:
    return first[:, 0] * second[:, 0] + first[:, 1] * second[:, 1] + first[:, 2] * second[:, 2]


class Fan(NamedTuple):
    """For each target row, the source rows that add to it and their weights: both [slots, targets].

    Targets with fewer sources than others are padded with weight 0.
    """

    sources: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, targets: np.ndarray, count: int, weights: ArrayLike = 1.0) -> "Fan":
        """Source `i` adds to `targets[i]`, one of `count`, with `weights[i]`."""
        order = np.argsort(targets, kind="stable")
        ordered = targets[order]
        slot = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        shape = (slot.max(initial=0) + 1, count)
        fan = cls(np.zeros(shape, np.int32), np.zeros(shape, np.float32))
        fan.sources[slot, ordered] = order
        fan.weights[slot, ordered] = np.broadcast_to(weights, targets.shape)[order]
        return fan

    def through(self, rows: np.ndarray) -> "Fan":
        """The same sum, with source `i` found in row `rows[i]`."""
        return Fan(rows[self.sources].astype(np.int32), self.weights)

    def add(self, table: Array) -> Array:
        """The sums of rows of scalars or of vectors."""
        trailing = tuple(range(1, table.ndim))
        return sum_slots(lambda rows, weights: pick(table, rows) * jnp.expand_dims(weights, trailing), *self)


def sum_slots(summand: Callable[..., Array], *tables: np.ndarray) -> Array:
    """Σ over slots of `summand(*(table[slot] for table in tables))`, spelt out so that it is one kernel."""
    terms = [summand(*slot) for slot in zip(*tables, strict=True)]
    return sum(terms[1:], terms[0])
