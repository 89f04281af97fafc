"""`analyze`: results, fields and the report from a run's log, without simulating."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from neus_jax.analysis.added import analyze_added
from neus_jax.analysis.checks import with_check_warnings
from neus_jax.analysis.network.matrix import write_rate_matrix
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log, pair_committor
from neus_jax.analysis.results import Results, write_results
from neus_jax.analysis.slow import with_survey
from neus_jax.analysis.tpt.traceback import CommittorModel
from neus_jax.api.arguments import output_folder, require_count, require_pair
from neus_jax.config.confinement import known_confinement
from neus_jax.config.load import Source
from neus_jax.config.schema.analysis import stored_options
from neus_jax.config.snapshot import load_stored, stored_warnings
from neus_jax.errors import InputError
from neus_jax.storage.directory import disk_errors
from neus_jax.storage.extended import AddedCVs
from neus_jax.storage.inputs import kept_molecule
from neus_jax.storage.log import SegmentLog


def analyze(
    run: str | PathLike[str],
    *,
    cvs: Source | None = None,
    between: Sequence[str | Sequence[str]] | None = None,
    grids: Sequence[Sequence[str]] | None = None,
    bins: int | Mapping[str, int] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    lag: float | str | None = None,
    burn_in: float | None = None,
    estimator: str | None = None,
    current: str | None = None,
    surfaces: Mapping[str, Mapping[str, Any]] | None = None,
    channels: Mapping[str, Mapping[str, Any]] | None = None,
    paths: int | None = None,
    committor: str | PathLike[str] | None = None,
    iterations: int | None = None,
    out: str | PathLike[str] | None = None,
    report: bool = True,
) -> Results:
    """Analyse the run in the folder `run`, which may still be going, and write the results there or to `out`.

    `cvs` are CVs that the run did not record: a table like `[cvs]`, or a TOML file of one. They are computed from
    the stored positions, and any function that they name is executed. Without `grids`, each gets a map of its own.

    `between` to `paths` replace the keys of the run's `[analysis]` table. `committor` is the model that closes
    traceback: `"grid"`, `"neural"` for the one that `fit` left in the run, or such a file. `iterations` limits
    the analysis to the first so many. Without `report`, no figures or page are made.
    """
    run = Path(run)
    overrides = {
        "between": between,
        "grids": None if grids is None else list(grids) if not isinstance(grids, str) else [grids],
        "bins": bins,
        "ranges": ranges,
        "lag": lag,
        "burn_in": burn_in,
        "estimator": estimator,
        "current": current,
        "surfaces": surfaces,
        "channels": channels,
        "paths": paths,
    }
    added, remarks = (None, []) if cvs is None else _added(run, cvs)
    options = stored_options(run, overrides, added.axes if added else ())
    log = SegmentLog(run, None if iterations is None else require_count("iterations", iterations, 1))
    if iterations is not None and log.iterations < iterations:
        raise InputError(f"iterations: {iterations} is more than the {log.iterations} that {run} has.")
    model, folder = _model(committor, log, options), output_folder(run, out)
    results = results_of(log, options, model, added, own_maps=not grids, remarks=remarks)
    results = replace(results, warnings=tuple(with_check_warnings(results.warnings, log.info, run, folder)))
    with disk_errors(folder):
        write_rate_matrix(results, folder)
        write_results(results, folder)
        if report:
            from neus_jax.report.page import write_report  # matplotlib is slow to import

            write_report(results, run, folder)
    return results


def results_of(
    log: SegmentLog,
    options: AnalysisOptions,
    model: CommittorModel | None = None,
    added: AddedCVs | None = None,
    *,
    own_maps: bool = False,
    remarks: Sequence[str] = (),
) -> Results:
    """The results as they are reported, with all that the run's config and survey add to its log. Nothing is written.

    With `own_maps`, each `added` CV gets a map of its own. `remarks` are further warnings.
    """
    run = log.run
    options = replace(options, confinement=known_confinement(run))
    if options.binding:
        from neus_jax.config.builders.binding import unbound_space  # loads jax-md

        options = replace(options, unbound=unbound_space(load_stored(run), kept_molecule(run), run))
    if added is None:
        results = analyze_log(log, options, model)
    else:
        own = [(axis.name,) for axis in added.axes if own_maps]
        grids = (*options.grids_of(log.info.mapped), *own)
        results = analyze_added(log, added, replace(options, grids=grids), model)
    results = with_survey(results, log)
    return replace(results, warnings=(*stored_warnings(run), *remarks, *results.warnings))


def _added(run: Path, cvs: Source) -> tuple[AddedCVs, list[str]]:
    from neus_jax.config.added import added_cvs  # loads the builders, which other analyses do without

    return added_cvs(run, cvs)


def _model(
    committor: str | PathLike[str] | None, log: SegmentLog, options: AnalysisOptions
) -> CommittorModel | None:
    if committor in (None, "grid"):
        return None
    from neus_jax.committor.neural import COMMITTOR_FILE, load_committor

    network = load_committor(log.run / COMMITTOR_FILE if committor == "neural" else Path(str(committor)))
    require_pair(network, pair_committor(log, options)[0])
    return lambda cvs, rows: network.on_log(log, rows, cvs)
