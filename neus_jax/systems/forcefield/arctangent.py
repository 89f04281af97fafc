"""A polynomial `atan2`, since XLA calls the C library's one lane at a time on a CPU."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# atan(t) / t as a polynomial in t² on [0, 1], good to float32's rounding. The highest power comes first.
_COEFFICIENTS = (
    np.polynomial.Chebyshev.interpolate(lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u), 8, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


def arctan2(y: Array, x: Array) -> Array:
    # In the first quadrant, the angle from the diagonal has the tangent (y − x) / (y + x), within ±1.
    ratio = (jnp.abs(y) - jnp.abs(x)) / (jnp.abs(y) + jnp.abs(x))
    series = _COEFFICIENTS[0]
    for coefficient in _COEFFICIENTS[1:]:
        series = series * ratio**2 + coefficient
    angle = np.pi / 4 + ratio * series
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)
