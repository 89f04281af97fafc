"""XLA options that make small batched steps fast on a CPU."""

from functools import cache
from typing import Any

import jax
import numpy as np

_WANTED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def cpu_options() -> dict[str, Any]:
    """Those of the wanted options that this jaxlib knows; none on another backend."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _WANTED.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
