"""Rates, committors and reactive currents of rare transitions.

The names in `__all__` are the public API, and every submodule is private. `__init__.pyi` lists them. Each is
imported on first use, so that importing the package loads no JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
