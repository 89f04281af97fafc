"""Densities, committors and reactive currents on one grid, each with its standard error."""

import numpy as np

from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Fields
from neus_jax.analysis.tpt.kernels import Histogram
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.tpt.traceback import ESTIMATORS, Traced, WeightedFrames
from neus_jax.analysis.weights.intervals import logarithm, ratio, standard_error
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.regions.grid import OFF_GRID, Grid
from neus_jax.storage.info import RunInfo

# The layers of the histogram of frames. Those outside the basins lie in layer `last basin`.
_UNKNOWN, _LAST_A, _LAST_B, _IN_A, _IN_B, _TOWARD, _REACTIVE, _LAYERS = 0, 1, 2, 3, 4, 5, 9, 11
_NOT_IN_RECYCLED = ("free_energy", "q_backward", "reactive_ba", "current_ba")


class FieldSums:
    """Adds up the blocks of a log, and its whole paths, on a grid."""

    def __init__(
        self, grid: Grid, columns: list[int], info: RunInfo, options: AnalysisOptions, replicates: int
    ) -> None:
        self.grid, self._columns, self._info, self._options = grid, columns, info, options
        self._lag = options.lag_frames(info.frame_time)
        self._from_paths = options.current_needs_paths(info.frame_time)
        self._frames = Histogram(_LAYERS * grid.size, 1, replicates)
        self._motion = Histogram(2 * grid.size, len(columns), replicates)
        self._paths = np.zeros((2, grid.size))

    def add_block(self, traced: Traced) -> None:
        frames = traced.frames
        values = frames.cvs[:, self._columns]
        cell, outside = self.grid.cells(values), frames.label == OUTSIDE
        layer = np.where(outside, frames.last, frames.label + (_IN_A - IN_A)).astype(int)
        lists: list[tuple[WeightedFrames, np.ndarray | int]] = [(traced.own, layer[traced.own.frame])]
        for index, estimator in enumerate(ESTIMATORS):
            for basin in (IN_A, IN_B):
                lists.append((traced.toward[estimator, basin], _TOWARD + 2 * index + basin - IN_A))
        steps = [traced.reactive[self._options.estimator, direction] for direction in (0, 1)]
        lists += [(each.take(outside[each.frame]), _REACTIVE + d) for d, each in enumerate(steps)]
        cells = np.concatenate([cell[entries.frame] for entries, _ in lists])
        slots = np.concatenate([cell[entries.frame] + layer * self.grid.size for entries, layer in lists])
        rows = np.concatenate([entries.row for entries, _ in lists])
        self._frames.add(traced.table, rows[cells != OFF_GRID], slots[cells != OFF_GRID])
        if not self._from_paths:
            frame, row = (np.concatenate(column) for column in zip(*steps, strict=True))
            start = frames.before[:, self._columns][frame]
            moved = values[frame] - start.astype(float)
            moved = np.stack([axis.wrap(moved[:, i]) for i, axis in enumerate(self.grid.axes)], axis=1)
            direction = np.repeat([0, 1], [len(each.row) for each in steps])
            self._spread(traced.table, row, direction, start, moved, np.ones(len(row)))

    def add_paths(self, paths: Paths) -> None:
        values = paths.cvs[:, self._columns]
        cell = self.grid.cells(values)
        on_grid = cell != OFF_GRID
        visits = np.sort(paths.path[on_grid] * self.grid.size + cell[on_grid])
        distinct = visits[np.diff(visits, prepend=-1) != 0]
        self._paths[paths.direction] += np.bincount(distinct % self.grid.size, minlength=self.grid.size)
        if self._options.current == "increments":
            increments = paths.increments(self._lag, np.flatnonzero(on_grid))[:, self._columns]
            slots = paths.direction * self.grid.size + cell[on_grid]
            self._motion.add(paths.table, paths.path[on_grid], slots, increments)
        elif self._from_paths:
            start, moved, share = paths.lines(self._lag)
            direction = np.full(len(start), paths.direction)
            self._spread(
                paths.table, paths.path[start], direction, values[start], moved[:, self._columns], share
            )

    def _spread(
        self,
        table: np.ndarray,
        row: np.ndarray,
        direction: np.ndarray,
        start: np.ndarray,
        moved: np.ndarray,
        share: np.ndarray,
    ) -> None:
        """Give each bin the part of each displacement that lies within it."""
        if pieces := list(self.grid.pieces(start, moved)):
            line, cell, part = (np.concatenate(column) for column in zip(*pieces, strict=True))
            factor = moved.take(line, axis=0) * (share[line] * part)[:, None]
            self._motion.add(table, row[line], direction[line] * self.grid.size + cell, factor)

    def toward(self) -> np.ndarray:
        """[estimators, basins, cells, replicates]: the weight that goes on to each basin."""
        return self._layers()[_TOWARD:_REACTIVE].reshape(2, 2, self.grid.size, -1)

    def fields(self, makeup: np.ndarray) -> Fields:
        """`makeup` is that of the forest: the whole paths already carry it, and the sweep does not."""
        layers = self._layers()
        probability = layers[:_TOWARD].sum(axis=0)
        motion = self._motion.sums().reshape(2, self.grid.size, len(self._columns), -1)
        occupied = (probability[:, 0] > 0) | (layers[_REACTIVE:, :, 0] > 0).any(axis=0)
        crossed = occupied | (motion[..., 0] != 0).any(axis=(0, 2))
        replicated = self._committors(layers) | self._densities(probability)
        for direction, name in enumerate(DIRECTIONS):
            scale = makeup[direction] if self._options.estimator == "traceback" else 1.0
            reactive = layers[_REACTIVE + direction] * scale * self._info.frame_time
            current = motion[direction] * (1.0 if self._from_paths else scale) / self.grid.widths.prod()
            replicated[f"reactive_{name}"] = np.where(occupied[:, None], reactive, np.nan)
            replicated[f"current_{name}"] = np.where(crossed[:, None, None], current, np.nan)
        if self._info.weights == "recycled":
            replicated |= {name: np.full_like(replicated[name], np.nan) for name in _NOT_IN_RECYCLED}
        arrays = {name: values[..., 0].copy() for name, values in replicated.items()}
        arrays |= {f"{name}_error": standard_error(values) for name, values in replicated.items()}
        paths = np.where(occupied | self._paths.any(axis=0), self._paths, np.nan)
        arrays |= {"paths": paths.sum(axis=0), "paths_ab": paths[0], "paths_ba": paths[1]}
        arrays["in_a"], arrays["in_b"] = ratio(layers[[_IN_A, _IN_B], :, 0], probability[:, 0])
        shaped = {name: each.reshape(self.grid.shape + each.shape[1:]) for name, each in arrays.items()}
        return Fields(self.grid.axes, self.grid.edges, shaped)

    def _layers(self) -> np.ndarray:
        return self._frames.sums().reshape(_LAYERS, self.grid.size, -1)

    def _committors(self, layers: np.ndarray) -> dict[str, np.ndarray]:
        committors = {
            f"q_forward_{estimator}": ratio(to_b, to_a + to_b)
            for estimator, (to_a, to_b) in zip(ESTIMATORS, self.toward(), strict=True)
        }
        last_a, last_b = layers[_LAST_A] + layers[_IN_A], layers[_LAST_B] + layers[_IN_B]
        chosen = committors[f"q_forward_{self._options.estimator}"]
        return {"q_forward": chosen, "q_backward": ratio(last_a, last_a + last_b), **committors}

    def _densities(self, weight: np.ndarray) -> dict[str, np.ndarray]:
        """The free energy is 0 in the likeliest bin, and its error is that of `−ln probability`."""
        probability = np.where(weight[:, :1] > 0, weight * self._info.frame_time, np.nan)
        logs = logarithm(probability)
        return {"probability": probability, "free_energy": np.fmax.reduce(logs[:, 0]) - logs}
