"""Functions of a few CVs, tabulated on even cells whose outermost ones reach to infinity."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import Grid, displacements


@dataclass(frozen=True, eq=False)
class Mesh:
    """A grid on which functions are tabulated, with one value for each cell. A periodic CV spans its whole period.

    `values` is [n, the grid's CVs], as a NumPy or a JAX array, and results are of the same kind.
    """

    grid: Grid

    def finer(self, factor: int) -> "Mesh":
        edges = (np.linspace(each[0], each[-1], factor * (len(each) - 1) + 1) for each in self.grid.edges)
        return Mesh(Grid(self.grid.axes, tuple(edges)))

    def cells(self, values: Any) -> Any:
        xp = values.__array_namespace__()
        return self._flat([xp.floor(self._place(i, values)).astype(np.int32) for i in range(values.shape[1])])

    def spline(self, table: Any, values: Any, first: int = 0) -> Any:
        """The quadratic B-spline with coefficients `table[first:]`. Its slope is continuous, and 0 off the grid."""
        xp, choices = values.__array_namespace__(), []
        for i in range(values.shape[1]):
            place = self._place(i, values)
            cell = xp.floor(place)
            past = place - cell
            shares = (1 - past) ** 2 / 2, 0.5 + past * (1 - past), past**2 / 2
            choices.append([(cell.astype(np.int32) + step - 1, share) for step, share in enumerate(shares)])
        total = 0
        for corner in product(*choices):
            term = table[first + self._flat([cell for cell, _ in corner])]
            for _, share in corner:
                term = term * share
            total = total + term
        return total

    def moves(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The displacements from `before` to `after`, in units of the cells' widths."""
        return displacements(self.grid.axes, before, after) / self.grid.widths

    def smoothed(self, table: np.ndarray, cells: float) -> np.ndarray:
        """Convolve `table` with a Gaussian whose standard deviation is `cells` cell widths."""
        modes = ["wrap" if axis.period else "reflect" for axis in self.grid.axes]
        return gaussian_filter(table.astype(float).reshape(self.grid.shape), cells, mode=modes).ravel()

    def distances(self, marked: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The distance from each cell to the nearest `marked` one, in units of `unit[i]` cells along CV i."""
        if not marked.any():
            return np.full(len(marked), np.inf)
        shape = self.grid.shape
        margins = [size // 2 if axis.period else 0 for axis, size in zip(self.grid.axes, shape, strict=True)]
        unmarked = np.pad(~marked.reshape(shape), [(margin, margin) for margin in margins], "wrap")
        inner = tuple(slice(margin, margin + size) for margin, size in zip(margins, shape, strict=True))
        return distance_transform_edt(unmarked, 1 / unit)[inner].ravel()

    def connects(self, passable: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether passable cells that touch, if only at a corner, lead from one of `first` to one of `second`."""
        index = np.indices(self.grid.shape).reshape(len(self.grid.shape), -1)
        steps = product((-1, 0, 1), repeat=len(index))
        beside = np.concatenate([self._flat(list(index + np.array(step)[:, None])) for step in steps])
        own = np.resize(np.arange(len(passable)), len(beside))
        links = passable[own] & passable[beside]
        graph = coo_array((np.ones(links.sum()), (own[links], beside[links])), shape=(len(passable),) * 2)
        piece = connected_components(graph, directed=False)[1]
        return bool(np.isin(piece[first & passable], piece[second & passable]).any())

    def _place(self, i: int, values: Any) -> Any:
        """The distance from the lowest edge along CV `i`, in cell widths."""
        place = (values[:, i] - float(self.grid.edges[i][0])) / float(self.grid.widths[i])
        return place if self.grid.axes[i].period else place.clip(0, self.grid.shape[i])

    def _flat(self, indices: list[Any]) -> Any:
        flat = 0
        for index, axis, size in zip(indices, self.grid.axes, self.grid.shape, strict=True):
            flat = flat * size + (index % size if axis.period else index.clip(0, size - 1))
        return flat


@dataclass(frozen=True, eq=False)
class Meshes:
    """A sum of functions, each on a mesh of its own over a few of the CVs. Their tables lie end to end in one array."""

    terms: tuple[Mesh, ...]

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        """The CVs of all the terms. They are the columns of `values`."""
        return tuple(dict.fromkeys(axis for mesh in self.terms for axis in mesh.grid.axes))

    @property
    def size(self) -> int:
        return sum(mesh.grid.size for mesh in self.terms)

    @cached_property
    def ranges(self) -> dict[Axis, np.ndarray]:
        """The edges along each CV, in the first mesh that has it."""
        pairs = (
            pair for mesh in self.terms[::-1] for pair in zip(mesh.grid.axes, mesh.grid.edges, strict=True)
        )
        edges = dict(pairs)
        return {axis: edges[axis] for axis in self.axes}

    def __iter__(self) -> Iterator[tuple[Mesh, slice, np.ndarray]]:
        """Each term's mesh, its part of the table, and its columns of `values`."""
        first = 0
        for mesh in self.terms:
            columns = np.array([self.axes.index(axis) for axis in mesh.grid.axes])
            yield mesh, slice(first, first := first + mesh.grid.size), columns

    def spline(self, table: Any, values: Any) -> Any:
        if len(self.terms) == 1:
            return self.terms[0].spline(table, values)
        xp = values.__array_namespace__()
        return sum(
            mesh.spline(table, xp.stack([values[:, i] for i in columns.tolist()], axis=1), part.start)
            for mesh, part, columns in self
        )
