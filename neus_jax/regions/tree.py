"""Cells that adapt to a sample of points: a k-d tree for each last basin, in arrays of a fixed size.

They need no range and no resolution, take any number of CVs, and are finest where the points are densest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import displacements

DEPTH = 16
_SAMPLE = 2**15
"""So many points are enough to place a few hundred cuts, or to find the spacing of a lattice."""
_MARGIN = 0.1
"""The cells reach past the points by this share of their range, so that new ground has cells of its own."""
_EVEN_CUTS, _EVEN_CUTS_ON_A_LINE, _FEW = 12, 8, 8
"""Down to this depth, which in two CVs is 64 × 64, any cell with more than a few points is halved."""
_EVEN_CUTS_IN_MANY, _FEW_IN_MANY = 9, 16
"""The same limits for `kinetic_cells`. None of its cells is empty, so it needs fewer cuts for as many cells."""
_MOST_FAVOUR = 8.0
"""Measured in its own moves, a slow CV is cut at most this many times as finely as a fast one."""


class Tree(NamedTuple):
    """Arrays over nodes. Node `b` is the root for last basin `b`, and a leaf's number names its cell."""

    column: Any
    cut: Any
    """A point goes on to node `child + 1` if its value in `column` is above this, and else to `child`."""
    child: Any
    """A leaf is its own child, and its cut is infinite."""

    def cells(self, basin: Any, values: Any) -> Any:
        """The leaves that hold [points, CVs] `values`, which are a NumPy or a JAX array."""
        node = basin.astype(np.int32)
        if isinstance(node, np.ndarray):
            for _ in range(DEPTH):
                node, above = self._down(node, values), node
                if np.array_equal(node, above):
                    break
            return node
        from jax.lax import optimization_barrier  # an analysis of rates does not load JAX

        # With these barriers XLA makes one loop of each step down, and not three.
        values = optimization_barrier(values)
        for _ in range(DEPTH):
            node = optimization_barrier(self._down(node, values))
        return node

    def leaves(self, basins: int) -> list[list[int]]:
        """The leaves under each root."""

        def under(node: int) -> list[int]:
            child = int(self.child[node])
            return [node] if child == node else under(child) + under(child + 1)

        return [under(root) for root in range(basins)]

    def _down(self, node: Any, values: Any) -> Any:
        first = values.__array_namespace__().arange(0, values.size, values.shape[1], dtype=np.int32)
        column, cut, child = (array.take(node, mode="clip") for array in self)
        return child + (values.reshape(-1).take(first + column, mode="clip") > cut)

    def _split(self, leaves: np.ndarray, column: Any, cut: np.ndarray, used: int) -> int:
        """Give `leaves` the next unused nodes as children, and return how many are used then."""
        self.column[leaves], self.cut[leaves] = column, cut
        self.child[leaves] = used + 2 * np.arange(len(leaves))
        return used + 2 * len(leaves)

    @classmethod
    def uncut(cls, nodes: int) -> Self:
        own = np.arange(nodes, dtype=np.int32)
        return cls(column=np.zeros_like(own), cut=np.full(nodes, np.inf, np.float32), child=own)


def evenly_filled(basins: int, basin: np.ndarray, values: np.ndarray, cells: int) -> Tree:
    """A tree of about `cells` equally full cells. Each cut is at the mean of the CV that spreads most."""
    node, values = _sample(basin).astype(np.int32), np.ascontiguousarray(_sample(values))
    tree, used = Tree.uncut(room := max(4 * cells, basins)), basins
    overall = np.maximum(values.var(axis=0, dtype=float), np.finfo(float).tiny)
    for _ in range(DEPTH):
        count = np.bincount(node, minlength=used)
        mean = _means(node, values, count)
        spread = _means(node, (values - mean[node]) ** 2, count) / overall
        full = (count > 1.4 * len(values) / cells) & (spread.max(axis=1) > 1e-10) & np.isinf(tree.cut[:used])
        leaves = np.flatnonzero(full)[: (room - used) // 2]
        if not len(leaves):
            break
        column = spread[leaves].argmax(axis=1)
        used = tree._split(leaves, column, mean[leaves, column], used)
        node = tree._down(node, values)
    return tree


def _sample(points: np.ndarray) -> np.ndarray:
    """At most `_SAMPLE` of the points, evenly spaced."""
    return points[:: -(-len(points) // _SAMPLE)]


def _means(cell: np.ndarray, values: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(cell, each, len(count)) / np.maximum(count, 1) for each in values.T], axis=1)


class Subdivision(NamedTuple):
    """A tree whose cuts halve cells, or the range of the points in them. The arrays are over the nodes in use."""

    tree: Tree
    basin: np.ndarray
    center: np.ndarray
    volume: np.ndarray
    """The share of the root cell, counting each cut as a halving."""
    span: np.ndarray
    """The unit of length along each CV, for comparing the distances between centres."""
    cell: np.ndarray
    """The cell of each point that the tree was fitted to."""


def halved_cells(
    axes: Sequence[Axis], basins: int, basin: np.ndarray, values: np.ndarray, most: float, nodes: int
) -> Subdivision:
    """An even grid wherever there are points, and finer cells wherever one would hold more than `most`.

    Unlike `evenly_filled`, this resolves the thin fringe of a sample. No cut is finer than the sites of a lattice.
    """
    values = np.ascontiguousarray(values)
    low, span, spacing = np.array([_extent(*each) for each in zip(axes, values.T, strict=True)]).T
    tree, node, width = Tree.uncut(nodes), basin.astype(np.int32), np.ones(len(axes))
    side, center, volume = [np.arange(basins)], [np.full((basins, len(axes)), 0.5)], [np.ones(basins)]
    first, used = 0, basins
    for depth in range(DEPTH):
        divisible = width * span > spacing
        even = depth < (_EVEN_CUTS if len(axes) > 1 else _EVEN_CUTS_ON_A_LINE)
        count = np.bincount(node, minlength=used)[first:]
        full = np.flatnonzero(count > (_FEW if even else max(most, _FEW)))[: (nodes - used) // 2]
        if not len(full) or not divisible.any():
            break
        column = int((width * divisible).argmax())
        cut = low[column] + span[column] * center[-1][full, column]
        first, used = used, tree._split(first + full, column, cut, used)
        node = tree._down(node, values)
        width[column] /= 2
        side.append(side[-1][full].repeat(2))
        center.append(center[-1][full].repeat(2, axis=0))
        center[-1][:, column] += np.tile([-0.5, 0.5], len(full)) * width[column]
        volume.append(np.full(2 * len(full), width.prod()))
    centers, unit = low + span * np.concatenate(center), np.where(span > 0, span, 1)
    return Subdivision(tree, np.concatenate(side), centers, np.concatenate(volume), unit, node)


def kinetic_cells(
    axes: Sequence[Axis],
    basins: int,
    basin: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    most: float,
    nodes: int,
) -> Subdivision:
    """Cells for the points `end` in three or more CVs, where an even grid would leave each CV only a few cuts.

    Each cell is cut in the middle of its own points, along the CV in which they are the most moves apart. A move
    goes from `start` to `end`. Slow CVs are favoured, since a walker soon forgets its place along a fast one.
    """
    end = np.ascontiguousarray(end)
    unit = _kinetic_units(axes, start, end)
    tree, node, depths = Tree.uncut(nodes), basin.astype(np.int32), np.zeros(nodes)
    side, center = np.arange(nodes), np.zeros((nodes, len(axes)))
    first, used = 0, basins
    for depth in range(DEPTH + 1):
        rows = np.flatnonzero(node >= first)
        own, values = node[rows] - first, end[rows]
        count = np.bincount(own, minlength=used - first)
        center[first:used] = mean = _means(own, values, count)
        column = (_means(own, (values - mean[own]) ** 2, count) / unit**2).argmax(axis=1)
        along = values[np.arange(len(own)), column[own]]
        low, high = np.full((2, len(count)), [[np.inf], [-np.inf]], np.float32)
        np.minimum.at(low, own, along)
        np.maximum.at(high, own, along)
        limit = _FEW_IN_MANY if depth < _EVEN_CUTS_IN_MANY else max(most, _FEW_IN_MANY)
        full = np.flatnonzero((count > limit) & (low < high))[: (nodes - used) // 2]
        if depth == DEPTH or not len(full):
            break
        # The middle of two adjacent floats may round up to the higher, and would then separate nothing.
        cut = np.minimum((low[full] + high[full]) / 2, np.nextafter(high[full], low[full]))
        parents = first + full
        first, used = used, tree._split(parents, column[full], cut, used)
        side[first:used], depths[first:used] = side[parents].repeat(2), depth + 1
        node = tree._down(node, end)
    return Subdivision(tree, side[:used], center[:used], 0.5 ** depths[:used], unit, node)


def _kinetic_units(axes: Sequence[Axis], start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each CV, the length of a typical move, divided by the CV's slowness up to `_MOST_FAVOUR`.

    The slowness is the distance between two unrelated points over the length of a move, so a fast CV has 1.
    """
    start, end = _sample(start), _sample(end)
    move, apart = (
        np.sqrt(np.mean(displacements(axes, origin, end) ** 2, axis=0))
        for origin in (start, np.random.default_rng(0).permutation(end))
    )
    apart = np.where(apart > 0, apart, 1)
    move = np.maximum(move, 1e-6 * apart)
    return move / np.minimum(apart / move, _MOST_FAVOUR)


def _extent(axis: Axis, values: np.ndarray) -> tuple[float, float, float]:
    """The low end and length of a CV's root cell, and the least distance between its values."""
    spacing = float(np.diff(np.unique(_sample(values))).min(initial=np.inf))
    if axis.period is not None:
        return -axis.period / 2, axis.period, spacing
    low, high = float(values.min()), float(values.max())
    return low - _MARGIN * (high - low), (1 + 2 * _MARGIN) * (high - low), spacing
