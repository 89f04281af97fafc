"""Rates, committors and reactive currents of rare transitions.

The names in `__all__` are the public API, and every submodule is private. Each name is imported on first use,
so that importing the package loads no JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neus_jax.errors import InputError, NeusError, RunError, StoppedEarly

if TYPE_CHECKING:
    from neus_jax.analysis.results import Estimate, Results
    from neus_jax.api.analyze import analyze
    from neus_jax.api.check import check
    from neus_jax.api.fit import fit
    from neus_jax.api.imports import import_segments, import_westpa
    from neus_jax.api.init import examples, init
    from neus_jax.api.run import run
    from neus_jax.api.shoot import shoot
    from neus_jax.api.status import status
    from neus_jax.committor.neural import load_committor
    from neus_jax.storage.progress import Progress
    from neus_jax.sweeps.plan import sweep

__all__ = [
    "Estimate",
    "InputError",
    "NeusError",
    "Progress",
    "Results",
    "RunError",
    "StoppedEarly",
    "analyze",
    "check",
    "examples",
    "fit",
    "import_segments",
    "import_westpa",
    "init",
    "load_committor",
    "run",
    "shoot",
    "status",
    "sweep",
]

_MODULES = {
    "Estimate": "analysis.results",
    "Progress": "storage.progress",
    "Results": "analysis.results",
    "examples": "api.init",
    "import_segments": "api.imports",
    "import_westpa": "api.imports",
    "load_committor": "committor.neural",
    "sweep": "sweeps.plan",
}
"""Where a name lives, unless it has the module of its own name in `api`."""


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, f'api.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
