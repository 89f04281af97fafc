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
    steep = jnp.abs(y) > jnp.abs(x)
    ratio = jnp.abs(jnp.where(steep, x, y) / jnp.where(steep, y, x))
    series = _COEFFICIENTS[0]
    for coefficient in _COEFFICIENTS[1:]:
        series = series * ratio**2 + coefficient
    angle = jnp.where(steep, np.pi / 2 - ratio * series, ratio * series)
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)
