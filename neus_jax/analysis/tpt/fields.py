"""Densities, committors and reactive currents on one grid, each with its standard error."""

from collections.abc import Iterator, Sequence

import numpy as np

from neus_jax.analysis.network.factors import Factors
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Fields
from neus_jax.analysis.tpt.fringe import masked, unresolved
from neus_jax.analysis.tpt.jitted import Entries, Histogram
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.tpt.traceback import ESTIMATORS, Traced, WeightedFrames
from neus_jax.analysis.weights.intervals import logarithm, ratio, standard_error
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.grid import OFF_GRID, Grid, displacements
from neus_jax.storage.info import RunInfo

_TOWARD, _LEGS, _EXCURSIONS, _LABELS = 0, 4, 6, 8
"""Where each kind of layer begins in the histogram of frames. They hold the weight that goes on to each side, by each
estimator; the reactive weight of each direction, on legs and on excursions; and for each basin label, the weight
outside the basins that was last in it, and the weight within it."""
_NOT_IN_RECYCLED = ("free_energy", "q_backward", "reactive_ba", "current_ba")


class GridSums:
    """What both analyses add up on a grid: the displacements of reactive paths, and their number in each bin."""

    def __init__(self, grid: Grid, info: RunInfo, options: AnalysisOptions, factors: Factors) -> None:
        self._grid, self._info, self._options, self._factors = grid, info, options, factors
        self._columns = [info.axes.index(axis) for axis in grid.axes]
        self._moved = self._histogram((2, grid.size), (len(grid.axes),))
        """[directions, cells, CVs, replicates]. Over a bin's volume, this is the current."""
        self._paths = np.zeros((2, grid.size))

    def _histogram(self, shape: tuple[int, ...], components: tuple[int, ...] = ()) -> Histogram:
        return Histogram(shape, self._factors.scales.shape[1], components, self._factors.scales)

    def _cells(self, cvs: np.ndarray) -> np.ndarray:
        return self._grid.cells(cvs[:, self._columns])

    def _count(self, paths: Paths, cell: np.ndarray) -> None:
        """Count each path once in every bin that it visits. `cell` holds the bin of each of its frames."""
        if paths.ends is None:
            return
        size = self._grid.size
        visits = np.sort((paths.path * size + cell)[cell != OFF_GRID])
        distinct = visits[np.diff(visits, prepend=-1) != 0]
        self._paths[paths.direction] += np.bincount(distinct % size, minlength=size)

    def _add_current(self, paths: Paths, cell: np.ndarray) -> None:
        lag = self._options.lag_frames(self._info.frame_time)
        if self._options.current == "increments" and paths.ends is not None:
            frame = np.flatnonzero(cell != OFF_GRID)
            moved = paths.increments(lag, frame)[:, self._columns]
            self._moved.add(paths.table, Entries(paths.path[frame], (paths.direction, cell[frame]), moved))
        else:
            start, moved, share = paths.lines(lag)
            start_cvs, moved = paths.cvs[:, self._columns][start], moved[:, self._columns]
            lines = self._lines(paths.direction, paths.path[start], start_cvs, moved, share)
            self._moved.add(paths.table, *lines)

    def _lines(
        self,
        direction: int,
        row: np.ndarray,
        start: np.ndarray,
        moved: np.ndarray,
        share: np.ndarray,
        by: np.ndarray | None = None,
    ) -> Iterator[Entries]:
        """Give each bin the part of each displacement that lies within it, weighted by `share × table[row]`."""
        for line, cell, part in self._grid.pieces(start, moved):
            factor = moved.take(line, axis=0) * (share[line] * part)[:, None]
            yield Entries(row[line], (direction, cell), factor, 0 if by is None else by[line])

    def _assemble(
        self,
        *,
        probability: np.ndarray,
        in_basins: np.ndarray,
        q_forward: Sequence[np.ndarray],
        q_backward: np.ndarray,
        reactive: np.ndarray,
        moved: np.ndarray,
    ) -> Fields:
        """Add the free energy and the standard errors, and put NaN in bins without data and in undefined fields.

        `probability` and `q_backward` are [cells, replicates]. `q_forward` is that for each estimator, and
        `reactive` for each direction. `in_basins` is [2, cells], and `moved` is shaped like the sums of `_moved`.
        """
        occupied = (probability[:, 0] > 0) | (reactive[..., 0] > 0).any(axis=0)
        crossed = occupied | (moved[..., 0] != 0).any(axis=(0, 2))
        probability = np.where(probability[:, :1] > 0, probability, np.nan)
        logs, chosen = logarithm(probability), ESTIMATORS.index(self._options.estimator)
        replicated = {"q_forward": q_forward[chosen], "q_backward": q_backward}
        replicated |= {f"q_forward_{name}": q for name, q in zip(ESTIMATORS, q_forward, strict=True)}
        # Every replicate has the same zero, so the free energy's error is that of −ln probability.
        replicated |= {"probability": probability, "free_energy": np.fmax.reduce(logs[:, 0]) - logs}
        currents = moved / self._grid.widths.prod()
        for name, density, current in zip(DIRECTIONS, reactive, currents, strict=True):
            replicated[f"reactive_{name}"] = np.where(occupied[:, None], density, np.nan)
            replicated[f"current_{name}"] = np.where(crossed[:, None, None], current, np.nan)
        if self._info.ensemble.recycled:
            replicated |= {name: np.full_like(replicated[name], np.nan) for name in _NOT_IN_RECYCLED}
        arrays = {name: values[..., 0].copy() for name, values in replicated.items()}
        arrays |= {f"{name}_error": standard_error(values) for name, values in replicated.items()}
        paths = np.where(occupied | self._paths.any(axis=0), self._paths, np.nan)
        arrays |= {"paths": paths.sum(axis=0), "paths_ab": paths[0], "paths_ba": paths[1]}
        arrays["in_a"], arrays["in_b"] = in_basins
        shaped = {name: each.reshape(self._grid.shape + each.shape[1:]) for name, each in arrays.items()}
        return Fields(self._grid.axes, self._grid.edges, shaped)


class FieldSums(GridSums):
    """Adds up the blocks of a log of lineages, and its whole paths, on a grid."""

    def __init__(
        self, grid: Grid, info: RunInfo, options: AnalysisOptions, factors: Factors, traced_scale: np.ndarray
    ) -> None:
        """`traced_scale` is the forest's. The weights of whole paths include it, and those of blocks do not."""
        super().__init__(grid, info, options, factors)
        self._from_paths = options.current_needs_paths(info.frame_time)
        self._scale = traced_scale if options.estimator == "traceback" else np.ones_like(traced_scale)
        self._frames = self._histogram((_LABELS + 2 * (IN_A + info.basin_count), grid.size))
        self._steps = self._histogram((2, grid.size), (len(grid.axes),))
        """Like `_moved`, from the steps of legs in the blocks."""
        self._squares = np.zeros(grid.size)

    def add_block(self, traced: Traced) -> None:
        frames = traced.frames
        before, values = (cvs.take(self._columns, axis=1) for cvs in (frames.before, frames.cvs))
        cell, outside = self._grid.cells(values), frames.label == OUTSIDE
        on_grid = cell != OFF_GRID
        own = traced.own.take(on_grid[traced.own.frame])
        layer = _LABELS + np.where(outside, 2 * frames.last, 2 * frames.label + 1)
        entries = [Entries(own.row, (layer[own.frame], cell[own.frame]))]

        def add(layer: int, found: WeightedFrames, wanted: np.ndarray) -> None:
            frame, row, by = found.take(wanted[found.frame])
            entries.append(Entries(row, (layer, cell[frame]), by=by))

        def lines(direction: int, steps: WeightedFrames) -> Iterator[Entries]:
            start = before.take(steps.frame, axis=0)
            moved = displacements(self._grid.axes, start, values.take(steps.frame, axis=0))
            return self._lines(direction, steps.row, start, moved, np.ones(len(start)), steps.by)

        for (estimator, side), found in traced.toward.items():
            add(_TOWARD + 2 * ESTIMATORS.index(estimator) + side, found, on_grid)
        on_the_way = on_grid & self._factors.on_the_way[frames.label]
        for direction, excursions in enumerate(traced.excursions):
            legs = traced.reactive[self._options.estimator, direction]
            add(_LEGS + direction, legs, on_the_way)
            add(_EXCURSIONS + direction, excursions, on_the_way)
            if not self._from_paths:
                self._steps.add(traced.table, *lines(direction, legs))
            # Under reversible dynamics excursions carry no current, and their steps would add only noise.
            if len(excursions.frame) and not self._info.reversible:
                self._moved.add(traced.table, *lines(direction, excursions))
        self._frames.add(traced.table, *entries)
        if self._info.ensemble.carried:
            squares = np.asarray(traced.table)[own.row, 0] ** 2
            self._squares += np.bincount(cell[own.frame], squares, self._grid.size)

    def add_paths(self, paths: Paths) -> None:
        cell = self._cells(paths.cvs)
        self._count(paths, cell)
        if self._from_paths or paths.ends is None:
            self._add_current(paths, cell)

    def toward(self) -> np.ndarray:
        """[estimators, sides, cells, replicates]: the weight that goes on to A and to B.

        Guided walkers that turn back are merged into far heavier ones, so hardly any of their lineages get home.
        There, traceback takes the weight that returns to be all that is not seen to cross.
        """
        layers = self._frames.sums()
        closed, traced = np.split(layers[_TOWARD:_LEGS], 2)
        if self._info.ensemble.carried:
            last = (layers[_LABELS::2] + layers[_LABELS + 1 :: 2])[IN_A:]
            traced = traced - traced[::-1] + np.einsum("sbr,bcr->scr", self._factors.network.ahead, last)
        return np.stack([closed, traced])

    def fields(self, total_time: np.ndarray) -> Fields:
        layers, network, scale = self._frames.sums(), self._factors.network, self._scale[:, None]
        outside, inside = layers[_LABELS::2], layers[_LABELS + 1 :: 2]
        last, weight = (
            np.einsum("sbr,bcr->scr", network.behind, (outside + inside)[IN_A:]),
            layers[_LABELS:].sum(axis=0),
        )
        fields = self._assemble(
            probability=weight * self._info.frame_time / total_time,
            in_basins=ratio(network.sides @ inside[IN_A:, :, 0], weight[:, 0]),
            q_forward=[ratio(to_b, to_a + to_b) for to_a, to_b in self.toward().clip(0)],
            q_backward=ratio(last[0], last.sum(axis=0)),
            reactive=(layers[_LEGS:_EXCURSIONS] * scale + layers[_EXCURSIONS:_LABELS])
            * self._info.frame_time,
            moved=self._moved.sums() + self._steps.sums() * scale[:, None],
        )
        sums, squares = (each.reshape(self._grid.shape) for each in (weight[:, 0], self._squares))
        return masked(fields, unresolved(self._grid, sums, squares))
