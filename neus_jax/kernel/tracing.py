"""Translating a JAX function of one walker into the kernel, so that the jax-md step and the kernel share formulas.

The function's jaxpr, which is JAX's list of its operations, is evaluated on NumPy arrays of `Value`s. Operations that
only rearrange entries then cost nothing, and those that depend on constants alone are computed here.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jax.lax import RoundingMethod

from neus_jax.dynamics.rows import arctan2, sine_and_cosine
from neus_jax.kernel import functions
from neus_jax.kernel.code import Emitter, Index
from neus_jax.kernel.indexing import REARRANGEMENTS, windows
from neus_jax.kernel.tables import SharedArray, picked
from neus_jax.kernel.values import BOOL, FLOAT, INT, UINT, Unsupported, Value, objects

_MOST_OPERATIONS = 40_000
"""The limit on the length of one translated function, since LLVM's time grows faster than that length."""
_MOST_UNROLLED, _MOST_LOADED = 4, 256
_DTYPES: dict[str, Any] = {FLOAT: np.float32, INT: np.int32, UINT: np.uint32, BOOL: np.bool_}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")


def inline(code: Emitter, function: Callable[..., Any], *arguments: Any, kinds: str = "") -> Any:
    """Emit `function(*arguments)` on arrays of `Value`s. They are floats, unless `kinds` has a letter for each."""
    arrays = [objects(each) for each in arguments]
    typed = zip(arrays, kinds or FLOAT * len(arrays), strict=True)
    shapes = (jax.ShapeDtypeStruct(array.shape, _DTYPES[kind]) for array, kind in typed)
    closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    outputs = Evaluation(code).run(closed, arrays)
    return jax.tree.unflatten(jax.tree.structure(results), [objects(each)[()] for each in outputs])


def _remainder(x: Value, y: Value) -> Value:
    return x - (x / y).intrinsic("trunc") * y if x.kind == FLOAT else x.remainder(abs(y).maximum(1))


def _quotient(x: Any, y: Any) -> Any:
    """Integers divide toward zero. A processor would trap on a divisor that turned out to be 0."""
    if isinstance(y, Value) or y <= 0:
        raise Unsupported("it divides integers by one that it computes")
    return x.quotient(y) if isinstance(x, Value) else math.trunc(x / y)


def _log1p(x: Value) -> Value:
    """The second term restores what rounding took from the sum."""
    return functions.log(total := 1 + x) + (x - (total - 1)) / total


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": operator.abs,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: 1 - x * x,
}
"""JAX's primitives for which one function serves both plain numbers and `Value`s."""
_ELEMENTWISE: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "max": (np.maximum, Value.maximum),
    "min": (np.minimum, Value.minimum),
    "rem": (np.fmod, _remainder),
    "sign": (np.sign, lambda x: (x > 0).astype(x.kind) - (x < 0).astype(x.kind)),
    "floor": (np.floor, lambda x: x.intrinsic("floor")),
    "round": (np.rint, lambda x: x.intrinsic("rint")),
    "sqrt": (np.sqrt, Value.sqrt),
    "rsqrt": (lambda x: x**-0.5, Value.rsqrt),
    "exp": (np.exp, functions.exp),
    "log": (np.log, functions.log),
    "log1p": (np.log1p, _log1p),
    "is_finite": (np.isfinite, lambda x: abs(x) < math.inf),
    "tanh": (np.tanh, functions.tanh),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), lambda x: 1 / (1 + functions.exp(-x))),
    "sin": (np.sin, lambda x: sine_and_cosine(functions.wrapped(x))[0]),
    "cos": (np.cos, lambda x: sine_and_cosine(functions.wrapped(x))[1]),
    "eq": (np.equal, Value.equal),
    "ne": (np.not_equal, Value.unequal),
    "not": (np.invert, lambda x: x ^ -1),
    "shift_left": (np.left_shift, operator.lshift),
    "shift_right_logical": (np.right_shift, lambda x, y: x.astype(UINT) >> y),
    **{name: (getattr(operator, name),) * 2 for name in ("lt", "le", "gt", "ge", "xor")},
    **{name: (getattr(operator, f"{name}_"),) * 2 for name in ("and", "or")},
}
"""JAX's primitives that need one function for plain numbers and another for `Value`s."""
_REDUCTIONS = {"reduce_sum": operator.add, "reduce_and": operator.and_, "reduce_or": operator.or_}


class Evaluation:
    """Emits a traced JAX function, and counts its operations."""

    def __init__(self, code: Emitter) -> None:
        self._code, self._operations = code, 0
        self._elementwise = _ELEMENTWISE | {"atan2": (np.arctan2, partial(inline, code, arctan2))}

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

        def read(variable: Any) -> Any:
            value = variable.val if isinstance(variable, Literal) else known[variable]
            return value if isinstance(value, SharedArray) else np.asarray(value)

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(each) for each in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return [read(each) for each in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "platform_index":
            return np.int32(
                next(n for n, each in enumerate(params["platforms"]) if not each or "cpu" in each)
            )
        if name == "cond" and operands[0].dtype != object:
            return self.run(params["branches"][operands[0]], operands[1:])
        if name == "gather":
            return self._gather(params, *operands)
        if name == "scan" and not params["reverse"]:
            return self._scan(equation, operands)
        if name == "reshape" and isinstance(operands[0], SharedArray) and params["dimensions"] is None:
            return operands[0]._replace(shape=params["new_sizes"])
        operands = [self._whole(name, each) for each in operands]
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](*operands, **params)
        if name == "scatter-add":
            return _scatter_add(params["dimension_numbers"], *operands)
        if name in _REDUCTIONS:
            self._count(operands[0])
            fold = np.frompyfunc(_REDUCTIONS[name], 2, 1).reduce
            return reduce(lambda array, axis: fold(array, axis), sorted(params["axes"])[::-1], operands[0])
        if name == "dot_general":
            return self._dot(params["dimension_numbers"], *operands)
        kinds = [np.dtype(each.aval.dtype).kind for each in (*equation.invars, *equation.outvars)]
        function = self._scalar_function(name, kinds, params)
        with np.errstate(all="ignore"):
            result = objects(np.frompyfunc(function, len(operands), 1)(*operands))
        self._count(result)
        is_known = not any(isinstance(each, Value) for each in result.flat)
        return result.astype(equation.outvars[0].aval.dtype) if is_known else result

    def _whole(self, name: str, operand: Any) -> np.ndarray:
        if not isinstance(operand, SharedArray):
            return operand
        if operand.size > _MOST_LOADED:
            raise Unsupported(f"it applies `{name}` to a table")
        return operand.loaded(self._code)

    def _scalar_function(self, name: str, kinds: list[str], params: dict[str, Any]) -> Callable[..., Any]:
        """What a primitive does to one entry. `kinds` has the operands' kinds of number, and then the result's."""
        if name in _ARITHMETIC:
            return _ARITHMETIC[name]
        if name == "div" and kinds[0] == FLOAT:
            return lambda x, y: x * (1 / (y if isinstance(y, Value) else np.float32(y)))
        if name == "div":
            return _quotient
        if name == "integer_pow":
            return lambda x: (x if isinstance(x, Value) else np.float32(x)) ** params["y"]
        if name == "convert_element_type":
            return lambda x: x.astype(kinds[-1]) if isinstance(x, Value) else _DTYPES[kinds[-1]](x).item()
        if name == "select_n" and kinds[0] == BOOL:
            return partial(self._select, kinds[-1])
        if name not in self._elementwise or params.get("rounding_method") == RoundingMethod.AWAY_FROM_ZERO:
            raise Unsupported(f"it uses `{name}`")
        of_numbers, of_values = self._elementwise[name]

        def function(*operands: Any) -> Any:
            typed = list(zip(operands, kinds, strict=False))
            if any(isinstance(each, Value) for each in operands):
                return of_values(*(self._code.zero.like(*each) for each in typed))
            return of_numbers(*(_DTYPES[kind](number) for number, kind in typed)).item()

        return function

    def _select(self, kind: str, condition: Any, if_false: Any, if_true: Any) -> Any:
        if not isinstance(condition, Value):
            return if_true if condition else if_false
        return if_true if if_true == if_false else condition.where(condition.like(if_true, kind), if_false)

    def _gather(self, params: dict[str, Any], operand: Any, indices: Any) -> np.ndarray:
        numbers, sizes, indices = (
            params["dimension_numbers"],
            params["slice_sizes"],
            self._whole("gather", indices),
        )
        if not isinstance(operand, SharedArray) and not any(isinstance(each, Value) for each in indices.flat):
            return operand[windows(operand.shape, indices, numbers, sizes)]
        whole_rows = (
            tuple(numbers.start_index_map) == tuple(numbers.collapsed_slice_dims) == (0,)
            and tuple(sizes[1:]) == tuple(operand.shape[1:])
            and min(numbers.offset_dims, default=indices.ndim) >= indices.ndim - 1
        )
        if not whole_rows or params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
            raise Unsupported("it slices an array by an index that it computes")
        rows = [picked(self._code, operand, self._code.zero.like(each, INT)) for each in indices.flat]
        return np.stack(rows).reshape(*indices.shape[:-1], *operand.shape[1:])

    def _scan(self, equation: Any, operands: list[Any]) -> list[np.ndarray]:
        """Emit a `jax.lax.scan` that stacks no outputs as a loop, or unrolled if it is short."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        if [each.aval.shape for each in equation.outvars] != [each.shape for each in body.out_avals]:
            raise Unsupported("it keeps a result from each turn of a loop")
        held = sum(
            each.aval.shape == own.shape for each, own in zip(equation.invars, body.in_avals, strict=True)
        )
        first = held - len(body.out_avals)
        shared, carry = operands[:first], [self._whole("scan", each) for each in operands[first:held]]
        if length <= _MOST_UNROLLED and held == len(operands):
            for _ in range(length):
                carry = self.run(body, [*shared, *carry])
            return carry
        scanned = [self._by_turn(*each) for each in zip(operands[held:], body.in_avals[held:], strict=True)]
        kinds = [np.dtype(each.dtype).kind for each in body.out_avals]
        variables = [self._code.variable(each.ravel(), kind) for each, kind in zip(carry, kinds, strict=True)]

        def current() -> list[np.ndarray]:
            return [variable[0].reshape(each.shape) for variable, each in zip(variables, carry, strict=True)]

        with self._code.loop(length) as turn:
            results = self.run(body, [*shared, *current(), *(row_of(turn) for row_of in scanned)])
            for variable, result in zip(variables, results, strict=True):
                variable[0] = self._whole("scan", result).ravel()
        return current()

    def _by_turn(self, array: Any, row: Any) -> Callable[[Index], Any]:
        """The function that gives the row of `array` for a turn of a loop. `row` has its shape and type."""
        if isinstance(array, SharedArray):
            return partial(array.row, self._code)
        stored = self._code.array(len(array), row.size, np.dtype(row.dtype).kind)
        for number, values in enumerate(array.reshape(len(array), -1)):
            stored[number] = values
        return lambda turn: stored[turn].reshape(row.shape)

    def _dot(self, dimensions: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        (summed, batch), matrices = dimensions, []
        shape, terms = [left.shape[i] for i in batch[0]], math.prod(left.shape[i] for i in summed[0])
        for array, own_batch, own_summed in zip((left, right), batch, summed, strict=True):
            free = [axis for axis in range(array.ndim) if axis not in (*own_summed, *own_batch)]
            ordered = array.transpose(*own_batch, *free, *own_summed)
            matrices.append(ordered.reshape(*shape[: len(own_batch)], -1, terms))
            shape += [array.shape[i] for i in free]
        first, second = matrices
        self._count(first, second.shape[-2])
        self._count(second, first.shape[-2])
        return np.matmul(first, second.swapaxes(-1, -2)).reshape(shape)

    def _count(self, array: np.ndarray, times: int = 1) -> None:
        self._operations += times * sum(isinstance(each, Value) for each in array.flat)
        if self._operations > _MOST_OPERATIONS:
            raise Unsupported(f"it takes more than {_MOST_OPERATIONS:,} operations")


def _scatter_add(dimensions: Any, operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> Any:
    """Add `updates` to `operand` at constant `indices`. JAX does this when it differentiates a gather."""
    if any(isinstance(each, Value) for each in indices.flat):
        raise Unsupported("it adds to rows by an index that it computes")
    numbers = jax.lax.GatherDimensionNumbers(*dimensions)
    extents = iter(numbers.offset_dims)
    single = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else updates.shape[next(extents)] for axis in range(operand.ndim)]
    total = operand.astype(object)
    np.add.at(total, windows(operand.shape, indices, numbers, sizes), updates)
    return total
