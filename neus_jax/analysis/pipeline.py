"""From a segment log to its results, in four passes that each hold a block or two of frames at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from neus_jax.analysis.binding import with_binding
from neus_jax.analysis.cliffs import mask_cliffs
from neus_jax.analysis.diagnostics import sampling_findings
from neus_jax.analysis.equilibrium import pipeline as equilibrium
from neus_jax.analysis.findings import with_advice, with_findings
from neus_jax.analysis.frames import Frames, broadcast
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Results, by_way
from neus_jax.analysis.spreading import SpreadingSample, no_steady_state
from neus_jax.analysis.tpt.diagnostics import current_mismatch, traceback_findings, unequal_path_times
from neus_jax.analysis.tpt.durations import DurationSums
from neus_jax.analysis.tpt.fields import FieldSums
from neus_jax.analysis.tpt.forest import read_forest
from neus_jax.analysis.tpt.paths import Tracer, path_times
from neus_jax.analysis.tpt.surfaces import Evidence, SurfaceSums
from neus_jax.analysis.tpt.traceback import CommittorModel, trace
from neus_jax.analysis.weights import rates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.committor.grid import GridCommittor
from neus_jax.regions.grid import Grid
from neus_jax.sampling.stopping import Precision
from neus_jax.storage.log import SegmentLog

FrameWeights = tuple[int, Callable[[Frames], np.ndarray]]
"""The burn-in, and the weight of each frame of a block."""


class Analysis(NamedTuple):
    """The functions that differ between a log of lineages and one of biased frames and shots."""

    results: Callable[[SegmentLog, AnalysisOptions, CommittorModel | None], Results]
    precision: Callable[[SegmentLog, float | None], Precision]
    weigh_frames: Callable[[SegmentLog, float | None], FrameWeights]


def analysis_of(log: SegmentLog) -> Analysis:
    if log.info.ensemble.biased:
        return Analysis(equilibrium.results, equilibrium.precision, equilibrium.weigh_frames)
    return Analysis(_lineage_results, rates.precision, _weigh_lineage_frames)


def analyze_log(
    log: SegmentLog, options: AnalysisOptions | None = None, committor: CommittorModel | None = None
) -> Results:
    """`committor` replaces the grid model in closed traceback."""
    options = options or AnalysisOptions()
    options.check(log.info.axes, log.info.stratified, log.info.frame_time)
    return analysis_of(log).results(log, options, committor)


def _weigh_lineage_frames(log: SegmentLog, burn_in: float | None) -> FrameWeights:
    weighting = weigh(log, burn_in)
    return weighting.burn_in, lambda frames: weighting.of(frames.segments)[frames.segment]


def _lineage_results(log: SegmentLog, options: AnalysisOptions, committor: CommittorModel | None) -> Results:
    info, weighting = log.info, weigh(log, options.burn_in, options.moves_from)
    forest, extent = read_forest(log, weighting)
    fields = {
        names: FieldSums(extent.grid(names, options), info, options, weighting.replicates)
        for names in options.grids_of(info.mapped)
    }
    evidence = []
    for d, paths in enumerate(forest.crossings):
        reasons = rates.why_missing(weighting, d), rates.why_no_interval(weighting, d), paths.why_no_interval
        evidence.append(Evidence(weighting.flux[d], forest.traced_scale[d], *reasons))
    surfaces = SurfaceSums(extent, info, options, evidence)
    durations = DurationSums(log, weighting, forest, options.estimator)
    sample = SpreadingSample(log, weighting)
    adders: list[Any] = [*fields.values(), surfaces, durations, sample]
    broadcast(trace(log, weighting, forest, extent, committor), [each.add_block for each in adders])
    tracer = Tracer(log, forest)
    broadcast(tracer.all_paths(), [*(sums.add_paths for sums in fields.values()), surfaces.add_paths])

    currents, toward = surfaces.surfaces(), next(iter(fields.values())).toward()
    unmasked = {cvs: sums.fields(forest.traced_scale, weighting.total_time) for cvs, sums in fields.items()}
    maps, cliffs = mask_cliffs(unmasked, info)
    results = Results(
        **rates.rate_estimates(weighting),
        path_time_ab=durations.estimate(0, current_mismatch(currents, "ab", "closed")),
        path_time_ba=durations.estimate(1, current_mismatch(currents, "ba", "closed")),
        warnings=(),
        notes=(),
        steps=log.frames * info.steps_per_frame,
        iterations=log.iterations,
        burn_in=weighting.burn_in,
        crossings=by_way(weighting.tally.crossed()),
        info=info,
        options=options,
        fields=maps,
        convergence=rates.convergence(weighting.tally, options.burn_in),
        surfaces=currents,
        channels=surfaces.channels(),
        path_times={
            way: path_times(crossings.between, crossings.weight[:, 0], info.frame_time)
            for way, crossings in zip(DIRECTIONS, forest.crossings, strict=True)
            if way in durations.ancestry and len(crossings.row)
        },
        ancestry=durations.ancestry,
        paths=tracer.sample(options.paths),
    )
    found = [
        *no_steady_state(results, sample.find(extent)),
        *sampling_findings(weighting),
        *traceback_findings(options, durations, currents, toward),
        *cliffs,
    ]
    if info.reversible:
        results = with_advice(with_findings(results, [*found, *unequal_path_times(durations.chosen(), info)]))
    else:
        results = with_findings(results, found)

    def weights(frames: Frames) -> tuple[float, np.ndarray]:
        return 1.0, weighting.replicated(frames.segments)

    return with_binding(results, log, weights, rates.fluxes(weighting), weighting.frames_last)


def grid_committor(
    log: SegmentLog, options: AnalysisOptions, cvs: Sequence[str] | None = None
) -> GridCommittor:
    """The `q+` of an analysis, on a grid of `cvs` or else of the stratified CVs."""
    grids = (tuple(cvs),) if cvs else ()
    only_fields = replace(options, grids=grids, current="lines", lag=None, channels={}, paths=0)
    (fields,) = analyze_log(log, only_fields).fields.values()
    return GridCommittor(Grid(fields.axes, fields.edges), fields["q_forward"])
