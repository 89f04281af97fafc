"""XLA options that make small batched steps fast on a CPU."""

from functools import cache
from typing import Any

import jax
import numpy as np

_DISABLED_PASSES = (
    "cse_barrier_expander",  # removes `rows.keep` before fusion, which then recomputes tables
    "small-while-loop-hoisting",  # compiles a tiny loop with an emitter that fails on `rows.keep`
    "cpu-parallel-task-assigner",  # splits microsecond kernels over threads, when each core has its own batch
)
_WANTED: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # Reusing buffers puts the kernels in a chain. The runtime hands a wide graph's kernels to other threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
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
