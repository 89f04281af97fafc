"""Lines across periodic seams, and cells over CVs: even bins, which can cut a line, or those around given points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from neus_jax.regions.axis import Axis

OFF_GRID = -1


def displacements(axes: Sequence[Axis], start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """From each row of `start` to that of `end`, both [points, CVs], the short way round a periodic CV."""
    moved = end - start.astype(float)
    for column, axis in zip(moved.T, axes, strict=True):
        if axis.period is not None:  # `Axis.wrap` takes five times as long
            column -= np.floor(column / axis.period + 0.5) * axis.period
    return moved


def unwrapped(axes: Sequence[Axis], path: np.ndarray) -> np.ndarray:
    """A path, [frames, CVs], with whole periods added so that it runs on across periodic seams."""
    path = path.astype(float)
    for column, axis in enumerate(axes):
        if axis.period is not None:
            path[1:, column] -= np.cumsum(np.rint(np.diff(path[:, column]) / axis.period)) * axis.period
    return path


@dataclass(frozen=True, eq=False)
class Grid:
    """Values have one column for each of `axes`. A cell is a bin's index in the flattened grid."""

    axes: tuple[Axis, ...]
    edges: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def widths(self) -> np.ndarray:
        return np.array([(edges[-1] - edges[0]) / (len(edges) - 1) for edges in self.edges])

    @property
    def centers(self) -> np.ndarray:
        """The middle of each cell: [cells, axes]."""
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]
        return np.stack(np.meshgrid(*middles, indexing="ij"), axis=-1).reshape(self.size, -1)

    @property
    def closed(self) -> tuple[bool, ...]:
        """For each axis, whether its bins cover a whole period, so that the first and the last are neighbours."""
        return tuple(self._turn(i) == bins for i, bins in enumerate(self.shape))

    def largest_beside(self, table: np.ndarray) -> np.ndarray:
        """For each bin, the largest value of `table` in it and in the bins that share a face with it."""
        modes = ("wrap" if closed else "nearest" for closed in self.closed)
        along = [ndimage.maximum_filter1d(table, 3, i, mode=mode) for i, mode in enumerate(modes)]
        return np.max(along, axis=0)

    def flooded(self, seeds: np.ndarray, passable: np.ndarray) -> np.ndarray:
        """The mask `seeds`, together with all the bins that it reaches through `passable` ones."""
        while True:
            reached = ndimage.binary_propagation(seeds, mask=passable)
            seeds = reached | (self.largest_beside(reached) & passable)  # this step crosses the seams
            if np.array_equal(seeds, reached):
                return reached

    def cells(self, values: np.ndarray) -> np.ndarray:
        """The cell of each point, or `OFF_GRID`. A bin holds its lower edge; the last holds both."""
        values = np.asarray(values)
        return self._cells_at([self._in_bins(i, values[..., i]) for i in range(len(self.axes))])

    def pieces(self, start: np.ndarray, displacement: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Cut the lines from `start` to `start + displacement` at the edges, and drop what is off the grid.

        Yields batches of pieces: their lines, their cells, and their shares of their lines' lengths. A batch holds
        at most one piece of a line. Lines may wind round a periodic CV.
        """
        axes = range(len(self.axes))
        origin = np.stack([self._in_bins(i, start[:, i]) for i in axes])
        speed = np.ascontiguousarray(displacement.T) / self.widths[:, None]
        line = np.flatnonzero((speed != 0).any(axis=0))
        origin, speed = origin.take(line, axis=1), speed.take(line, axis=1)
        edge = np.stack([self._next_edge(i, origin[i], speed[i]) for i in axes])
        done = np.zeros(len(line))
        while len(line):
            with np.errstate(divide="ignore"):
                arrival = np.abs((edge - origin) / speed)
            until = np.minimum(arrival.min(axis=0), 1)
            middle = origin + speed * ((done + until) / 2)
            cell = self._cells_at([self._wound(i, middle[i]) for i in axes])
            kept = np.flatnonzero(cell != OFF_GRID)
            yield line[kept], cell[kept], (until - done)[kept]
            going = np.flatnonzero(until < 1)
            passed = (arrival <= until).take(going, axis=1)
            origin, speed, edge = (each.take(going, axis=1) for each in (origin, speed, edge))
            for i, own in enumerate(map(np.flatnonzero, passed)):
                edge[i, own] = self._next_edge(i, edge[i].take(own), speed[i].take(own))
            line, done = line[going], until[going]

    def _in_bins(self, i: int, values: np.ndarray) -> np.ndarray:
        """The distance from the lowest edge, in bins."""
        edges = self.edges[i]
        return self._wound(i, (values.astype(float) - edges[0]) / (edges[-1] - edges[0]) * self.shape[i])

    def _turn(self, i: int) -> float | None:
        """The period in bins."""
        period = self.axes[i].period
        return None if period is None else round(period / self.widths[i], 9)

    def _wound(self, i: int, position: np.ndarray) -> np.ndarray:
        turn = self._turn(i)
        return position if turn is None else position - np.floor(position / turn) * turn

    def _next_edge(self, i: int, position: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """The first edge past `position`, in bins, in the direction of `speed`; infinite if there is none."""
        bins, turn, rising = self.shape[i], self._turn(i), speed >= 0
        if turn == bins:
            way = 2.0 * rising - 1
            return way * (np.floor(way * position) + 1)
        # Off the grid there are no edges, up to the next image of a grid that covers part of a period.
        images = 0.0 if turn is None else np.floor(position / turn + 1e-9 * np.where(rising, 1, -1)) * turn
        local, gap = np.round(position - images, 9), np.inf if turn is None else turn
        above = np.where(local >= bins, gap, np.maximum(np.floor(local) + 1, 0))
        below = np.where(local <= 0, bins - gap, np.minimum(np.ceil(local) - 1, bins))
        return images + np.where(rising, above, below)

    def _cells_at(self, positions: list[np.ndarray]) -> np.ndarray:
        cell, inside = np.zeros(()), np.ones((), bool)
        for position, bins in zip(positions, self.shape, strict=True):
            inside = inside & (position >= 0) & (position <= bins)
            cell = cell * bins + np.minimum(np.floor(position), bins - 1)
        return np.where(inside, cell, OFF_GRID).astype(np.int64)


class Landmarks:
    """The cells of the points nearest to each of `centers`, with each CV measured in units of its `widths`."""

    def __init__(self, axes: tuple[Axis, ...], centers: np.ndarray, widths: np.ndarray) -> None:
        self.axes, self.centers, self.widths, self.size = axes, centers, widths, len(centers)
        # To the tree, a side of 0 is not periodic.
        self._box = np.array([axis.period or 0 for axis in axes]) / widths
        self._tree = KDTree(self._scaled(centers), boxsize=self._box)

    def cells(self, values: np.ndarray) -> np.ndarray:
        return self._tree.query(self._scaled(values))[1]

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        scaled, periodic = values / self.widths, self._box > 0
        # The second remainder moves a value that rounded up to the side back to 0.
        scaled[:, periodic] = scaled[:, periodic] % self._box[periodic] % self._box[periodic]
        return scaled
