"""From an equilibrium log to its results."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from neus_jax.analysis.binding import with_binding
from neus_jax.analysis.equilibrium.diagnostics import doubt_of, findings, spreading
from neus_jax.analysis.equilibrium.fields import EquilibriumFields
from neus_jax.analysis.equilibrium.paths import NO_PATH, WholePaths
from neus_jax.analysis.equilibrium.rates import Committor, Window, whole_run
from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT, frame_weights, read_samples
from neus_jax.analysis.findings import with_findings
from neus_jax.analysis.frames import Frames, broadcast, stream
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.results import DIRECTIONS, Estimate, Prefix, Results, by_way
from neus_jax.analysis.spreading import no_steady_state
from neus_jax.analysis.tpt.paths import path_times
from neus_jax.analysis.tpt.surfaces import Evidence, SurfaceSums
from neus_jax.analysis.tpt.traceback import CommittorModel
from neus_jax.analysis.weights.intervals import positive_estimate, precision_of
from neus_jax.regions.axis import OUTSIDE
from neus_jax.sampling.stopping import Precision
from neus_jax.storage.log import SegmentLog

_PREFIXES = 16


def results(log: SegmentLog, options: AnalysisOptions, model: CommittorModel | None) -> Results:
    """`model` replaces the grid committor at the ends of probes and shots, in the fields."""
    info, samples = log.info, read_samples(log, options.burn_in)
    window = whole_run(samples, Committor(samples))
    found, paths = findings(window), WholePaths(window)
    doubt, missing = doubt_of(found), window.why_missing

    fields = {
        names: EquilibriumFields(samples.extent.grid(names, options), window, options)
        for names in options.grids_of(info.mapped)
    }
    blocks = ((each, frame_weights(each, samples.burn_in)) for each in stream(log, first=samples.burn_in))
    broadcast(blocks, [each.add_block for each in fields.values()])
    reasons = missing or (None if len(paths) else NO_PATH), doubt or paths.why_no_interval
    evidence = Evidence(window.flux, 1.0 * np.isfinite(window.flux), *reasons)
    surfaces = SurfaceSums(samples.extent, info, options, (evidence, evidence))
    broadcast(paths.all_paths(), [*(each.add_paths for each in fields.values()), surfaces.add_whole_paths])

    at_ends = None if model is None else _at_ends(window, model)
    time = Estimate(reason=missing) if missing else paths.path_time(doubt)
    ways = DIRECTIONS if len(paths) else ()
    unchecked = Results(
        **window.estimates(doubt),
        path_time_ab=time,
        path_time_ba=time,
        warnings=(),
        notes=(),
        steps=log.frames * info.steps_per_frame,
        iterations=log.iterations,
        burn_in=samples.burn_in,
        crossings=by_way(window.crossings),
        info=info,
        options=options,
        fields={names: each.fields(at_ends) for names, each in fields.items()},
        convergence=tuple(_convergence(window)),
        surfaces=surfaces.surfaces(),
        channels=surfaces.channels(),
        path_times={way: path_times(paths.between, paths.weight[:, 0], info.frame_time) for way in ways},
        ancestry={way: paths.ancestry() for way in ways},
        paths=paths.sample(options.paths),
        transmission=Estimate(reason=missing) if missing else positive_estimate(window.transmission, doubt),
    )
    checked = with_findings(unchecked, [*no_steady_state(unchecked, spreading(samples)), *found])

    def weights(frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        return frame_weights(frames, samples.burn_in), KEPT[frames.segments["replica"] % GROUPS]

    return with_binding(checked, log, weights, np.stack([window.flux] * 2), window.last)


def precision(log: SegmentLog, burn_in: float | None) -> Precision:
    if burn_in is not None and burn_in >= log.iterations:
        return Precision(math.inf)
    samples = read_samples(log, burn_in)
    window = whole_run(samples, Committor(samples))
    return precision_of(np.vstack([window.flux, window.rates]), window.estimates(doubt_of(findings(window))))


def weigh_frames(log: SegmentLog, burn_in: float | None) -> tuple[int, Callable[[Frames], np.ndarray]]:
    first = read_samples(log, burn_in).burn_in
    return first, partial(frame_weights, burn_in=first)


def _at_ends(window: Window, model: CommittorModel) -> np.ndarray:
    legs = window.samples.legs
    q, outside = np.full(len(legs.end), np.nan), legs.end["label"] == OUTSIDE
    if outside.any():
        q[outside] = model(np.array(legs.end["cvs"][outside]), legs.end_row[outside])
    return q


def _convergence(window: Window) -> Iterator[Prefix]:
    """The rates as they stood earlier, but with the whole run's burn-in and committor."""
    stops = np.ceil(np.linspace(window.first, window.stop, _PREFIXES + 1)[1:]).astype(int)
    for stop in np.unique(stops).tolist():
        prefix = replace(window, stop=stop, known=stop)
        steps = int(window.samples.log.frame_offsets[stop]) * window.info.steps_per_frame
        yield Prefix(stop, steps, by_way(prefix.crossings), prefix.estimates(doubt_of(findings(prefix))))
