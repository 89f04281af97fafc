"""The pieces from which the kernel is written as LLVM instructions: loops, constants and working memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from neus_jax.kernel.values import BOOL, ELEMENTS, FLOAT, INT, Value, call, objects

POINTER, SIZE, WORD, BYTE = ir.PointerType(), ir.IntType(64), ir.IntType(32), ir.IntType(8)
FUNCTION = "frame"
WARP = 32
"""So many threads of a GPU run in step, and read neighbouring addresses as one."""


class Program(NamedTuple):
    """A finished kernel, as LLVM source with the constants that it reads.

    `FUNCTION(constants, *buffers, scratch, first, lanes)` advances `width` walkers, from lane `first` on.
    """

    module: ir.Module
    constants: np.ndarray
    buffers: int
    scratch: int
    """The bytes of working memory that one call needs, or one group of interleaved calls."""
    width: int


def offset(builder: ir.IRBuilder, pointer: Any, size: Any) -> Any:
    """The address that lies `size` bytes after `pointer`."""
    return builder.gep(pointer, [size if isinstance(size, ir.Value) else SIZE(int(size))], source_etype=BYTE)


@contextmanager
def counting(builder: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Emit a loop: the instructions of the `with` block run for each counter in `range(start, stop, step)`."""
    before = builder.block
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    counter = builder.phi(SIZE)
    counter.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", counter, stop), body, after)
    builder.position_at_end(body)
    yield counter
    counter.add_incoming(builder.add(counter, SIZE(step)), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


class Emitter:
    """Writes the kernel's function. Terms' parameters are data that loops read, so the code's size is bounded."""

    def __init__(self, width: int, buffers: int, interleaved: int = 1) -> None:
        """The working memories of `interleaved` calls share one block, in which their entries take turns."""
        self.width, self._interleaved, self._module = width, interleaved, ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [POINTER] * (buffers + 2) + [SIZE] * 2)
        function = ir.Function(self._module, signature, FUNCTION)
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
        self._constants, *self.buffers, self._scratch, self._first, self._lanes = function.args
        for pointer in function.args[:-2]:
            pointer.add_attribute("noalias")
        self._entry = ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(body := function.append_basic_block())
        self._entry.position_before(self._entry.branch(body))
        self.zero = Value(self.builder, ir.Constant(ir.VectorType(ELEMENTS[FLOAT], width), None))
        self._columns: dict[bytes, int] = {}
        self._constant_bytes = self._scratch_bytes = 0

    def finished(self) -> Program:
        self.builder.ret_void()
        constants = np.frombuffer(b"".join(self._columns) + bytes(4), np.int32)
        return Program(self._module, constants, len(self.buffers), self._scratch_bytes, self.width)

    @contextmanager
    def loop(self, stop: "int | Index", start: "int | Index" = 0) -> Iterator["Index"]:
        limits = (SIZE(int(each)) if isinstance(each, int) else each.times(1) for each in (start, stop))
        with counting(self.builder, *limits) as counter:
            yield Index(self, counter)

    @contextmanager
    def repeat(self, goes_on: Callable[[], Any]) -> Iterator[None]:
        """Emit a loop that runs for as long as the condition that `goes_on` emits is true."""
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(goes_on(), body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def array(self, rows: int, columns: int = 1, kind: str = FLOAT) -> "Array":
        """Allocate working memory. Each entry is a vector, with one number for each lane."""
        start, pitch = (
            offset(self._entry, self._scratch, self._scratch_bytes),
            4 * self.width * self._interleaved,
        )
        self._scratch_bytes += rows * columns * pitch
        return Array(self, start, columns, pitch, kind)

    def lanes_of(self, buffer: Any, columns: int, kind: str = FLOAT) -> "Array":
        """A view of this call's lanes in one of the kernel's buffers, whose last axis is the lane."""
        first, pitch = (self.builder.mul(each, SIZE(4)) for each in (self._first, self._lanes))
        return Array(self, offset(self.builder, buffer, first), columns, pitch, kind)

    def variable(self, values: Any, kind: str = FLOAT) -> "Array":
        """One row of values that a loop may change, which LLVM keeps in registers. Read and write it as `row[0]`."""
        memory = self._entry.alloca(ir.VectorType(ELEMENTS[kind], self.width), len(values))
        array = Array(self, memory, len(values), 4 * self.width, kind)
        array[0] = values
        return array

    def column(self, values: np.ndarray) -> Any:
        """Store `values` among the constants as 32-bit numbers, unless they are there, and return their address."""
        data = values.astype(np.float32 if values.dtype.kind == FLOAT else np.int32).tobytes()
        if data not in self._columns:
            self._columns[data] = self._constant_bytes
            self._constant_bytes += len(data)
        return offset(self.builder, self._constants, self._columns[data])

    def scalar(self, pointer: Any, row: Any, kind: str) -> Any:
        element = ELEMENTS[kind]
        return self.builder.load(self.builder.gep(pointer, [row], source_etype=element), typ=element)

    def splat(self, scalar: Any, kind: str = FLOAT) -> Value:
        """A vector that has `scalar` in every lane."""
        empty = self.zero.like(0, kind).ir
        first = self.builder.insert_element(empty, scalar, WORD(0))
        return self.zero.made(self.builder.shuffle_vector(first, empty, self.zero.like(0, INT).ir), kind)

    def gather(self, pointer: Any, size: int, rows: Value, kind: str) -> Value:
        """Load each lane's own entry of an array. Indices are clipped, so that a NaN cannot cause a read outside it."""
        rows, empty = rows.astype(INT).maximum(0).minimum(size - 1), self.zero.like(0, kind).ir
        addresses = self.builder.gep(pointer, [rows.ir], source_etype=ELEMENTS[kind])
        addresses.type = ir.VectorType(POINTER, self.width)  # which llvmlite does not infer
        name = f"llvm.masked.gather.v{self.width}{'f32' if kind == FLOAT else 'i32'}.v{self.width}p0"
        arguments = [addresses, WORD(4), self.zero.like(1, BOOL).ir, empty]
        return self.zero.made(call(self.builder, name, empty.type, arguments), kind)


class Index(NamedTuple):
    """A row number that is the same in all lanes: a loop's counter, or the entry of `numbers` at it."""

    code: Emitter
    counter: Any
    numbers: np.ndarray | None = None

    def lookup(self, numbers: np.ndarray) -> "Index":
        """The index `numbers[self]`."""
        return self._replace(numbers=self._aligned(numbers))

    def constant(self, values: np.ndarray) -> Any:
        """Load `values[..., self]`. If all rows agree it is a plain number, so a term that is always 0 is free."""
        if values.ndim > 1:
            return objects([self.constant(each) for each in values])
        values, kind = self._aligned(values), FLOAT if values.dtype.kind == FLOAT else INT
        if len(values) and (values == values[0]).all():
            return values[0].item()
        return self.code.splat(self.code.scalar(self.code.column(values), self.counter, kind), kind)

    def times(self, factor: int) -> Any:
        builder = self.code.builder
        if self.numbers is None:
            return builder.mul(self.counter, SIZE(factor))
        product = self.code.scalar(self.code.column(self.numbers * factor), self.counter, INT)
        return builder.sext(product, SIZE)

    def _aligned(self, values: np.ndarray) -> np.ndarray:
        return values if self.numbers is None else values[self.numbers]


@dataclass(frozen=True)
class Array:
    """Rows of vectors in memory. A row is read and written as a NumPy array of `Value`s."""

    code: Emitter
    pointer: Any
    columns: int
    pitch: Any
    """The distance in bytes from one vector to the next."""
    kind: str = FLOAT

    def __getitem__(self, row: Any) -> Any:
        zero, load = self.code.zero.like(0, self.kind), self.code.builder.load
        return objects([zero.made(load(at, typ=zero.ir.type, align=4)) for at in self._addresses(row)])

    def __setitem__(self, row: Any, values: Any) -> None:
        values = np.broadcast_to(objects(values), self.columns)
        for at, value in zip(self._addresses(row), values, strict=True):
            self.code.builder.store(self.code.zero.like(value, self.kind).ir, at, align=4)

    def _addresses(self, row: "int | Index") -> list[Any]:
        builder, fixed = self.code.builder, isinstance(self.pitch, int)
        pitch = SIZE(self.pitch) if fixed else self.pitch
        if isinstance(row, int):
            first = builder.mul(SIZE(row * self.columns), pitch)
        elif fixed:
            first = row.times(self.columns * self.pitch)
        else:
            first = builder.mul(row.times(self.columns), pitch)
        start = offset(builder, self.pointer, first)
        return [offset(builder, start, builder.mul(SIZE(column), pitch)) for column in range(self.columns)]
