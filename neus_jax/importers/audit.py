"""Checks of what an import assumes against the data: where segments begin, their weights, and the basins."""

from array import array
from collections.abc import Iterator

import numpy as np

from neus_jax.analysis.network.pair import state_names
from neus_jax.analysis.results import time_label
from neus_jax.errors import InputError
from neus_jax.importers.generations import ExternalRun, Generation
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import NO_PARENT

WEIGHT_TOLERANCE = 1e-3
"""The relative tolerance on a sum of weights: far above rounding, even in print, and below any estimate's error."""
MAX_BYPASS = 0.1
"""The share of the recycled weight that may go from the source to B without ever lying in A."""


class Audit:
    """Gathers statistics of an external run, an iteration at a time, to warn where they contradict the config."""

    def __init__(self, info: RunInfo, simulation: ExternalRun) -> None:
        self._info, self._simulation = info, simulation
        # For every segment so far: its weight, its last basin, and whether its lineage has been in A.
        self._weight, self._last, self._met_a = array("d"), array("b"), array("b")
        self._totals: list[float] = []
        self._resampled = simulation.recycles
        self._visited = np.zeros(IN_A + info.basin_count, bool)
        # Labelled points: the starts of roots, the ends of recycled segments, and each generation's extremes.
        self._sources: list[np.ndarray] = []
        self._sinks: list[np.ndarray] = []
        self._extremes: list[np.ndarray] = []
        self._unrecycled = 0
        self._time = self._recycled = self._bypassing = self._into_b = self._into_b_at_first = 0.0

    def add(self, generation: Generation, points: np.ndarray) -> None:
        """Take in one iteration. `points` holds its CV values with their basin labels."""
        first, weights, recycled = generation.first, generation.weights, generation.recycled
        final, child = first + generation.lengths, generation.parents != NO_PARENT
        parents, labels = generation.parents[child], points["label"].copy()
        self._totals.append(weights.sum())
        self._time += weights @ generation.lengths * self._info.frame_time
        self._resampled |= len(np.unique(parents)) < len(parents)
        self._resampled |= not np.allclose(weights[child], np.asarray(self._weight)[parents], atol=0)
        self._visited[labels] = True
        self._sources.append(points[first[~child]])
        self._sinks.append(points[final[recycled]])
        self._extremes += [points["cvs"].min(axis=0), points["cvs"].max(axis=0)]
        self._unrecycled += int((labels[final[~recycled]] == IN_B).sum())

        met_a = np.logical_or.reduceat(labels == IN_A, first)
        met_a[child] |= np.asarray(self._met_a)[parents] > 0
        self._recycled += weights[recycled].sum()
        self._bypassing += weights[recycled & ~met_a].sum()

        labels[first] = IN_A  # roots of a recycling run come from A, and only such a run uses `_into_b`
        labels[first[child]] = np.asarray(self._last)[parents]
        last = labels[np.maximum.accumulate(np.where(labels != OUTSIDE, np.arange(len(labels)), 0))]
        arrives = (last == IN_B) & (np.roll(last, 1) == IN_A)
        arrives[first] = False
        self._into_b += weights @ np.add.reduceat(arrives, first, dtype=int)
        self._into_b_at_first += weights @ arrives[first + 1]

        self._weight.extend(weights.tolist())
        self._last.extend(last[final].tolist())
        self._met_a.extend(met_a.tolist())

    def warnings(self) -> list[str]:
        """The warnings about all iterations added. It raises an `InputError` if the basins do not fit the recycling."""
        recycling = list(self._recycling()) if self._simulation.recycles else []
        unvisited = [
            f"No frame lies in basins.{name}: the frames span {self._span(np.array(self._extremes))}. "
            "Check the basin against the CVs' own units and columns, or extend the simulation."
            for label, name in enumerate(state_names(self._info), IN_A)
            if not self._visited[label]
        ]
        return [*recycling, *unvisited, *self._weights()]

    def _recycling(self) -> Iterator[str]:
        source = self._span(np.concatenate(self._sources)["cvs"])
        self._require_sinks_in_b(source)
        if not self._visited[IN_A]:
            raise InputError(
                f"no frame lies in basins.A, so the recycled flux is not one from A. Walkers start at {source}: "
                "make basins.A hold that source."
            )
        if self._bypassing > MAX_BYPASS * self._recycled:
            yield (
                f"The source, at {source}, is not inside basins.A, and {self._bypassing / self._recycled:.0%} of the "
                "recycled weight reached B without ever lying in A. The rate is that from the source, and not "
                "from A. Make basins.A hold the source."
            )
        if self._unrecycled:
            per, later = time_label(self._info.time_unit), self._into_b - self._into_b_at_first
            w_direct = f" (w_direct, which skips each segment's first point, counts {later / self._time:.3g})"
            yield (
                f"basins.B is wider than the recycling target: {self._unrecycled:,} segments end in it and go on. "
                "Only a recycled walker counts as reaching B, so flux_ab is the recycled flux. The flux from A "
                f"into all of B, over all iterations, is {self._into_b / self._time:.3g} per {per}"
                f"{'' if self._simulation.repeats_parents else w_direct}. To make the two agree, narrow B to the "
                "target's bin."
            )

    def _require_sinks_in_b(self, source: str) -> None:
        sinks = np.concatenate(self._sinks)
        stray = sinks[sinks["label"] != IN_B]
        if not len(stray):
            return
        remedy = "widen basins.B"
        if (sinks["label"] == IN_A).all():
            remedy = "swap basins.A and basins.B"
        elif len(stray) < len(sinks) or (stray["label"] == IN_A).any():
            remedy += (
                ", or, if there are several targets, list them in basins.B.union "
                f"and split the flux among them with [analysis.channels]. A is the source, at {source}"
            )
        raise InputError(
            f"{len(stray):,} of {len(sinks):,} walkers are recycled at {self._span(stray['cvs'])}, outside "
            f"basins.B, which cuts their paths short. B must hold every recycling target: {remedy}."
        )

    def _weights(self) -> Iterator[str]:
        """Warn if resampling does not conserve weight. Plain trajectories may begin and end at any time."""
        low, high = min(self._totals), max(self._totals)
        if high > low * (1 + WEIGHT_TOLERANCE) and (self._resampled or self._simulation.normalized):
            yield (
                f"Weight is not conserved: an iteration's weights add up to anything from {low:.4g} to {high:.4g}, "
                "so the heavier iterations count for more. Check that no walker is missing, and that the children "
                "of a split share their parent's weight."
            )
        elif self._simulation.normalized and abs(high - 1) > WEIGHT_TOLERANCE:
            yield (
                f"The weights of each iteration add up to {high:.4g}, and not to 1. They are scaled to 1 here, so "
                f"WESTPA's own fluxes are {high:.4g} times these. Check that no walker is missing."
            )

    def _span(self, points: np.ndarray) -> str:
        ends = zip(self._info.axes, points.min(axis=0), points.max(axis=0), strict=True)
        return ", ".join(
            f"{axis.name} = {low:.6g}" + f" to {high:.6g}" * bool(high > low) for axis, low, high in ends
        )
