"""Writing a JAX function of one walker into a kernel, so that a formula exists once for both kinds of step.

Its jaxpr is evaluated on NumPy arrays of `Value`s. Whatever only moves entries about then costs nothing, and
whatever depends on constants alone is computed here.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from neus_jax.dynamics.rows import arctan2
from neus_jax.kernel import functions
from neus_jax.kernel.code import Code
from neus_jax.kernel.indexing import MOVES, windows
from neus_jax.kernel.values import BOOL, FLOAT, INT, UINT, Unsupported, Value, objects

_MOST_OPERATIONS = 40_000
"""In one function. LLVM's time grows faster than a function's length."""
_MOST_UNROLLED = 4
_DTYPES: dict[str, Any] = {FLOAT: np.float32, INT: np.int32, UINT: np.uint32, BOOL: np.bool_}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")


class Table(NamedTuple):
    """A one-dimensional array that all walkers share, and that is known only when the kernel runs."""

    pointer: Any
    size: int
    kind: str


def inline(code: Code, function: Callable[..., Any], *arguments: Any, kinds: str = "") -> Any:
    """`function(*arguments)`, for arrays of values. They are floats, unless `kinds` has a letter for each."""
    arrays = [objects(each) for each in arguments]
    shapes = (
        jax.ShapeDtypeStruct(array.shape, _DTYPES[kind])
        for array, kind in zip(arrays, kinds or FLOAT * len(arrays), strict=True)
    )
    closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    outputs = evaluate(code, closed, arrays)
    return jax.tree.unflatten(jax.tree.structure(results), [objects(each)[()] for each in outputs])


def evaluate(code: Code, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[np.ndarray]:
    return _Evaluation(code).run(closed, arguments)


def _remainder(x: Value, y: Value) -> Value:
    return x - (x / y).intrinsic("trunc") * y if x.kind == FLOAT else x.remainder(abs(y).maximum(1))


def _arctan2(code: Code, y: Value, x: Value) -> Value:
    return inline(code, arctan2, y, x)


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
"""These take numbers and values alike."""
_ELEMENTWISE: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "max": (np.maximum, Value.maximum),
    "min": (np.minimum, Value.minimum),
    "rem": (np.fmod, _remainder),
    "sign": (np.sign, lambda x: (x > 0).astype(x.kind) - (x < 0).astype(x.kind)),
    "floor": (np.floor, lambda x: x.intrinsic("floor")),
    "sqrt": (np.sqrt, Value.sqrt),
    "rsqrt": (lambda x: x**-0.5, Value.rsqrt),
    "exp": (np.exp, functions.exp),
    "log": (np.log, functions.log),
    "tanh": (np.tanh, functions.tanh),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), lambda x: 1 / (1 + functions.exp(-x))),
    "sin": (np.sin, lambda x: functions.sine_and_cosine(functions.wrapped(x))[0]),
    "cos": (np.cos, lambda x: functions.sine_and_cosine(functions.wrapped(x))[1]),
    "eq": (np.equal, Value.equal),
    "ne": (np.not_equal, Value.unequal),
    "not": (np.invert, lambda x: x ^ -1),
    "shift_left": (np.left_shift, operator.lshift),
    "shift_right_logical": (np.right_shift, lambda x, y: x.astype(UINT) >> y),
    **{name: (getattr(operator, name),) * 2 for name in ("lt", "le", "gt", "ge", "xor")},
    **{name: (getattr(operator, f"{name}_"),) * 2 for name in ("and", "or")},
}
"""By JAX's name: the function of numbers, and that of values."""


class _Evaluation:
    def __init__(self, code: Code) -> None:
        self._code, self._operations = code, 0
        self._elementwise = _ELEMENTWISE | {"atan2": (np.arctan2, partial(_arctan2, code))}

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

        def read(variable: Any) -> Any:
            value = variable.val if isinstance(variable, Literal) else known[variable]
            return value if isinstance(value, Table) else np.asarray(value)

        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(each) for each in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return [read(each) for each in jaxpr.outvars]

    def _equation(self, equation: Any, operands: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "gather":
            return self._gather(params, *operands)
        if any(isinstance(each, Table) for each in operands):
            raise Unsupported(f"it applies `{name}` to a table")
        if name in MOVES:
            return MOVES[name](*operands, **params)
        if name == "scan" and _only_carries(equation):
            return self._scan(operands, params)
        if name == "scatter-add":
            return _scatter_add(params, *operands)
        if name == "reduce_sum":
            self._count(operands[0])
            return reduce(lambda array, axis: np.sum(array, axis), sorted(params["axes"])[::-1], operands[0])
        if name == "dot_general":
            return self._dot(params["dimension_numbers"], *operands)
        kinds = [np.dtype(each.aval.dtype).kind for each in (*equation.invars, *equation.outvars)]
        function = self._scalar_function(name, kinds, params)
        with np.errstate(all="ignore"):
            result = objects(np.frompyfunc(function, len(operands), 1)(*operands))
        self._count(result)
        is_known = not any(isinstance(each, Value) for each in result.flat)
        return result.astype(equation.outvars[0].aval.dtype) if is_known else result

    def _scalar_function(self, name: str, kinds: list[str], params: dict[str, Any]) -> Callable[..., Any]:
        """`kinds` are those of the operands, and then that of the result."""
        if name in _ARITHMETIC:
            return _ARITHMETIC[name]
        if name == "div" and kinds[0] == FLOAT:
            return lambda x, y: x * (1 / (y if isinstance(y, Value) else np.float32(y)))
        if name == "integer_pow":
            return lambda x: (x if isinstance(x, Value) else np.float32(x)) ** params["y"]
        if name == "convert_element_type":
            return lambda x: x.astype(kinds[-1]) if isinstance(x, Value) else _DTYPES[kinds[-1]](x).item()
        if name == "select_n" and kinds[0] == BOOL:
            return partial(self._select, kinds[-1])
        if name not in self._elementwise:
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

    def _gather(self, params: dict[str, Any], operand: Any, indices: np.ndarray) -> np.ndarray:
        if not isinstance(operand, Table):
            if not any(isinstance(each, Value) for each in indices.flat):
                return operand[
                    windows(operand.shape, indices, params["dimension_numbers"], params["slice_sizes"])
                ]
            if operand.ndim != 1 or operand.dtype.kind not in (FLOAT, INT):
                raise Unsupported("it picks rows by an index that it computes")
            operand = Table(self._code.column(operand), len(operand), operand.dtype.kind)
        if (
            params["dimension_numbers"].offset_dims
            or params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
        ):
            raise Unsupported("it slices a table by an index that it computes")
        pointer, size, kind = operand

        def entry(row: Any) -> Value:
            return self._code.gather(pointer, size, self._code.zero.like(row, INT), kind)

        return objects(np.frompyfunc(entry, 1, 1)(indices[..., 0]))

    def _scan(self, operands: list[np.ndarray], params: dict[str, Any]) -> list[np.ndarray]:
        """A short loop is written out."""
        body = params["jaxpr"]
        shared, carry = operands[: -len(body.out_avals)], operands[-len(body.out_avals) :]
        if params["length"] <= _MOST_UNROLLED:
            for _ in range(params["length"]):
                carry = self.run(body, [*shared, *carry])
            return carry
        kinds = [np.dtype(each.dtype).kind for each in body.out_avals]
        variables = [self._code.variable(each.ravel(), kind) for each, kind in zip(carry, kinds, strict=True)]

        def current() -> list[np.ndarray]:
            return [variable[0].reshape(each.shape) for variable, each in zip(variables, carry, strict=True)]

        with self._code.loop(params["length"]):
            for variable, result in zip(variables, self.run(body, [*shared, *current()]), strict=True):
                variable[0] = result.ravel()
        return current()

    def _dot(self, dimensions: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        (summed, batch), sides = dimensions, []
        for side, array in enumerate((left, right)):
            free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *batch[side])]
            sides.append(
                (array.transpose(*batch[side], *free, *summed[side]), [array.shape[i] for i in free])
            )
        shared, terms = [left.shape[i] for i in batch[0]], int(np.prod([left.shape[i] for i in summed[0]]))
        first, second = (array.reshape(*shared, -1, terms) for array, _ in sides)
        self._count(first, second.shape[-2])
        self._count(second, first.shape[-2])
        return np.matmul(first, second.swapaxes(-1, -2)).reshape((*shared, *sides[0][1], *sides[1][1]))

    def _count(self, array: np.ndarray, times: int = 1) -> None:
        self._operations += times * sum(isinstance(each, Value) for each in array.flat)
        if self._operations > _MOST_OPERATIONS:
            raise Unsupported(f"it takes more than {_MOST_OPERATIONS:,} operations")


def _only_carries(scan: Any) -> bool:
    """Whether a loop reads and writes no row of its own in each turn."""
    body = scan.params["jaxpr"]
    outside = [each.aval.shape for each in (*scan.invars, *scan.outvars)]
    return outside == [each.shape for each in (*body.in_avals, *body.out_avals)]


def _scatter_add(
    params: dict[str, Any], operand: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> Any:
    """The transpose of a gather."""
    if any(isinstance(each, Value) for each in indices.flat):
        raise Unsupported("it adds to rows by an index that it computes")
    numbers = jax.lax.GatherDimensionNumbers(*params["dimension_numbers"])
    extents, single = (
        iter(numbers.offset_dims),
        (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims),
    )
    sizes = [1 if axis in single else updates.shape[next(extents)] for axis in range(operand.ndim)]
    total = operand.astype(object)
    np.add.at(total, windows(operand.shape, indices, numbers, sizes), updates)
    return total
