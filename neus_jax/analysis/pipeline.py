"""From a segment log to its results, in four passes that each hold a block or two of frames at a time."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from neus_jax.analysis.diagnostics import check_traceback, cliff_notes, current_mismatch, sampling_warnings
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Results
from neus_jax.analysis.spreading import SpreadingSample, without_steady_state
from neus_jax.analysis.tpt.durations import DurationSums
from neus_jax.analysis.tpt.fields import FieldSums
from neus_jax.analysis.tpt.forest import read_forest
from neus_jax.analysis.tpt.paths import Tracer, ancestry, path_times
from neus_jax.analysis.tpt.surfaces import SurfaceSums
from neus_jax.analysis.tpt.traceback import CommittorModel, trace
from neus_jax.analysis.weights.rates import convergence, rate_estimates, why_missing
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.committor.grid import GridCommittor
from neus_jax.regions.grid import Grid
from neus_jax.storage.log import SegmentLog

T = TypeVar("T")


def analyze_log(
    log: SegmentLog, options: AnalysisOptions | None = None, committor: CommittorModel | None = None
) -> Results:
    """`committor` replaces the grid model in closed traceback."""
    options, info = options or AnalysisOptions(), log.info
    options.check(info.axes, info.stratified, info.frame_time)
    weighting = weigh(log, options.burn_in)
    forest, extent = read_forest(log, weighting)
    grids = {names: extent.grid(names, options) for names in options.grids_of(info.stratified)}
    fields = {
        names: FieldSums(grid, extent.columns(grid.axes), info, options, weighting.replicates)
        for names, grid in grids.items()
    }
    surfaces = SurfaceSums(extent, weighting, forest, options)
    durations = DurationSums(log, weighting, forest, options.estimator)
    blocks = trace(log, weighting, forest, extent, committor)
    sample = SpreadingSample(log, weighting)
    adders: list[Any] = [*fields.values(), surfaces, durations, sample]
    broadcast(blocks, [each.add_block for each in adders])
    tracer = Tracer(log, forest)
    broadcast(tracer.all_paths(), [*(sums.add_paths for sums in fields.values()), surfaces.add_paths])

    crossed = {name: d for d, name in enumerate(DIRECTIONS) if not why_missing(weighting, d)}
    lineage = {name: ancestry(log, forest, d, int(weighting.crossings[d])) for name, d in crossed.items()}
    currents, toward = surfaces.surfaces(), next(iter(fields.values())).toward()
    warnings, notes = check_traceback(weighting, options, lineage, durations, currents, toward)
    times = {
        f"path_time_{way}": durations.estimate(d, lineage.get(way), current_mismatch(currents, way, "closed"))
        for d, way in enumerate(DIRECTIONS)
    }
    maps = {names: sums.fields(forest.traced_scale, weighting.total_time) for names, sums in fields.items()}
    results = Results(
        **rate_estimates(weighting),
        **times,
        warnings=(*sampling_warnings(weighting), *warnings),
        notes=(*cliff_notes(maps.values()), *notes),
        steps=log.frames * info.steps_per_frame,
        iterations=log.iterations,
        burn_in=weighting.burn_in,
        crossings=dict(zip(DIRECTIONS, weighting.tally.crossings.sum(axis=0).tolist(), strict=True)),
        info=info,
        options=options,
        fields=maps,
        convergence=convergence(weighting.tally, options.burn_in),
        surfaces=currents,
        channels=surfaces.channels(),
        path_times={
            name: path_times(forest.crossings[d], info.frame_time)
            for name, d in crossed.items()
            if lineage[name].complete
        },
        ancestry=lineage,
        paths=tracer.sample(options.paths),
    )
    return without_steady_state(results, sample.find(extent))


def broadcast(blocks: Iterable[T], consumers: Sequence[Callable[[T], None]]) -> None:
    """Hand every block to every consumer. Each gets them one at a time and in order, so its sums repeat exactly.

    At most two blocks are alive at once. The work is NumPy's and XLA's, which both release the interpreter's lock.
    """
    with ThreadPoolExecutor(len(consumers), "neus-analysis") as threads:
        pending: list[Future[None]] = []
        for block in blocks:
            for each in pending:
                each.result()
            pending = [threads.submit(consumer, block) for consumer in consumers]
        for each in pending:
            each.result()


def grid_committor(
    log: SegmentLog, options: AnalysisOptions, cvs: Sequence[str] | None = None
) -> GridCommittor:
    """The `q+` of an analysis, on a grid of `cvs` or else of the stratified CVs."""
    grids = (tuple(cvs),) if cvs else ()
    only_fields = replace(options, grids=grids, current="lines", lag=None, channels={}, paths=0)
    (fields,) = analyze_log(log, only_fields).fields.values()
    return GridCommittor(Grid(fields.axes, fields.edges), fields["q_forward"])
