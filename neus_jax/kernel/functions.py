"""Elementary functions as polynomials, good to a few float32 roundings, since the C library's are not vectorised."""

import numpy as np

from neus_jax.dynamics.rows import fit_polynomial
from neus_jax.kernel.values import FLOAT, INT, Value

_MANTISSA, _BIAS = 23, 127
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))
_EXP2 = fit_polynomial(np.exp2, 5, -0.5, 0.5)
_LOG1P_RATIO = fit_polynomial(lambda x: np.log1p(x) / x, 7, 0.5**0.5 - 1, 2**0.5 - 1)


def exp(x: Value) -> Value:
    """The exponential, clamped between the least and the greatest normal float32."""
    power = (x * np.log2(np.e)).maximum(1 - _BIAS).minimum(_BIAS)
    whole = power.intrinsic("rint")
    return _EXP2(power - whole) * ((whole.astype(INT) + _BIAS) << _MANTISSA).view(FLOAT)


def log(x: Value) -> Value:
    """The natural logarithm of a positive number, which is split as m × 2ⁿ with m within a factor √2 of 1."""
    exponent = (x.view(INT) - _ROOT_HALF) >> _MANTISSA
    excess = (x.view(INT) - (exponent << _MANTISSA)).view(FLOAT) - 1
    return excess * _LOG1P_RATIO(excess) + exponent.astype(FLOAT) * np.log(2)


def tanh(x: Value) -> Value:
    return 1 - 2 / (exp(2 * x) + 1)


def wrapped(angle: Value) -> Value:
    return angle - (angle / (2 * np.pi)).intrinsic("rint") * (2 * np.pi)
