"""What the sampler needs from any dynamics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int32, Shaped, UInt32

State = dict[str, Array]
"""A batch of walkers: `position`, and `momentum` where the dynamics has one.

Each array has one walker's shape followed by the lane axis: a molecule's positions are [atoms, 3, lanes].
"""

Keys = UInt32[Array, "2 lanes"]
"""Raw threefry key data, one key for each lane."""

HEALTHY, NOT_FINITE, CONSTRAINTS_BROKEN, LIST_OVERFLOWED = 0, 1, 2, 3


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A Markov process, observed once a frame. A lane's future depends only on its own state and key."""

    start: Callable[[Keys, Shaped[Array, "... lanes"]], State]
    """States at the given positions, moved onto the constraints, with fresh thermal momenta."""
    advance: Callable[[Keys, State], State]
    """The states one frame later."""
    health: Callable[[State], Int32[Array, " lanes"]]
    """`HEALTHY` for each lane, or what went wrong."""
    steps_per_frame: int
    frame_time: float
    cpu_lanes: int = 64
    """The narrowest batch that runs near full speed on one CPU core."""
    cpu_least_lanes: int | None = None
    """For a step that is as fast on so few lanes, and cheap to compile again: a batch narrows to these as it ends."""
    run_job: Callable[..., Any] | None = None
    """For dynamics that can run a whole `kernel.queue.Job` on some number of cores, the function that does."""
    inertial: bool = False
    """Whether its states have momenta, which decay at the rate `friction`."""
    friction: float = 0.0
    bonds: Any = None
    """For a molecule, the pairs of atoms that are bonded: [bonds, 2]."""
    kT: float | None = None
    with_force: Callable[[Callable[[Array], Array]], "Dynamics"] | None = None
    """The same dynamics with one more force. Only dynamics with a Boltzmann distribution have this, and `kT`."""


def health(state: State, broken: Callable[[Array], Any] = lambda _: False) -> Int32[Array, " lanes"]:
    """`broken` says of each lane's position whether it has left its constraints."""
    finite = [jnp.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0) for array in state.values()]
    if_finite = jnp.where(broken(state["position"]), CONSTRAINTS_BROKEN, HEALTHY)
    return jnp.where(jnp.stack(finite).all(axis=0), if_finite, NOT_FINITE).astype(jnp.int32)
