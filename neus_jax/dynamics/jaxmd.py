"""jax-md's integrators and spaces, without the ten seconds that importing all of jax-md takes.

Its `__init__` does nothing but import every submodule, neural networks and rigid bodies included. Here the
package is registered with submodules that load on first use, so a user's `jax_md.energy` works as before.
"""

import importlib
import importlib.util
import sys
from types import ModuleType


def _submodule(name: str) -> ModuleType:
    if name.isidentifier() and importlib.util.find_spec(f"jax_md.{name}") is not None:
        return importlib.import_module(f"jax_md.{name}")
    raise AttributeError(f"module 'jax_md' has no attribute {name!r}")


def _register_lazily() -> None:
    if "jax_md" not in sys.modules and (spec := importlib.util.find_spec("jax_md")) is not None:
        package = importlib.util.module_from_spec(spec)
        vars(package)["__getattr__"] = _submodule
        sys.modules["jax_md"] = package


_register_lazily()
simulate = importlib.import_module("jax_md.simulate")
space = importlib.import_module("jax_md.space")
