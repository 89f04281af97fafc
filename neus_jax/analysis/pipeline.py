"""From a segment log to its results, in four passes that each hold a block or two of frames at a time."""

from neus_jax.analysis.checks import check_traceback, current_mismatch
from neus_jax.analysis.cliffs import cliff_notes
from neus_jax.analysis.durations import DurationSums
from neus_jax.analysis.fields import FieldSums
from neus_jax.analysis.forest import survey
from neus_jax.analysis.health import sampling_warnings
from neus_jax.analysis.model import fit_model
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.overlap import feed
from neus_jax.analysis.paths import Tracer, ancestry, path_times
from neus_jax.analysis.rates import convergence, missing, rate_estimates
from neus_jax.analysis.results import DIRECTIONS, Results
from neus_jax.analysis.surfaces import SurfaceSums
from neus_jax.analysis.traceback import CommittorModel, trace
from neus_jax.analysis.weighting import weigh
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
    surfaces, durations = (
        SurfaceSums(extent, weighting, forest, options),
        DurationSums(log, weighting, forest),
    )
    blocks = trace(log, weighting, forest, fit_model(log, weighting, extent), committor)
    feed(blocks, [*(sums.add_block for sums in fields.values()), surfaces.add_block, durations.add_block])
    tracer = Tracer(log, forest)
    feed(tracer.all_paths(), [*(sums.add_paths for sums in fields.values()), surfaces.add_paths])

    crossed = {name: d for d, name in enumerate(DIRECTIONS) if not missing(weighting, d)}
    lineage = {name: ancestry(log, forest, d, int(weighting.crossings[d])) for name, d in crossed.items()}
    currents, toward = surfaces.surfaces(), next(iter(fields.values())).toward()
    warnings, notes = check_traceback(weighting, options, lineage, durations, currents, toward)
    time_ab, time_ba = (
        durations.estimate(
            options.estimator, d, lineage.get(name), current_mismatch(currents, name, "closed")
        )
        for d, name in enumerate(DIRECTIONS)
    )
    maps = {names: sums.fields(forest.makeup) for names, sums in fields.items()}
    return Results(
        **rate_estimates(weighting),
        path_time_ab=time_ab,
        path_time_ba=time_ba,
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
