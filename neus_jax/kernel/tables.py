"""Arrays that all walkers share and that a kernel reads as it runs, such as a bias or a guide."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from neus_jax.kernel.code import SIZE, Emitter, Index, offset
from neus_jax.kernel.values import FLOAT, INT, Unsupported, Value, objects

_MOST_CHOICES = 16
"""Among so few rows, a chain of comparisons picks one faster than a load for each lane does."""


class SharedArray(NamedTuple):
    """An array of 32-bit numbers whose values are known only when the kernel runs."""

    pointer: Any
    shape: tuple[int, ...]
    kind: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def loaded(self, code: Emitter) -> np.ndarray:
        """All its entries, each in every lane."""
        entries = [
            code.splat(code.scalar(self.pointer, SIZE(n), self.kind), self.kind) for n in range(self.size)
        ]
        return objects(entries).reshape(self.shape)

    def row(self, code: Emitter, index: Index) -> "SharedArray":
        start = offset(code.builder, self.pointer, index.times(4 * self.size // self.shape[0]))
        return SharedArray(start, self.shape[1:], self.kind)


def picked(code: Emitter, array: SharedArray | np.ndarray, row: Value) -> np.ndarray:
    """Each lane's own `row` of an array. A row beyond either end gives that end."""
    count = array.shape[0]
    if isinstance(array, np.ndarray) and not any(isinstance(each, Value) for each in array.flat):
        array = np.array(array.tolist())
        array = SharedArray(code.column(array), array.shape, FLOAT if array.dtype.kind == FLOAT else INT)
    if isinstance(array, SharedArray) and count > _MOST_CHOICES:
        size = array.size // count
        first = row if size == 1 else row.maximum(0).minimum(count - 1) * size
        entries = [code.gather(array.pointer, array.size, first + n, array.kind) for n in range(size)]
        return objects(entries).reshape(array.shape[1:])
    choices = (array.loaded(code) if isinstance(array, SharedArray) else array).reshape(count, -1)
    like = next(each for each in choices.flat if isinstance(each, Value))
    chosen = [like.like(each) for each in choices[0]]
    for number, others in enumerate(choices[1:], 1):
        reached = row >= number
        chosen = [reached.where(like.like(new), old) for new, old in zip(others, chosen, strict=True)]
    return objects(chosen).reshape(array.shape[1:])


def shared_tables(functions: Sequence[ClosedJaxpr]) -> list[Any]:
    """The traced arrays that these functions read, with 32 bits to a number."""
    tables = [each for function in functions for each in function.consts if isinstance(each, Tracer)]
    return [each if each.dtype.kind == FLOAT else each.astype(jnp.int32) for each in tables]


def bound(function: ClosedJaxpr, buffers: Iterator[Any]) -> ClosedJaxpr:
    """A copy of `function` that reads each of its `shared_tables` from the next of the `buffers`."""

    def shared(constant: Any) -> Any:
        if not isinstance(constant, Tracer):
            return constant
        if constant.dtype != np.float32 and constant.dtype.kind != INT:
            raise Unsupported(f"it reads a table of {constant.dtype}")
        return SharedArray(next(buffers), constant.shape, constant.dtype.kind)

    return ClosedJaxpr(function.jaxpr, [shared(each) for each in function.consts])
