"""The checker that jaxtyping's import hook applies to the package during tests."""

from typing import get_args

import jax
import numpy as np
from beartype import beartype
from jaxtyping import AbstractArray


def only_shapes(function):
    """Have beartype check the annotations that hold an array's shape and dtype. The others are left to mypy."""
    hints = {name: _or_numpy(hint) for name, hint in function.__annotations__.items() if _has_shape(hint)}
    function.__annotations__ = hints
    return beartype(function) if hints else function


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


def _has_shape(hint):
    return _is_array(hint) or any(map(_has_shape, get_args(hint)))


def _or_numpy(hint):
    """JAX takes a NumPy array wherever it takes one of its own."""
    if _is_array(hint) and hint.array_type is jax.Array:
        return hint.dtype[jax.Array | np.ndarray, hint.dim_str]
    return hint
