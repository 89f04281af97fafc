"""The jitted kernels of the analysis: the reverse sweep, pointer chasing and weighted histograms.

Call them under `jax.enable_x64()`, with arrays padded by `padded` so that few programs compile.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int, Int8

from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE

REPEATABLE = {"xla_gpu_exclude_nondeterministic_ops": True}
"""On a GPU a scatter adds with atomics, in no fixed order, unless it is compiled with this option."""
SWEEP_ROWS, CHASE_FRAMES = 5, 128
_CHUNK = 2**14
_jit: Any = partial(jax.jit, compiler_options=REPEATABLE)


def capacity(size: int, least: int = 4096) -> int:
    """The next power of two."""
    return max(least, 1 << (size - 1).bit_length())


def padded(values: np.ndarray, size: int, fill: int = 0) -> np.ndarray:
    if len(values) == size:
        return values
    result = np.full((size, *values.shape[1:]), fill, values.dtype)
    result[: len(values)] = values
    return result


def window_width(segments: int) -> int:
    return segments // 64


@partial(_jit, donate_argnums=0)
def sweep(
    value: Float64[Array, "segments 5 replicates"],
    weight: Float64[Array, "segments replicates"],
    share: Float64[Array, " segments"],
    hit: Int8[Array, " segments"],
    parent: Int[Array, " segments"],
    bounds: Int[Array, " segments+1"],
    windows: Int[Array, ""],
) -> Float64[Array, "rows replicates"]:
    """Hand what lies ahead of each segment to its parent, from the last window of segments to the first.

    `value` belongs to a segment's end: 1, its chances of going on to A and to B, and the weights that do reach
    A and B through it. Chances are averaged, each child counting by its `share`, and weights are summed. `hit`
    is the first basin within a segment. `bounds` cut the rows into windows that each lie in one iteration.
    Returns `value` as five rows a segment, with the first three multiplied by the segment's weight.
    """
    size = len(value)
    basin = np.array([OUTSIDE, IN_A, IN_B, IN_A, IN_B])[:, None]
    is_chance = np.arange(SWEEP_ROWS)[:, None] < 3

    def step(done: Array, value: Array) -> Array:
        window = windows - 1 - done
        rows = bounds[window] + jnp.arange(window_width(size))
        reached = hit[rows][:, None, None]
        own = (reached == basin) * jnp.where(is_chance, 1, weight[rows][:, None])
        portion = jnp.where(is_chance, share[rows][:, None, None], 1) * (basin != OUTSIDE)
        handed = jnp.where(reached == OUTSIDE, value[rows], own) * portion
        parents = jnp.where(rows < bounds[window + 1], parent[rows], size)
        return value.at[parents].add(handed, mode="drop")

    value = lax.fori_loop(0, windows, step, value)
    return (value * jnp.where(is_chance, weight[:, None], 1)).reshape(SWEEP_ROWS * size, -1)


@_jit
def jump(
    link: Int[Array, " segments"], distance: Int[Array, " segments"]
) -> tuple[Int[Array, " segments"], Int[Array, " segments"]]:
    """Follow links to the segments that link to themselves, adding up distances, by pointer doubling."""

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        link, distance, _ = state
        further = link[link]
        return further, distance + distance[link], (further != link).any()

    return lax.while_loop(lambda state: state[2], double, (link, distance, jnp.array(True)))[:2]


@_jit
def chase(
    parent: Int[Array, " segments"],
    first_frame: Int[Array, " segments+1"],
    segment: Int[Array, " paths"],
    row: Int[Array, " paths"],
) -> tuple[Int[Array, " paths"], Int[Array, " paths"], Int[Array, "frames paths"]]:
    """Walk back from frames `row` of `segment`: where each walk has got to, and the rows that it passed.

    The row before the first frame of a parentless segment is −1.
    """

    def back(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        segment, row = state
        leaves = (segment >= 0) & (row == first_frame[segment])
        segment = jnp.where(leaves, parent[segment], segment)
        earlier = jnp.where(leaves, first_frame[segment + 1], row) - 1
        return (segment, jnp.where(segment >= 0, earlier, -1)), row

    (segment, row), rows = lax.scan(back, (segment, row), length=CHASE_FRAMES)
    return segment, row, rows


@partial(_jit, donate_argnums=0)
def deposit(
    total: Float64[Array, "slots components replicates"],
    table: Float64[Array, "rows replicates"],
    row: Int[Array, " entries"],
    slot: Int[Array, " entries"],
    factor: Float64[Array, "entries components"],
) -> Float64[Array, "slots components replicates"]:
    """`total + segment_sum(factor × table[row], slot)`, in place."""
    return total.at[slot].add(factor[:, :, None] * table[row][:, None, :], mode="drop")


class Histogram:
    """Float64 sums, on the device, of rows of a table of weights."""

    def __init__(self, slots: int, components: int, replicates: int) -> None:
        self._slots = slots
        size = capacity(slots) if slots < 2**16 else slots
        self._total: Any = np.zeros((size, components, replicates))

    def add(self, table: Any, row: np.ndarray, slot: np.ndarray, factor: np.ndarray | None = None) -> None:
        """Add `table[row]` to each `slot`, times `factor`, which has a column for each component."""
        size, components, _ = self._total.shape
        factor = np.ones((len(row), 1)) if factor is None else factor.reshape(len(row), components)
        row, slot = row.astype(np.int32), slot.astype(np.int32)
        with jax.enable_x64():
            for first in range(0, len(row), _CHUNK):
                chunk = slice(first, first + _CHUNK)
                entries = padded(row[chunk], _CHUNK), padded(slot[chunk], _CHUNK, size)
                self._total = deposit(self._total, table, *entries, padded(factor[chunk], _CHUNK))

    def sums(self) -> np.ndarray:
        """[slots, components, replicates]"""
        return np.asarray(self._total)[: self._slots]
