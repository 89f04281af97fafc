"""The moves that a guide learns from: those of the history, and under reversible dynamics some of them run backward."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from neus_jax.numerics.threads import side_by_side
from neus_jax.regions.tree import Subdivision
from neus_jax.sampling.guided.history import Moves
from neus_jax.sampling.guided.levels import Levels, Seen
from neus_jax.sampling.guided.readings import Reader

_COMMITTED = 0.1
"""Moves that lead to at least this progress are also learned in reverse."""


class Sample(NamedTuple):
    """Moves, with how the guide sees the start and the end of each, and the nodes of its tree that hold those."""

    moves: Moves
    seen: Sequence[Seen]
    nodes: Sequence[np.ndarray]

    def with_reversed(
        self,
        reader: Reader,
        levels: Levels | None,
        nodes: Subdivision,
        time: np.ndarray,
        progress: Sequence[np.ndarray],
        known: np.ndarray,
    ) -> Self:
        """Add the last part of the reactive paths between the `known` basins, as climbs out of the basin reached.

        A guide would otherwise keep to the first pass that it finds, although the other direction has found a better.
        A move is reactive with the chance that the `progress` at its end gives. It is taken to head for the basin
        whose walkers have the densest `time` there.
        """
        start, end = self.seen
        chance = np.where(start.basin == end.basin, progress[1], 1)
        rows = np.flatnonzero((chance >= _COMMITTED) & known[start.basin])
        moves, origin = Moves._make(each[rows] for each in self.moves), start.basin[rows]
        density, targets = np.append(time / nodes.volume, -1), np.flatnonzero(known)
        places = [
            np.where(origin == n, -1, nodes.tree.cells(np.full(len(rows), n), end.values[rows]))
            for n in targets
        ]
        goal = targets[density[np.array(places)].argmax(axis=0)]
        moves.weight[:] *= np.minimum(chance[rows], 1)
        basins = goal, np.where(progress[0][rows] < _COMMITTED, origin, goal)
        seen = [
            Seen.of(reader, levels, basin, reader.reversed(readings))
            for basin, readings in zip(basins, (moves.end, moves.start), strict=True)
        ]
        cells = [nodes.tree.cells(each.basin, each.values) for each in seen]
        return type(self)(
            Moves(*(np.concatenate(both) for both in zip(self.moves[:2], moves[:2], strict=True))),
            side_by_side(Seen.joined, self.seen, seen),
            list(np.concatenate([self.nodes, cells], axis=1)),
        )
