"""The net reactive current through surfaces, and the share of the flux that takes each channel.

Both count the legs of reactive paths. An excursion back to the same state carries nothing through a dividing surface.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neus_jax.analysis.extent import Extent
from neus_jax.analysis.network.factors import Factors
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Estimate, SurfaceFlux
from neus_jax.analysis.tpt.forest import UNTRACED
from neus_jax.analysis.tpt.jitted import Entries, Histogram
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.tpt.traceback import ESTIMATORS, Traced
from neus_jax.analysis.weights.intervals import linear_estimate, ratio, share_estimate
from neus_jax.regions.grid import Grid
from neus_jax.regions.surfaces import in_patch, net_crossings
from neus_jax.storage.info import RunInfo

METHODS = (*ESTIMATORS, "increments")
_CLOSED, _TRACEBACK, _INCREMENTS = range(3)


class Evidence(NamedTuple):
    """What is known of one direction's flux. Each reason is None if it does not apply."""

    flux: np.ndarray
    traced_scale: np.ndarray
    """For each replicate, the factor on traced steps that makes up for paths which cannot be traced."""
    why_missing: str | None
    why_no_interval: str | None
    why_no_traced_interval: str | None = None


class SurfaceSums:
    """Adds up the steps that cross each surface, and the paper's increments in a slab one bin thick."""

    def __init__(
        self,
        extent: Extent,
        info: RunInfo,
        options: AnalysisOptions,
        factors: Factors,
        evidence: Sequence[Evidence],
    ) -> None:
        self._extent, self._axes, self._options, self._evidence = extent, info.axes, options, evidence
        self._flux = np.stack([each.flux for each in evidence])
        self._sides, self._only_paths = factors.network.sides, info.ensemble.biased
        halfway = {name: extent.halfway(name, self._sides) for name in info.stratified}
        self._named = dict(options.surfaces) or {name: each for name, each in halfway.items() if each}
        self._surfaces = [*self._named.values(), *options.channels.values()]
        self._lag = options.lag_frames(info.frame_time)
        shape = len(self._surfaces), len(METHODS), 2
        self._steps, self._sums = (
            Histogram(shape, self._flux.shape[1], (), factors.scales) for _ in range(2)
        )
        """The sums from blocks, whose traced weights lack `traced_scale`, and those from whole paths."""

    def add_block(self, traced: Traced) -> None:
        entries = []
        for index, surface in enumerate(self._surfaces):
            net = net_crossings(surface, self._axes, traced.frames.before, traced.frames.cvs)
            for (estimator, direction), steps in traced.reactive.items():
                frame, row, by = steps.take(np.flatnonzero(net[steps.frame]))
                entries.append(Entries(row, (index, METHODS.index(estimator), direction), net[frame], by))
        self._steps.add(traced.table, *entries)

    def add_paths(self, paths: Paths) -> None:
        """Add the increments of whole paths, and their steps if no block holds those."""
        if paths.ends is None:  # a bridge is far longer than the slab is thick, so it has no increments
            self._add_steps(paths, (_CLOSED, _TRACEBACK, _INCREMENTS))
            return
        if self._only_paths:
            self._add_steps(paths, (_CLOSED, _TRACEBACK))
        self._add_increments(paths)

    def _add_steps(self, paths: Paths, methods: tuple[int, ...]) -> None:
        entries, step = [], np.delete(np.arange(len(paths.cvs)), paths.last)
        for index, surface in enumerate(self._surfaces):
            net = net_crossings(surface, self._axes, paths.cvs[step], paths.cvs[step + 1])
            path, net = paths.path[step[net != 0]], net[net != 0]
            entries += [Entries(path, (index, each, paths.direction), net) for each in methods]
        self._sums.add(paths.table, *entries)

    def _add_increments(self, paths: Paths) -> None:
        entries = []
        for index, surface in enumerate(self._named.values()):
            axis = self._extent.axes[surface.cv]
            column = self._axes.index(axis)
            thickness = self._extent.grid((surface.cv,), self._options).widths[0]
            for at, sign in zip(surface.at, (1, -1), strict=False):
                # The shift keeps lattice sites on the slab's faces from being counted on both, or on neither.
                slab = Grid((axis,), (at + thickness * (np.array([-0.5, 0.5]) - 1e-4),))
                frame = np.flatnonzero(slab.cells(paths.cvs[:, column, None]) == 0)
                frame = frame[in_patch(surface, self._axes, paths.cvs[frame])]
                moved = sign * paths.increments(self._lag, frame)[:, column] / thickness
                entries.append(Entries(paths.path[frame], (index, _INCREMENTS, paths.direction), moved))
        self._sums.add(paths.table, *entries)

    def surfaces(self) -> dict[str, SurfaceFlux]:
        found = {}
        for (name, surface), sums in zip(self._named.items(), self._currents(), strict=False):
            current, over_flux = self._table(sums), self._table(ratio(sums, self._flux))
            found[name] = SurfaceFlux(surface, self._extent.divides(surface, self._sides), current, over_flux)
        return found

    def channels(self) -> dict[str, Mapping[str, Estimate]]:
        """Each channel's share of the flux.

        Traceback, which conserves flux, says how much of it the channels carry together. The chosen estimator
        divides that among them.
        """
        currents, method = self._currents()[len(self._named) :], METHODS.index(self._options.estimator)
        covered = ratio(currents[:, _TRACEBACK].sum(axis=0), self._flux)
        parts = ratio(currents[:, method], currents[:, method].sum(axis=0))
        shares = np.where(covered == 0, 0, parts * covered)
        traced = (method == _TRACEBACK) | ~np.isclose(covered[:, 0], 1)
        return {
            name: {label: self._share(share[d], d, traced[d]) for d, label in enumerate(DIRECTIONS)}
            for name, share in zip(self._options.channels, shares, strict=True)
        }

    def _currents(self) -> np.ndarray:
        """[surfaces, methods, directions, replicates], positive the way that most of the current flows."""
        currents = self._steps.sums().copy()
        currents[:, _TRACEBACK] *= np.stack([each.traced_scale for each in self._evidence])
        currents += self._sums.sums()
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
        known = self._evidence[direction]
        if known.why_missing or (traced and not known.traced_scale[0]):
            return Estimate(reason=known.why_missing or UNTRACED)
        reason = known.why_no_interval or (known.why_no_traced_interval if traced else None)
        return linear_estimate(values, reason)

    def _share(self, values: np.ndarray, direction: int, traced: bool) -> Estimate:
        estimate = self._estimate(values, direction, traced)
        if estimate.low is None:
            return estimate
        if ((values > 1e-9) & (values < 1 - 1e-9)).all():
            return share_estimate(values, 1 - values)
        # For a channel that the run has hardly found, the replicates agree on about 0 and the interval is too narrow.
        share = round(float(values[0]), 9) + 0.0
        return Estimate(share, reason="too few paths take this channel, or avoid it")
