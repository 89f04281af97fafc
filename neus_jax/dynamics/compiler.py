"""XLA options that make small batched steps fast on a CPU, and sums repeatable on a GPU."""

import os
from collections.abc import Callable
from functools import cache, wraps
from importlib.metadata import entry_points
from typing import Any

import jax
import numpy as np

_DISABLED_PASSES = (
    "cse_barrier_expander",  # removes `rows.materialize` before fusion, which then recomputes arrays
    "small-while-loop-hoisting",  # compiles a tiny loop with an emitter that fails on `rows.materialize`
    "cpu-parallel-task-assigner",  # splits microsecond loops over threads, though each core has its own batch
)
_WANTED: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # Reused buffers make each fused loop wait for the last, so the runtime does not spread them over threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
}
_PATIENT = {
    # Cores that run boxes of water may finish a batch minutes apart, and XLA would end the process after 40 s.
    f"xla_cpu_collective_{name}_seconds": 86_400
    for name in ("call_warn_stuck", "call_terminate_timeout", "timeout")
}
_REPEATABLE = {
    # Without the first, a GPU adds the terms of a scatter in no fixed order. With it alone, jaxlib 0.10 makes each
    # scatter a loop of three launches for each row. The second sorts the terms instead.
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_enable_scatter_determinism_expander": True,
}
_LLVM_FLAGS = "--xla_backend_extra_options"
_NEWEST_TRIED = (0, 12)
"""The newest JAX known to accept our LLVM option. LLVM ends the process on an unknown one, so it cannot be probed."""


def interleave_loops() -> None:
    """Have LLVM interleave long loops too, as each round of the random generator must wait for the last.

    XLA takes LLVM's options only from the environment, once, before JAX first computes.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("--")
    if _LLVM_FLAGS in flags or names_a_file or jax.__version_info__[:2] > _NEWEST_TRIED:
        return
    if jax.config.values["jax_platforms"] == "cpu" or not entry_points(group="jax_plugins"):
        os.environ["XLA_FLAGS"] = f"{flags} {_LLVM_FLAGS}=-small-loop-cost=2000".strip()


def compiler_options(on_cpu: bool | None = None) -> dict[str, Any]:
    """The options for a program that steps walkers, by default on JAX's own backend."""
    on_cpu = jax.default_backend() == "cpu" if on_cpu is None else on_cpu
    return _known(_WANTED | _PATIENT if on_cpu else _REPEATABLE)


def repeatable_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a program that gives the same bits each time on a GPU too. A gradient often has a scatter.

    The options are found at the first call, since asking for them starts JAX's backend.
    """
    jitted = cache(lambda: jax.jit(function, compiler_options=_known(_REPEATABLE), **options))
    return wraps(function)(lambda *arguments: jitted()(*arguments))


def multiply_precisely() -> None:
    """Have products of float32 keep all their bits on a GPU, which would round their factors to 10, unless the user
    has chosen a precision. The forces of a user's energy would otherwise be wrong in the third digit."""
    if given_precision() is None and entry_points(group="jax_plugins"):
        jax.config.update("jax_default_matmul_precision", "highest")


@cache
def given_precision() -> str | None:
    """The precision of matrix products, as it was before `multiply_precisely`."""
    return jax.config.values["jax_default_matmul_precision"]


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the `options` that this jaxlib accepts."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
