"""The fields on one grid: densities from biased frames, committors from probes and shots, and currents from paths."""

import numpy as np

from neus_jax.analysis.equilibrium.rates import Window
from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT, replicated
from neus_jax.analysis.frames import Frames
from neus_jax.analysis.network.factors import Factors
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import Fields
from neus_jax.analysis.tpt.fields import GridSums
from neus_jax.analysis.tpt.jitted import Entries, Histogram, padded
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.weights.intervals import ratio
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.grid import OFF_GRID, Grid
from neus_jax.storage.log import FLANK, zone_depth

_MOST_BEYOND = 0.05
"""The share of a bin's weight that may lie beyond the slab, if shots from the slab are to speak for the bin."""


class EquilibriumFields(GridSums):
    def __init__(self, grid: Grid, window: Window, options: AnalysisOptions, factors: Factors) -> None:
        super().__init__(grid, window.info, options, factors)
        self._window, self._committor, self._network = window, window.committor, factors.network
        network, basins = self._network, window.info.basin_count
        self._by_basin = np.stack(
            [*network.ahead, np.einsum("bbr->br", network.reactive[0]), np.ones_like(network.last)]
        )
        """[4, basins, replicates]: the chances of reaching A first, and B; that of being on a reactive path; and 1."""
        self._frames = Histogram((2, grid.size), GROUPS + 1, (len(self._by_basin),))
        """The weight within the basins, and that outside them, times those chances as all the data give them."""
        self._shares = np.zeros((2, grid.size, basins))
        """The same weights by basin, without replicates. Outside the basins the committor model divides them."""
        self._total = np.zeros(GROUPS + 1)
        self._beyond_slab = np.zeros(grid.size)
        self._reactive = Histogram((2, grid.size), GROUPS + 1)

    def add_block(self, block: tuple[Frames, np.ndarray]) -> None:
        """Add a block of the log, which comes with the weight of each frame."""
        frames, weight = block
        walker, cell = frames.segments["replica"][frames.segment], self._cells(frames.cvs)
        self._total += replicated(walker, weight)
        used = np.flatnonzero((weight > 0) & (cell != OFF_GRID))
        label, toward = frames.label[used], self._committor.at(frames.block.frames[used])
        toward = (
            np.where(toward.sum(axis=1, keepdims=True) > 0, toward, 1 / toward.shape[1]) * weight[used, None]
        )
        place = 1 * (label == OUTSIDE), cell[used]
        self._frames.add(KEPT, Entries(walker[used] % GROUPS, place, toward @ self._by_basin[..., 0].T))
        np.add.at(self._shares, place, toward)
        beyond = used[(zone_depth(frames.block.frames["zone"][used]) > FLANK) & (label == OUTSIDE)]
        self._beyond_slab += np.bincount(cell[beyond], weight[beyond], self._grid.size)

    def add_paths(self, paths: Paths) -> None:
        cell = self._cells(paths.cvs)
        self._count(paths, cell)
        self._add_current(paths, cell)
        if paths.ends is None:
            return
        used, ahead = cell != OFF_GRID, self._network.ahead[1 - paths.direction]
        used[paths.first] = used[paths.last] = False
        rise = padded(ahead[paths.ends[:, 1]] - ahead[paths.ends[:, 0]], len(paths.table))
        self._reactive.add(paths.table * rise, Entries(paths.path[used], (paths.direction, cell[used])))

    def fields(self, at_ends: np.ndarray | None) -> Fields:
        """`at_ends` replaces the model's `q+` at the end of each leg, where it is not NaN."""
        sums = np.moveaxis(ratio(self._frames.sums(), self._total), 2, 1)
        if self._network.intermediate.any():  # each replicate has chances of its own
            shifts = self._by_basin - self._by_basin[..., :1]
            sums += ratio(np.tensordot(self._shares, shifts, (2, 1)), self._total[0]).swapaxes(1, 2)
        (inside, modelled), (stays, probability) = sums[:, :2], sums[:, 2:].sum(axis=0)
        outside, closed = sums[1, 3], self._closed(at_ends)
        fallback = modelled if self._committor.chances[: -len(self._network.names)].any() else np.nan
        # A bin that no probe happened to start in takes the model's mean over its frames.
        closed = np.where(closed.any(axis=0), ratio(closed, closed.sum(axis=0)) * outside, fallback)
        whole = self._whole() * (self._beyond_slab <= _MOST_BEYOND * outside[:, 0] * self._total[0])[:, None]
        whole = ratio(whole, whole.sum(axis=0)) * outside
        closed, whole = ratio(inside + np.where(outside > 0, np.stack([closed, whole]), 0), probability)
        return self._assemble(
            probability=probability,
            in_basins=ratio(self._network.sides @ self._shares[0].T, self._shares.sum(axis=(0, 2))),
            q_forward=[closed[1], whole[1]],
            q_backward=closed[0],
            reactive=self._reactive.sums() * self._info.frame_time + np.nan_to_num(stays),
            moved=self._moved.sums(),
        )

    def _closed(self, at_ends: np.ndarray | None) -> np.ndarray:
        """[sides, cells, replicates]: the weight of the legs that start in each bin, by the model at their ends."""
        samples = self._window.samples
        used, cell = self._starts(np.flatnonzero(samples.legs.first["iteration"] >= samples.burn_in))
        first, places = samples.legs.first[used], self._committor.places(samples.legs.end[used])
        q = np.full(len(used), np.nan) if at_ends is None else at_ends[used]
        chances = np.einsum("pbr,sbr->psr", self._committor.chances, self._network.ahead)
        sums = np.zeros((2, self._grid.size, GROUPS + 1))
        for side, replicate in np.ndindex(2, GROUPS + 1):
            chance = np.where(np.isnan(q), chances[places, side, replicate], q if side else 1 - q)
            weight = first["weight"] * KEPT[first["replica"] % GROUPS, replicate]
            sums[side, :, replicate] = np.bincount(cell, weight * chance, self._grid.size)
        return sums

    def _whole(self) -> np.ndarray:
        """Like `_closed` but with no model, from the legs that were run into a basin. They all start in the slab."""
        legs, forward = self._window.samples.legs, self._window.samples.shots.forward[self._window.whole[0]]
        used, cell = self._starts(np.concatenate([forward, forward + 1]))
        first, sums = legs.first[used], np.zeros((2, self._grid.size, GROUPS + 1))
        weight = (first["shot_weight"] / first["completion"])[:, None] * KEPT[first["replica"] % GROUPS]
        for own, ahead in zip(sums, self._network.ahead, strict=True):
            np.add.at(own, cell, weight * ahead[legs.end["label"][used] - IN_A])
        return sums

    def _starts(self, legs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `legs` that start on the grid, and their cells."""
        cell = self._cells(self._window.samples.legs.origin["cvs"][legs])
        return legs[cell != OFF_GRID], cell[cell != OFF_GRID]
