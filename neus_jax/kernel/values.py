"""Arithmetic that writes LLVM instructions in place of computing. Each value is a vector with one walker to a lane."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

FLOAT, INT, UINT, BOOL = "f", "i", "u", "b"
"""The kinds of number, by NumPy's letters for them. All but `BOOL` have 32 bits."""
ELEMENTS = {FLOAT: ir.FloatType(), INT: ir.IntType(32), UINT: ir.IntType(32), BOOL: ir.IntType(1)}
_FLAGS = ("contract", "nsz")
"""LLVM may fuse multiply-adds, but may not reorder sums or ignore NaN, so that a walker that blows up is seen."""
_ESTIMATE = (*_FLAGS, "arcp", "afn", "ninf")
"""These flags let LLVM take the processor's estimate of 1/√x, and refine it to full precision by a Newton step."""


class Unsupported(Exception):
    """The kernel cannot do what was asked. The message is a clause that follows "the kernel cannot be used, as"."""


def _binary(real: str | None, whole: str, unsigned: str | None = None) -> Callable[["Value", Any], "Value"]:
    def operation(self: "Value", other: Any) -> "Value":
        if isinstance(other, np.ndarray):
            return NotImplemented  # the array then applies the operation to each of its entries
        operands = self.ir, self.like(other).ir
        if self.kind == FLOAT:
            return self.made(getattr(self.builder, str(real))(*operands, flags=_FLAGS))
        name = unsigned if unsigned and self.kind == UINT else whole
        return self.made(getattr(self.builder, name)(*operands))

    return operation


def _comparison(sign: str) -> Callable[["Value", Any], "Value"]:
    def operation(self: "Value", other: Any) -> "Value":
        real = "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
        name = {FLOAT: real, INT: "icmp_signed"}.get(self.kind, "icmp_unsigned")
        return self.made(getattr(self.builder, name)(sign, self.ir, self.like(other).ir), BOOL)

    return operation


def _is(number: Any, value: float) -> bool:
    return not isinstance(number, Value | np.ndarray) and number == value


class Value:
    """A vector in the kernel. Its operators accept plain numbers, and emit nothing for x + 0, x × 0 or x × 1."""

    def __init__(self, builder: ir.IRBuilder, vector: Any, kind: str = FLOAT) -> None:
        self.builder, self.ir, self.kind = builder, vector, kind
        self.inverse: Value | None = None
        """The reciprocal of this value, if that is already known."""
        self._square: Value | None = None

    def made(self, vector: Any, kind: str | None = None) -> "Value":
        """Wrap the result of an LLVM instruction as a `Value`."""
        return Value(self.builder, vector, kind or self.kind)

    def like(self, number: Any, kind: str | None = None) -> "Value":
        """A `Value` that has `number` in every lane. A `Value` is returned as it is."""
        if isinstance(number, Value):
            return number
        kind = kind or self.kind
        plain = float(np.float32(number)) if kind == FLOAT else int(number)
        return self.made(ir.Constant(self._type(kind), [plain] * self.ir.type.count), kind)

    _add, _subtract, _multiply = _binary("fadd", "add"), _binary("fsub", "sub"), _binary("fmul", "mul")
    __and__ = __rand__ = _binary(None, "and_")
    __or__ = __ror__ = _binary(None, "or_")
    __xor__ = __rxor__ = _binary(None, "xor")
    __lshift__, __rshift__ = _binary(None, "shl"), _binary(None, "ashr", "lshr")
    remainder, quotient = _binary(None, "srem", "urem"), _binary(None, "sdiv", "udiv")
    __lt__, __le__, __gt__, __ge__, equal, unequal = map(_comparison, ("<", "<=", ">", ">=", "==", "!="))

    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._add(other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._subtract(other)

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other)._subtract(self)

    def __mul__(self, other: Any) -> Any:
        return 0 if _is(other, 0) else self if _is(other, 1) else self._multiply(other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        """Multiply by the reciprocal, so that quotients with the same divisor share one division."""
        if self.inverse is not None:
            return self.inverse * other
        if self._square is not None:
            return self._square.rsqrt() * other
        inverse = self.made(self.builder.fdiv(self.like(1).ir, self.ir, flags=_FLAGS))
        inverse.inverse = self
        return inverse * other

    def __neg__(self) -> "Value":
        return 0 - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.kind == FLOAT else self.maximum(-self)

    def __pow__(self, power: int) -> Any:
        if power < 0:
            return (1 / self) ** -power
        if power < 2:
            return self if power else 1
        half = self ** (power // 2)
        return half * half * (self if power % 2 else 1)

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known until it runs")

    def maximum(self, other: Any) -> "Value":
        return (self < other).where(self.like(other), self)

    def minimum(self, other: Any) -> "Value":
        return (self > other).where(self.like(other), self)

    def where(self, if_true: "Value", if_false: Any) -> "Value":
        return if_true.made(self.builder.select(self.ir, if_true.ir, if_true.like(if_false).ir))

    def sqrt(self) -> "Value":
        root = self.intrinsic("sqrt")
        root._square = self
        return root

    def rsqrt(self) -> "Value":
        root = self.intrinsic("sqrt", _ESTIMATE)
        return self.made(self.builder.fdiv(self.like(1).ir, root.ir, flags=_ESTIMATE))

    def rough_rsqrt(self) -> "Value":
        """The processor's own estimate of 1/√x, to 12 bits or more, or else `rsqrt`."""
        width, features = self.ir.type.count, llvm.get_host_cpu_features()
        if width == 16 and features.get("avx512f"):
            operands = [self.ir, self.ir, ir.IntType(16)(-1)]  # the last two mask no lane
            return self.made(call(self.builder, "llvm.x86.avx512.rsqrt14.ps.512", self.ir.type, operands))
        if width == 8 and features.get("avx"):
            return self.made(call(self.builder, "llvm.x86.avx.rsqrt.ps.256", self.ir.type, [self.ir]))
        return self.rsqrt()

    def intrinsic(self, name: str, flags: tuple[str, ...] = _FLAGS) -> "Value":
        """Apply one of LLVM's built-in functions of a float, such as `floor`."""
        name = f"llvm.{name}.v{self.ir.type.count}f32"
        return self.made(call(self.builder, name, self.ir.type, [self.ir], flags))

    def astype(self, kind: str) -> "Value":
        if kind == self.kind or {kind, self.kind} == {INT, UINT}:
            return self.made(self.ir, kind)
        if kind == BOOL:
            return self.unequal(0)
        if self.kind == BOOL:
            return self.where(self.like(1, kind), 0)
        signed = "si" if INT in (kind, self.kind) else "ui"
        convert = getattr(self.builder, f"fpto{signed}" if self.kind == FLOAT else f"{signed}tofp")
        return self.made(convert(self.ir, self._type(kind)), kind)

    def view(self, kind: str) -> "Value":
        """Reinterpret the bits as another kind of number."""
        return self.made(self.builder.bitcast(self.ir, self._type(kind)), kind)

    def _type(self, kind: str) -> Any:
        return ir.VectorType(ELEMENTS[kind], self.ir.type.count)


def call(
    builder: ir.IRBuilder, name: str, result: Any, arguments: list[Any], flags: tuple[str, ...] = ()
) -> Any:
    """Call one of LLVM's own functions, which is declared on first use."""
    module, signature = builder.module, ir.FunctionType(result, [each.type for each in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return builder.call(function, arguments, fastmath=flags)


def objects(values: Any) -> np.ndarray:
    """Nested lists of `Value`s and numbers as a NumPy array of objects."""
    return np.asarray(values, dtype=object)
