"""From a user's `system.energy` or `system.force` to the forces of a batch, with any neighbour lists."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.config.code import Code, blaming
from neus_jax.config.schema.simulation import SystemTable
from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.dynamics.mechanics import Mechanics, from_energy, from_force, shifted
from neus_jax.dynamics.neighbors import Lists, watched
from neus_jax.dynamics.tracing import hidden_overflow, uses_transform, with_true_gradient
from neus_jax.errors import InputError
from neus_jax.regions.cell import FixedCell


def own_forces(
    table: SystemTable, starts: dict[str, np.ndarray], box: Any = None
) -> tuple[Mechanics, Callable[[Any], Any]]:
    """The mechanics of the user's function alone, and that function with a position as its only argument."""
    key, code = ("system.energy", table.energy) if table.energy else ("system.force", table.force)
    assert code is not None
    function, batch = code.load(key), np.stack(list(starts.values()), axis=-1)
    start, lists = batch[..., 0], table.neighbors and _lists(table.neighbors, list(starts.values()), box)
    with blaming(key, code):
        alone = partial(function, neighbor=lists.usual) if lists else function
        if table.energy and np.prod(shape := _result_shape(alone, start, code)) != 1:
            raise InputError(f"{code} returns an array of shape {list(shape)}; return one number.")
        overflows = hidden_overflow(alone, start)
        if overflows and lists:
            raise InputError(f"{code} updates a neighbour list itself; use the one that it is given.")
        if table.energy and table.fractional and uses_transform(alone, start):
            function = with_true_gradient(function, box)
        mechanics = (from_energy if table.energy else from_force)(function, table.mass, box)
        if lists:
            mechanics = replace(mechanics, force=jnp.zeros_like, listed=lists.listed(mechanics.force))
        elif overflows:
            mechanics = replace(mechanics, force=jnp.zeros_like, listed=watched(mechanics.force, overflows))
        forces, memory = repeatable_jit(lambda at: mechanics.forces(at, mechanics.memory(at)))(
            shifted(box, jnp.asarray(batch), jnp.zeros_like(batch)) if lists else batch
        )
    for lane, name in enumerate(starts):
        if memory and memory.lost[lane]:
            raise InputError(
                f"{key}: the neighbour list of {code} overflows at {name}; raise its capacity_multiplier."
            )
        if not np.isfinite(np.asarray(forces)[..., lane]).all():
            raise InputError(
                f"{key}: the force from {code} is not finite at {name}; correct one or the other."
            )
    return mechanics, lists.bound(function) if lists else function


def _result_shape(function: Callable[[Any], Any], start: np.ndarray, code: Code) -> tuple[int, ...]:
    try:
        return jax.eval_shape(function, start).shape
    except TypeError as error:
        if "required" in str(error) and "'neighbor'" in str(error):
            raise InputError(
                f"{code} takes a neighbour list; name its neighbor_fn as system.neighbors."
            ) from error
        raise


def _lists(code: Code, starts: list[np.ndarray], box: Any) -> Lists:
    key = "system.neighbors"
    neighbor_fn = code.find(key)
    with blaming(key, code):
        if not hasattr(neighbor_fn, "allocate"):
            raise InputError(f"{code} has no allocate; name what jax-md's partition.neighbor_list returns.")
        if starts[0].ndim != 2:
            raise InputError(
                f"a start has shape {list(starts[0].shape)}; write it with one row for each atom."
            )
        lists = Lists.allocated(neighbor_fn, starts, box)
        if lists.usual.cell_list_fn and box is None:
            raise InputError(
                f"{code} has a cell list, which needs positions wrapped into a box; give a model its system.box, or "
                "pass disable_cell_list=True."
            )
        if lists.usual.cell_list_fn and isinstance(box, FixedCell) and np.triu(box.edges, 1).any():
            raise InputError(
                "jax-md's cell list misses pairs unless the first edge of system.box lies along x, and the second "
                "in the xy plane; turn the box, or pass disable_cell_list=True."
            )
    return lists
