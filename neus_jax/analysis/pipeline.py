"""From a segment log to its results, in four passes that each hold one block of frames at a time."""

import numpy as np

from neus_jax.analysis import health
from neus_jax.analysis.fields import FieldSums
from neus_jax.analysis.forest import survey
from neus_jax.analysis.intervals import positive_estimate, ratio
from neus_jax.analysis.kernels import Histogram
from neus_jax.analysis.model import fit_model
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.paths import Tracer, ancestry, path_times
from neus_jax.analysis.rates import NOT_CONNECTED, convergence, doubt, missing, rate_estimates
from neus_jax.analysis.results import DIRECTIONS, Estimate, Results
from neus_jax.analysis.surfaces import SurfaceSums
from neus_jax.analysis.tally import CROSS_AB
from neus_jax.analysis.traceback import ESTIMATORS, CommittorModel, Traced, trace
from neus_jax.analysis.weighting import Weighting, weigh
from neus_jax.regions.axis import OUTSIDE
from neus_jax.storage.log import SegmentLog


def analyze_log(
    log: SegmentLog, options: AnalysisOptions | None = None, committor: CommittorModel | None = None
) -> Results:
    """`committor` replaces the grid model in closed traceback."""
    options, info = options or AnalysisOptions(), log.info
    options.check(info.axes, info.stratified, info.frame_time)
    weighting = weigh(log, options.burn_in)
    forest, extent = survey(log, weighting)
    grids = {names: extent.grid(names, options) for names in options.grids_of(info.stratified)}
    fields = {
        names: FieldSums(grid, extent.columns(grid.axes), info, options, weighting.replicates)
        for names, grid in grids.items()
    }
    surfaces, durations = SurfaceSums(extent, weighting, options), _Durations(log, weighting, forest.makeup)
    for traced in trace(log, weighting, forest, fit_model(log, weighting, extent), committor):
        for sums in (*fields.values(), surfaces, durations):
            sums.add_block(traced)
    tracer = Tracer(log, forest)
    for paths in tracer.all_paths():
        for each in (*fields.values(), surfaces):
            each.add_paths(paths)

    crossed = {name: d for d, name in enumerate(DIRECTIONS) if not missing(weighting, d)}
    lineage = {name: ancestry(log, forest, d, int(weighting.crossings[d])) for name, d in crossed.items()}
    currents = surfaces.surfaces(forest.makeup)
    warnings = [
        *health.sampling_warnings(weighting),
        *health.ancestry_warnings(weighting, lineage, durations.means()),
        *health.current_warnings(currents, options, info.frame_time),
        *health.committor_warnings(next(iter(fields.values())).toward(), info),
    ]
    return Results(
        **rate_estimates(weighting),
        path_time_ab=durations.estimate(options.estimator, 0),
        path_time_ba=durations.estimate(options.estimator, 1),
        warnings=tuple(warnings),
        steps=log.frames * info.steps_per_frame,
        iterations=log.iterations,
        burn_in=weighting.burn_in,
        crossings=dict(zip(DIRECTIONS, weighting.tally.crossings.sum(axis=0).tolist(), strict=True)),
        info=info,
        options=options,
        fields={names: sums.fields(forest.makeup) for names, sums in fields.items()},
        convergence=convergence(weighting.tally, options.burn_in),
        surfaces=currents,
        channels=surfaces.channels(forest.makeup),
        path_times={
            name: path_times(forest.crossings[d], info.frame_time)
            for name, d in crossed.items()
            if lineage[name].complete
        },
        ancestry=lineage,
        paths=tracer.sample(options.paths),
    )


class _Durations:
    """The mean path time: the share of time spent on reactive paths outside the basins, over the flux."""

    def __init__(self, log: SegmentLog, weighting: Weighting, makeup: np.ndarray) -> None:
        self._weighting, self._makeup = weighting, makeup
        self._frames = Histogram(4, 1, weighting.replicates)
        lengths = np.diff(log.frame_offsets) / np.maximum(np.diff(log.segment_offsets), 1)
        self._longest = np.inf if log.info.weights == "stratified" else lengths.sum() * log.info.frame_time
        """Imported walkers carry their own weights, which settle only after paths have had time to finish."""

    def add_block(self, traced: Traced) -> None:
        for (estimator, direction), steps in traced.reactive.items():
            row = steps.row[traced.frames.label[steps.frame] == OUTSIDE]
            self._frames.add(
                traced.table, row, np.full(len(row), 2 * ESTIMATORS.index(estimator) + direction)
            )

    def means(self) -> np.ndarray:
        """[estimators, directions, replicates]"""
        closed, traced = self._frames.sums().reshape(2, 2, -1) * self._weighting.tally.info.frame_time
        traced = np.where(self._makeup > 0, traced * self._makeup, np.nan)
        return ratio(np.stack([closed, traced]), self._weighting.totals[CROSS_AB:])

    def estimate(self, estimator: str, direction: int) -> Estimate:
        values, reason = (
            self.means()[ESTIMATORS.index(estimator), direction],
            doubt(self._weighting, direction),
        )
        if absent := missing(self._weighting, direction):
            return Estimate(reason=absent)
        if np.isnan(values[0]):
            return Estimate(reason="no reactive path leads back to its basin")
        if values[0] > self._longest:
            return Estimate(reason="paths take longer than the whole simulation, which is far from steady")
        return Estimate(reason=reason) if reason == NOT_CONNECTED else positive_estimate(values, reason)
