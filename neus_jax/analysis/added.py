"""Maps on CVs that were added after the run, from the iterations whose positions are all still stored.

The frames of those iterations were kept whatever became of them, so they are a fair sample. But a path that they
trace back may have begun earlier, so in a log of lineages the fields that rest on whole paths are withheld.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neus_jax.analysis.cliffs import CLIFFS
from neus_jax.analysis.equilibrium.paths import MIN_PATHS
from neus_jax.analysis.frames import stream
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analysis_of, analyze_log
from neus_jax.analysis.results import Fields, Results
from neus_jax.analysis.tpt.traceback import CommittorModel
from neus_jax.analysis.weights.tally import MIN_REPLICAS
from neus_jax.analysis.weights.weighting import MIN_GROUP_ITERATIONS, MIN_GROUPS
from neus_jax.errors import InputError
from neus_jax.storage.extended import AddedCVs, ExtendedLog
from neus_jax.storage.log import SegmentLog

_REACTIVE, _CURRENTS = ("reactive_ab", "reactive_ba"), ("current_ab", "current_ba")
_PATHS = ("paths", "paths_ab", "paths_ba")
_REMEDY = "record the CV in a new run, or give one a larger sampling.keep_positions"


def analyze_added(
    log: SegmentLog, added: AddedCVs, options: AnalysisOptions, committor: CommittorModel | None
) -> Results:
    """The results of the whole log, with the maps that the stored positions support on the grids of added CVs."""
    extended, names = ExtendedLog(log, added), [axis.name for axis in added.axes]
    listed = ", ".join(names)
    if (extended.first, extended.iterations) == (0, log.iterations):
        results = analyze_log(extended, options, committor)
        note = f"Positions are stored for 100% of the weight, so {listed} had the same analysis as a recorded CV."
        return replace(results, stored_share=1.0, notes=(*results.notes, note))

    options.check(extended.info.axes, log.info.mapped, log.info.frame_time)
    burn_in, first, share = _window(log, extended, options.burn_in)
    if first >= extended.iterations:
        raise InputError(
            f"cvs: {listed} cannot be mapped, since no iteration after the burn-in still has all its positions "
            f"(0% of the weight can be used); {_REMEDY}."
        )
    _require_recorded_surfaces(options, names, share)
    new = tuple(grid for grid in options.grids if set(grid) & set(names))
    whole = analyze_log(log, _on_recorded(options, names), committor)
    late = replace(
        options,
        grids=new,
        burn_in=first,
        moves_from=burn_in,
        channels={},
        paths=0,
        unbound=None,
        between=whole.between,
    )
    window = analyze_log(extended, late, committor)

    withheld = list(_withheld(window, extended)) if extended.first else []
    gone = {name for fields, _ in withheld for name in fields}
    maps = {
        grid: _without(window.fields[grid], gone) if grid in new else whole.fields[grid]
        for grid in options.grids
    }
    summary = (
        f"Positions are stored for {100 * share:.3g}% of the weight, so the maps on {listed} come from iterations "
        f"{first:,} to {extended.iterations:,} of {log.iterations:,}. The rates are those of the whole run."
    )
    warnings = [each for each in window.warnings if each.startswith(CLIFFS)]
    if withheld:
        reasons = " ".join(reason for _, reason in withheld)
        warnings.append(f"Some fields on {listed} are withheld: {reasons} To get them, {_REMEDY}.")
    paths = [
        replace(path, cvs=np.hstack([path.cvs, added.at(log, path.frames, on_paths=True)]))
        for path in whole.paths
    ]
    return replace(
        whole,
        info=extended.info,
        options=options,
        fields=maps,
        paths=tuple(paths),
        stored_share=share,
        warnings=(*whole.warnings, *warnings),
        notes=(*whole.notes, summary),
    )


def _window(log: SegmentLog, extended: ExtendedLog, burn_in: float | None) -> tuple[int, int, float]:
    """The burn-in of the whole log, the first iteration to map, and the share of the weight that is mapped.

    Up to half of the stored iterations are given up, if every segment then starts at a known frame.
    """
    burn_in, weigh = analysis_of(log).weigh_frames(log, burn_in)
    first = max(extended.first, burn_in)
    if first < extended.joined <= (first + extended.iterations) // 2:
        first = extended.joined
    weight = np.zeros(log.iterations)
    for frames in stream(log, first=burn_in):
        weight += np.bincount(frames.segments["iteration"][frames.segment], weigh(frames), log.iterations)
    return burn_in, first, float(weight[first : extended.iterations].sum() / weight.sum())


def _require_recorded_surfaces(options: AnalysisOptions, names: list[str], share: float) -> None:
    for table in ("surfaces", "channels"):
        for key, surface in getattr(options, table).items():
            for name in {surface.cv, *surface.within} & set(names):
                raise InputError(
                    f"analysis.{table}.{key}: a flux along {name} needs all positions, and only {100 * share:.3g}% "
                    f"of the weight has them; remove the key, or {_REMEDY}."
                )


def _on_recorded(options: AnalysisOptions, names: list[str]) -> AnalysisOptions:
    """The options without the added CVs."""
    bins = options.bins
    return replace(
        options,
        grids=tuple(grid for grid in options.grids if not set(grid) & set(names)),
        bins={cv: n for cv, n in bins.items() if cv not in names} if isinstance(bins, dict) else bins,
        ranges={cv: span for cv, span in options.ranges.items() if cv not in names},
    )


def _withheld(window: Results, log: ExtendedLog) -> Iterator[tuple[tuple[str, ...], str]]:
    """The arrays that the late iterations do not support, in groups that each come with a sentence of reason."""
    options, info = window.options, log.info
    if info.ensemble.biased:  # a shot starts from a frame of its own iteration, so its whole path is stored
        if (count := window.ancestry["ab"].ancestors if window.ancestry else 0) < MIN_PATHS:
            cause = f"those iterations hold only {count:.1f} independent paths of the {MIN_PATHS} needed"
            yield _named(("q_forward_traceback", *_REACTIVE, *_CURRENTS, *_PATHS), cause)
        return
    traced = ["q_forward_traceback", *_PATHS]
    if options.estimator == "traceback":
        traced += ["q_forward", *_REACTIVE]
    if options.estimator == "traceback" or options.current_needs_paths(info.frame_time):
        traced += _CURRENTS
    yield _named(tuple(traced), "they follow paths back to frames whose positions are gone")
    if _CURRENTS[0] not in traced and window.burn_in < log.joined:
        yield _named(_CURRENTS, "some segments start from frames whose positions are gone")
    # The errors then come from blocks of iterations, and short blocks share the entries of any flux lists.
    needed = MIN_GROUP_ITERATIONS * (MIN_GROUPS if info.ensemble.per_stratum else 1)
    stored = window.iterations - window.burn_in
    if info.replicas < MIN_REPLICAS and stored < needed and window.burn_in != options.moves_from:
        errors = tuple(
            name for fields in window.fields.values() for name in fields.arrays if "_error" in name
        )
        cause = f"a run of under {MIN_REPLICAS} replicas needs {needed} stored iterations for them and has {stored}"
        yield errors, f"All errors, since {cause}."


def _named(fields: tuple[str, ...], cause: str) -> tuple[tuple[str, ...], str]:
    return (*fields, *(f"{name}_error" for name in fields)), f"{', '.join(fields)}, since {cause}."


def _without(fields: Fields, names: set[str]) -> Fields:
    arrays = {
        name: np.full_like(each, np.nan) if name in names else each for name, each in fields.arrays.items()
    }
    return replace(fields, arrays=arrays)
