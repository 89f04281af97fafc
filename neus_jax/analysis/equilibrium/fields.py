"""The fields on one grid: densities from biased frames, committors from probes and shots, and currents from paths."""

import numpy as np

from neus_jax.analysis.equilibrium.rates import Committor, Window
from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT, replicated
from neus_jax.analysis.frames import Frames
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import Fields
from neus_jax.analysis.tpt.fields import CurrentSums, assemble_fields
from neus_jax.analysis.tpt.kernels import Histogram
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.weights.intervals import ratio
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.regions.grid import OFF_GRID, Grid
from neus_jax.storage.log import FLANK

_MOST_BEYOND = 0.05
"""The share of a bin's weight that may lie beyond the slab, if shots from the slab are to speak for the bin."""


class EquilibriumFields:
    def __init__(self, grid: Grid, window: Window, committor: Committor, options: AnalysisOptions) -> None:
        self._grid, self._window, self._committor, self._options = grid, window, committor, options
        self._columns, self._info = window.samples.extent.columns(grid.axes), window.samples.log.info
        self._frames = Histogram(grid.size, 4, GROUPS + 1)
        """The weight in A, in B, and outside both as the committor model divides it between them."""
        self._total = np.zeros(GROUPS + 1)
        self._beyond_slab = np.zeros(grid.size)
        self._reactive = Histogram(2 * grid.size, 1, GROUPS + 1)
        self._currents = CurrentSums(grid, self._columns, GROUPS + 1)

    def add_block(self, block: tuple[Frames, np.ndarray]) -> None:
        """A block of the log, with the weight of each frame."""
        frames, weight = block
        walker, cell = (
            frames.segments["replica"][frames.segment],
            self._grid.cells(frames.cvs[:, self._columns]),
        )
        self._total += replicated(walker, weight)[0]
        used = np.flatnonzero((weight > 0) & (cell != OFF_GRID))
        label = frames.label[used, None]
        toward = self._committor.chances[self._committor.places(frames.block.frames[used]), :, 0]
        shares = np.hstack(
            [
                label == np.array([IN_A, IN_B]),
                np.where(toward.sum(axis=1, keepdims=True) > 0, toward, 0.5) * (label == OUTSIDE),
            ]
        )
        self._frames.add(KEPT, walker[used] % GROUPS, cell[used], shares * weight[used, None])
        beyond = used[(np.abs(frames.block.frames["zone"][used]) > FLANK) & (label[:, 0] == OUTSIDE)]
        self._beyond_slab += np.bincount(cell[beyond], weight[beyond], self._grid.size)

    def add_paths(self, paths: Paths) -> None:
        cell = self._grid.cells(paths.cvs[:, self._columns])
        cell[paths.first] = cell[paths.last] = OFF_GRID
        used = cell != OFF_GRID
        self._reactive.add(paths.table, paths.path[used], paths.direction * self._grid.size + cell[used])
        self._currents.count(paths)
        self._currents.add_paths(
            paths, self._options.current, self._options.lag_frames(self._info.frame_time)
        )

    def fields(self, at_ends: np.ndarray | None) -> Fields:
        """`at_ends` replaces the model's `q+` at the end of each leg, where it is not NaN."""
        sums = ratio(self._frames.sums(), self._total).swapaxes(0, 1)
        inside, modelled, probability = sums[:2], sums[2:], sums.sum(axis=0)
        outside, closed = modelled.sum(axis=0), self._closed(at_ends)
        has_model = self._committor.chances[:-2].any()
        # A bin that no probe happened to start in takes the model's mean over its frames.
        closed = np.where(
            closed.any(axis=0), ratio(closed, closed.sum(axis=0)) * outside, modelled if has_model else np.nan
        )
        whole = self._whole() * (self._beyond_slab <= _MOST_BEYOND * outside[:, 0] * self._total[0])[:, None]
        whole = np.where(outside > 0, ratio(whole, whole.sum(axis=0)) * outside, 0)
        closed, whole = (
            ratio(inside + np.where(outside > 0, each, 0), probability) for each in (closed, whole)
        )
        forward = {"q_forward_closed": closed[1], "q_forward_traceback": whole[1]}
        return assemble_fields(
            self._grid,
            probability=probability,
            in_basins=ratio(inside[..., 0], probability[:, 0]),
            committors={"q_forward": forward[f"q_forward_{self._options.estimator}"], "q_backward": closed[0]}
            | forward,
            reactive=self._reactive.sums().reshape(2, self._grid.size, -1) * self._info.frame_time,
            moved=self._currents.sums(),
            paths=self._currents.paths,
        )

    def _closed(self, at_ends: np.ndarray | None) -> np.ndarray:
        """[basins, cells, replicates]: the weight of the legs that start in each bin, by the model at their ends."""
        samples = self._window.samples
        used, cell = self._starts(np.flatnonzero(samples.legs.first["iteration"] >= samples.burn_in))
        first, places = samples.legs.first[used], self._committor.places(samples.legs.end[used])
        q = np.full(len(used), np.nan) if at_ends is None else at_ends[used]
        sums = np.zeros((2, self._grid.size, GROUPS + 1))
        for basin, replicate in np.ndindex(2, GROUPS + 1):
            chance = np.where(
                np.isnan(q), self._committor.chances[places, basin, replicate], q if basin else 1 - q
            )
            weight = first["weight"] * KEPT[first["replica"] % GROUPS, replicate]
            sums[basin, :, replicate] = np.bincount(cell, weight * chance, self._grid.size)
        return sums

    def _whole(self) -> np.ndarray:
        """The same with no model, from the legs that were run into a basin. They all start in the slab."""
        legs, forward = self._window.samples.legs, self._window.samples.shots.forward[self._window.whole[0]]
        used, cell = self._starts(np.concatenate([forward, forward + 1]))
        first, slot = legs.first[used], (legs.end["label"][used] == IN_B) * self._grid.size + cell
        sums = replicated(
            first["replica"], first["shot_weight"] / first["completion"], slot, 2 * self._grid.size
        )
        return sums.reshape(2, self._grid.size, -1)

    def _starts(self, legs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `legs` that start on the grid, and their cells."""
        cell = self._grid.cells(self._window.samples.legs.origin["cvs"][legs][:, self._columns])
        return legs[cell != OFF_GRID], cell[cell != OFF_GRID]
