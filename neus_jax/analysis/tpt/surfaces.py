"""The net reactive current through surfaces, and the share of the flux that takes each channel."""

from collections.abc import Mapping

import numpy as np

from neus_jax.analysis.extent import Extent
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Estimate, SurfaceFlux
from neus_jax.analysis.tpt.forest import UNTRACED, Forest
from neus_jax.analysis.tpt.kernels import Histogram
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.tpt.traceback import ESTIMATORS, Traced
from neus_jax.analysis.weights.intervals import linear_estimate, ratio, share_estimate
from neus_jax.analysis.weights.rates import why_missing, why_no_interval
from neus_jax.analysis.weights.tally import CROSS_AB
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.regions.grid import Grid
from neus_jax.regions.surfaces import in_patch, net_crossings

METHODS = (*ESTIMATORS, "increments")
_CLOSED, _TRACEBACK, _INCREMENTS = range(3)


class SurfaceSums:
    """Adds up the steps that cross each surface, and the paper's increments in a slab one bin thick."""

    def __init__(
        self, extent: Extent, weighting: Weighting, forest: Forest, options: AnalysisOptions
    ) -> None:
        self._extent, self._weighting, self._forest, self._options = extent, weighting, forest, options
        info = weighting.tally.info
        self._axes = info.axes
        halfway = {name: extent.halfway(name) for name in info.stratified}
        self._named = dict(options.surfaces) or {name: each for name, each in halfway.items() if each}
        self._surfaces = [*self._named.values(), *options.channels.values()]
        self._lag = options.lag_frames(info.frame_time)
        self._shape = (len(self._surfaces), len(METHODS), 2)
        self._sums = Histogram(int(np.prod(self._shape)), 1, weighting.replicates)

    def add_block(self, traced: Traced) -> None:
        entries = []
        for index, surface in enumerate(self._surfaces):
            net = net_crossings(surface, self._axes, traced.frames.before, traced.frames.cvs)
            for (estimator, direction), steps in traced.reactive.items():
                frame, row = steps.take(np.flatnonzero(net[steps.frame]))
                slot = np.ravel_multi_index((index, METHODS.index(estimator), direction), self._shape)
                entries.append((row, np.full(len(row), slot), net[frame]))
        self._add(traced.table, entries)

    def add_paths(self, paths: Paths) -> None:
        entries = []
        for index, surface in enumerate(self._named.values()):
            axis = self._extent.axes[surface.cv]
            column = self._axes.index(axis)
            thickness = self._extent.grid((surface.cv,), self._options).widths[0]
            slot = np.ravel_multi_index((index, _INCREMENTS, paths.direction), self._shape)
            for at, sign in zip(surface.at, (1, -1), strict=False):
                # The shift keeps lattice sites on the slab's faces from being counted on both, or on neither.
                slab = Grid((axis,), (at + thickness * (np.array([-0.5, 0.5]) - 1e-4),))
                frame = np.flatnonzero(slab.cells(paths.cvs[:, column, None]) == 0)
                frame = frame[in_patch(surface, self._axes, paths.cvs[frame])]
                moved = sign * paths.increments(self._lag, frame)[:, column] / thickness
                entries.append((paths.path[frame], np.full(len(frame), slot), moved))
        self._add(paths.table, entries)

    def _add(self, table: np.ndarray, entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        if entries:
            self._sums.add(table, *(np.concatenate(column) for column in zip(*entries, strict=True)))

    def surfaces(self) -> dict[str, SurfaceFlux]:
        flux = self._weighting.totals[CROSS_AB:]
        return {
            name: SurfaceFlux(
                each, self._extent.divides(each), self._table(sums), self._table(ratio(sums, flux))
            )
            for (name, each), sums in zip(self._named.items(), self._currents(), strict=False)
        }

    def channels(self) -> dict[str, Mapping[str, Estimate]]:
        """Each channel's share of the flux.

        Traceback, which conserves flux, says how much of it the channels carry together. The chosen estimator
        divides that among them.
        """
        currents, method = self._currents()[len(self._named) :], METHODS.index(self._options.estimator)
        covered = ratio(currents[:, _TRACEBACK].sum(axis=0), self._weighting.totals[CROSS_AB:])
        shares = np.where(
            covered == 0, 0, ratio(currents[:, method], currents[:, method].sum(axis=0)) * covered
        )
        traced = (method == _TRACEBACK) | ~np.isclose(covered[:, 0], 1)
        return {
            name: {label: self._share(share[d], d, traced[d]) for d, label in enumerate(DIRECTIONS)}
            for name, share in zip(self._options.channels, shares, strict=True)
        }

    def _currents(self) -> np.ndarray:
        """[surfaces, methods, directions, replicates], positive the way that most of the current flows."""
        currents = self._sums.sums().reshape(*self._shape, self._weighting.replicates).copy()
        currents[:, _TRACEBACK] *= self._forest.traced_scale
        for each in currents:
            forward, backward = each[[_CLOSED, _TRACEBACK], :, 0].sum(axis=0)
            each *= np.array([[1], [-1]]) * (1 if forward >= backward else -1)
        return currents + 0.0  # no negative zeros

    def _table(self, values: np.ndarray) -> dict[str, Mapping[str, Estimate]]:
        return {
            label: {name: self._estimate(values[i, d], d, i != _CLOSED) for i, name in enumerate(METHODS)}
            for d, label in enumerate(DIRECTIONS)
        }

    def _estimate(self, values: np.ndarray, direction: int, traced: bool) -> Estimate:
        reason = why_missing(self._weighting, direction)
        if reason or (traced and not self._forest.traced_scale[direction, 0]):
            return Estimate(reason=reason or UNTRACED)
        few = self._forest.crossings[direction].why_no_interval if traced else None
        return linear_estimate(values, why_no_interval(self._weighting, direction) or few)

    def _share(self, values: np.ndarray, direction: int, traced: bool) -> Estimate:
        estimate = self._estimate(values, direction, traced)
        if estimate.low is None:
            return estimate
        if ((values > 1e-9) & (values < 1 - 1e-9)).all():
            return share_estimate(values, 1 - values)
        # For a channel that the run has hardly found, the replicates agree on about 0 and the interval is too narrow.
        share = round(float(values[0]), 9) + 0.0
        return Estimate(share, reason="too few paths take this channel, or avoid it")
