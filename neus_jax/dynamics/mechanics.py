"""What an integrator needs to know of a system: forces, masses, constraints and the box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from neus_jax.dynamics.constraints import Solver
from neus_jax.dynamics.jaxmd import space
from neus_jax.dynamics.rows import materialize
from neus_jax.dynamics.water import Images
from neus_jax.regions.cell import FixedCell

Positions = Float[Array, "*shape lanes"]
Box = ArrayLike | FixedCell | None


class Listed(NamedTuple):
    """A force that reads neighbour lists: see `neighbors.py`."""

    lists: Any
    """One walker's lists as a frame begins."""
    evaluate: Callable[[Positions, Any], tuple[Positions, Any, Array]]
    """From a batch and its lists, gives the force, the updated lists, and whether each lane's force lacks pairs."""


class Memory(NamedTuple):
    """What a `Listed` force keeps from step to step, with the lane axis first."""

    lists: Any
    lost: Array
    """Whether a lane's force has lacked pairs at any step."""


@dataclass(frozen=True, eq=False)
class Mechanics:
    """A system of particles, as functions of a batch with the lane axis last."""

    force: Callable[..., Positions]
    """The force on a batch. That of a user's function also takes the batch's neighbour lists, if it needs them."""
    mass: ArrayLike = 1.0
    """The mass: one number, one for each row of a position, or one for each coordinate."""
    box: Box = None
    """The side or sides of a periodic box, or a cell of any shape. Positions are kept inside it."""
    constraints: Solver | None = None
    isolated: bool = False
    """Whether only relative positions matter. Such a system is kept centred: float32 loses digits as it drifts."""
    cpu_lanes: int = 128
    conservative: bool = True
    """Whether the force is known to be the gradient of an energy."""
    added: tuple[Callable[[Positions], Positions], ...] = ()
    """The extra forces that `with_force` has included in `force`."""
    listed: Listed | None = None
    """A further force, which `forces` adds to `force`."""
    frozen: tuple[int, ...] = ()
    """The rows of a position that never move."""
    images: Images | None = None
    """For a box of water, which is kept centred on its solute. Its sites and the box's own rows count as frozen."""

    def memory(self, batch: Positions) -> Memory | None:
        """What `forces` takes at the first step of a frame."""
        if self.listed is None:
            return None
        lanes = batch.shape[-1]
        lists = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *jnp.shape(x))), self.listed.lists)
        return Memory(lists, jnp.zeros(lanes, bool))

    def forces(self, batch: Positions, memory: Memory | None) -> tuple[Positions, Memory | None]:
        """The whole force, and the memory for the next step."""
        if self.listed is None or memory is None:
            return self.force(batch), None
        force, lists, lost = self.listed.evaluate(batch, memory.lists)
        # NaNs all fall in one cell of a list, and that is not the list's fault.
        finite = jnp.isfinite(batch).reshape(-1, batch.shape[-1]).all(axis=0)
        return self.force(batch) + force, Memory(lists, memory.lost | (lost & finite))

    def moving(self, batch: Array | np.ndarray) -> np.ndarray:
        """A mask of the rows that are not frozen, shaped to broadcast against a batch."""
        return ~np.isin(np.arange(len(batch)), self.frozen).reshape((-1,) + (1,) * (batch.ndim - 1))

    def held(self, batch: Positions, still: Positions | float = 0.0) -> Positions:
        """`batch`, with its frozen rows taken from `still`."""
        return jnp.where(self.moving(batch), batch, still) if self.frozen else batch

    def masses(self, batch: Positions) -> np.ndarray:
        """The masses, shaped to broadcast against a batch."""
        mass = np.asarray(self.mass, np.float32)
        return mass.reshape(mass.shape + (1,) * (batch.ndim - mass.ndim))

    def centered(self, batch: Positions) -> Positions:
        """Move an isolated system's centre of mass to the origin, or that of the solute in a box of water."""
        if self.images is not None:
            return self.images.centered(batch)
        if not self.isolated:
            return batch
        mass = self.masses(batch)
        return batch - (mass / mass.sum() * batch).sum(axis=0)

    def arranged(self, batch: Positions) -> Positions:
        """The positions that a frame ends with: centred, and with each molecule in a box at its nearest image."""
        centered = self.centered(batch)
        return centered if self.images is None else self.images.wrapped(materialize(centered))

    def with_force(self, extra: Callable[[Positions], Positions]) -> "Mechanics":
        """Add the force `extra`. It is minus the gradient of an energy of the centred positions, which CVs read."""

        def force(position: Positions) -> Positions:
            centered, pull_back = jax.vjp(self.centered, position)
            own = self.force(position)
            return own + _real(self.box, pull_back(materialize(extra(materialize(centered))))[0])

        return replace(self, force=force, added=(*self.added, extra))


def shifted(box: Box, position: Positions, move: Positions) -> Positions:
    """The positions after a move in real space, wrapped into any box."""
    if box is None:
        return space.free()[1](position, move)
    if isinstance(box, FixedCell):
        return box.shift(position, move)
    return space.periodic(np.asarray(box, np.float32)[..., None])[1](position, move)


def from_force(force: Callable[..., Array], mass: ArrayLike = 1.0, box: Box = None) -> Mechanics:
    """A system from the force on one walker, which need not be a gradient."""

    def batched(batch: Positions, lists: Any = None) -> Positions:
        def one_force(position: Array, neighbor: Any) -> Array:
            return jnp.asarray(_call(force, position, neighbor), position.dtype).reshape(position.shape)

        return jax.vmap(one_force, in_axes=(-1, 0), out_axes=-1)(batch, lists)

    return Mechanics(batched, mass, box, conservative=False)


def from_energy(energy: Callable[..., Array], mass: ArrayLike = 1.0, box: Box = None) -> Mechanics:
    """A system from the energy of one walker, such as any function of `jax_md.energy`."""
    energies = jax.vmap(lambda position, lists: _call(energy, position, lists).reshape(()), in_axes=(-1, 0))

    def batched(batch: Positions, lists: Any = None) -> Positions:
        # Differentiating the batch's sum keeps the lane axis last; `vmap` of `grad` moves it to the front.
        return _real(box, jax.grad(lambda at: -energies(at, lists).sum())(batch))

    return Mechanics(batched, mass, box)


def _call(function: Callable[..., Array], position: Array, neighbor: Any) -> Any:
    return function(position) if neighbor is None else function(position, neighbor=neighbor)


def _real(box: Box, force: Positions) -> Positions:
    return box.real_force(force) if isinstance(box, FixedCell) else force
