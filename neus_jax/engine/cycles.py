"""Iterations that a method gives as pure JAX functions, so that an engine may run many without the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from neus_jax.dynamics.compiler import compiler_options
from neus_jax.engine.base import Engine, Orders, Segments
from neus_jax.numerics.batches import as_numpy, select


class Cycle(NamedTuple):
    """What a method does before and after each batch. Both are traced with 64-bit numbers allowed.

    A *carry* is the tree of arrays that goes from one iteration to the next. Rows are padded to `Engine.capacity`.
    """

    prepare: Callable[[Any, Any], tuple[Any, Any, Orders]]
    """From the carry and the rule's table, it gives any plan, the starts, and their orders. Padding has index −1."""
    finish: Callable[..., tuple[Any, dict[str, tuple[Any, Any]]]]
    """From the carry, plan, starts, exits, destinations and lengths, it gives the next carry and some named notes.
    A note is a mask over the rows, and a tree of arrays of which the host gets the marked rows."""


class Cycles(NamedTuple):
    """What some iterations have made. The notes and the segments of each follow those of the last."""

    carry: Any
    notes: dict[str, Any]
    segments: Segments


Cycler = Callable[[Any, Any, np.ndarray, int], Cycles]
"""From a carry, a table and a key, it makes at least one iteration, and at most the given number.

A walker that fails in the first raises `RunError`. One that fails later only ends the call before its iteration.
"""


def cycler(engine: Engine, cycle: Cycle) -> Cycler:
    """An engine with a method `cycler` may do better than one iteration for each call."""
    stepwise = Stepwise(engine, cycle)
    return engine.cycler(cycle, stepwise) if hasattr(engine, "cycler") else stepwise


class Stepwise:
    """The `Cycler` that makes one iteration with `Engine.run`, which any engine has."""

    def __init__(self, engine: Engine, cycle: Cycle) -> None:
        self._engine = engine
        self._prepare, self._finish = (jax.jit(each, compiler_options=compiler_options()) for each in cycle)

    def __call__(self, carry: Any, table: Any, key: np.ndarray, most: int = 1) -> Cycles:
        with jax.enable_x64():
            plan, starts, orders = self._prepare(jax.device_put(carry, self._engine.home), table)
        orders = Orders._make(np.broadcast_arrays(*as_numpy(orders)))
        count = int(np.count_nonzero(orders.indices >= 0))
        exits, done = self._engine.run(starts, select(orders, slice(count)), key, table)
        outcome = (np.pad(each.astype(np.int32), (0, len(orders.indices) - count)) for each in done[:2])
        with jax.enable_x64():
            carry, notes = self._finish(carry, plan, starts, exits, *outcome)
        return Cycles(
            carry, {name: select(rows, kept) for name, (kept, rows) in as_numpy(notes).items()}, done
        )
