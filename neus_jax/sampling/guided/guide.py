"""The guide: how many walkers a unit of weight gets at each place.

A poor guide costs precision and nothing else, since splitting and merging are unbiased whatever it says.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from neus_jax.regions.tree import Tree
from neus_jax.sampling.guided.facts import LEVELS, NODES, REGIONS
from neus_jax.sampling.guided.levels import NOTHING, Levels
from neus_jax.sampling.guided.readings import Reader


class Fine(NamedTuple):
    """The part of a guide that reads velocities and further CVs. The arrays have an entry for each cell of `levels`."""

    levels: Levels
    log_importance: Any
    kind: Any


class Guide(NamedTuple):
    """A cell is a leaf of `tree`, on the stratified CVs. The arrays have an entry for each node, except `share`."""

    tree: Tree
    log_importance: Any
    """The logarithm of the walkers for a unit of weight, up to a constant for each last basin."""
    kind: Any
    """Only walkers in cells of one kind merge."""
    rank: Any
    """The cell's place when all are sorted by last basin, kind and importance. It is None beside a `fine` part."""
    length: Any
    """The mean frames in a segment."""
    share: Any
    """The share of the walkers that each last basin gets."""
    fine: Fine | None = None
    """Its importance is added to the tree's, and its kinds replace the tree's."""

    @classmethod
    def flat(cls, reader: Reader, basins: int) -> Self:
        zeros, node, fine = np.zeros(NODES, np.float32), np.arange(NODES, dtype=np.int32), None
        if reader.has_network:
            none = np.zeros(basins * REGIONS * LEVELS, np.int32)
            fine = Fine(Levels.untrained(reader, basins), np.full(len(none), -np.inf, np.float32), none)
        return cls(
            Tree.uncut(NODES), zeros, node, None if fine else node, zeros, np.full(basins, 1 / basins), fine
        )

    def stored(self) -> dict[str, Any]:
        return {name: each for name, each in self._asdict().items() if each is not None}

    def judge(self, reader: Reader, basin: Any, readings: Any) -> tuple[Any, Any, Any]:
        """Each walker's node in the tree, the logarithm of its importance, and its kind."""
        node = self.tree.cells(basin, readings[:, : reader.stratified])
        log_importance, kind = (array.take(node, mode="clip") for array in (self.log_importance, self.kind))
        if self.fine is None:
            return node, log_importance, kind
        levels = self.fine.levels
        cell = levels.cells(basin, node, levels.network(basin, reader.features(readings)))
        added, finer = (array.take(cell, mode="clip") for array in self.fine[1:])
        kind = jnp.where(levels.aim.take(basin, mode="clip") != NOTHING, finer, kind)
        return node, jnp.logaddexp(log_importance, added), kind
