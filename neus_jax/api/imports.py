"""`import_westpa` and `import_segments`: make a run from another sampler's segments, and analyse it."""

import shutil
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neus_jax.analysis.results import Results
from neus_jax.api.analyze import analyze
from neus_jax.config.imported import ImportConfig, load_import_config
from neus_jax.config.load import Source
from neus_jax.config.regions import make_basins
from neus_jax.config.schema.analysis import check_between
from neus_jax.config.snapshot import store_document
from neus_jax.errors import InputError
from neus_jax.importers.arrays import array_generations
from neus_jax.importers.generations import ExternalRun
from neus_jax.importers.westpa import open_west
from neus_jax.importers.writing import write_log
from neus_jax.storage.directory import is_run, writing
from neus_jax.storage.info import INFO_FILE, RunInfo, read_info, write_info
from neus_jax.storage.inputs import Manifest, write_manifest


def import_westpa(
    west_h5: str | PathLike[str],
    config: Source,
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Results:
    """Convert the finished iterations of a WESTPA file to the run `out`, and analyse it.

    `config` names the CVs and the basins. If the simulation recycles, B must hold its target. Importing into
    the same folder again replaces the earlier import.
    """
    loaded = load_import_config(config, overrides)
    with open_west(Path(west_h5), {axis: loaded.sources[axis.name] for axis in loaded.axes}) as west:
        frame_time = loaded.clock.frame or (loaded.clock.iteration or 1.0) / west.frames
        _convert(loaded, west.simulation(), frame_time, Path(out))
    return analyze(out)


def import_segments(
    cvs: Mapping[str, Any],
    config: Source,
    out: str | PathLike[str],
    *,
    weights: ArrayLike | None = None,
    parents: ArrayLike | None = None,
    iterations: ArrayLike | None = None,
    recycled: ArrayLike | None = None,
) -> Results:
    """Make the run `out` from arrays, and analyse it.

    `cvs` maps each name to one trajectory, or to one row for each segment; rows may differ in length. A row is
    the segment's start, which is its parent's last point, and then its frames. The other arrays have one value
    for each segment: `weights` (default 1), `parents` (an earlier row, or −1), `iterations` (default: its
    number of ancestors), and `recycled` (whether it ended in the sink, B, and its weight went back to A).
    """
    if not isinstance(cvs, Mapping):
        raise InputError(f"cvs is a {type(cvs).__name__}; name each CV's array, as in {{'x': trajectory}}.")
    loaded = load_import_config(config, arrays=cvs)
    if loaded.clock.iteration is not None:
        raise InputError(
            "import.iteration is for WESTPA files; give the time between points as import.frame."
        )
    generations = array_generations(cvs, loaded.axes, weights, parents, iterations, recycled)
    recycles = recycled is not None and bool(np.any(recycled))
    _convert(loaded, ExternalRun(generations, recycles), loaded.clock.frame or 1.0, Path(out))
    return analyze(out)


def _convert(config: ImportConfig, simulation: ExternalRun, frame_time: float, run: Path) -> None:
    """Write the run. Its log is built in a scratch folder, so that an error or a kill never leaves half a log."""
    basins = make_basins(config.basins, config.axes)
    info = RunInfo(
        axes=config.axes,
        stratified=_leading_cvs(config, basins.describe()),
        frame_time=frame_time,
        steps_per_frame=1,
        time_unit=config.time_unit,
        strata=1,
        weights="recycled" if simulation.recycles else "given",
        basins=basins.describe(),
        versions={name: version(name) for name in ("neus-jax", "numpy", "h5py")},
    )
    config.analysis.options().check(info.axes, info.stratified, frame_time)
    if simulation.recycles and list(info.basins) != ["A", "B"]:
        raise InputError(
            f"basins: a run that recycles holds only paths from its source to its target, and this config names "
            f"{', '.join(info.basins)}; give just two basins, A at the source and B at the target."
        )
    check_between(config.analysis.options(), info)
    with writing(run):
        if is_run(run) and not read_info(run).imported:
            raise InputError(f"{run} holds a simulated run, so it is left alone; give --out a new folder.")
        aside = run / ".import"
        try:
            aside.mkdir(exist_ok=True)
            write_info(aside, info)
            warnings = [*config.warnings, *write_log(aside, info, basins, simulation)]
            (run / INFO_FILE).unlink(missing_ok=True)
            shutil.rmtree(run / "log", ignore_errors=True)
            (aside / "log").rename(run / "log")
            files = store_document(config, run)
            write_manifest(run, Manifest(config.origin.name, files, warnings=warnings))
            write_info(run, info)
        finally:
            shutil.rmtree(aside, ignore_errors=True)


def _leading_cvs(config: ImportConfig, basins: Mapping[str, Any]) -> tuple[str, ...]:
    """The CVs of the default grid and grid committor: up to three that define the basins, and others to make two."""
    shapes = [shape.get("center") or shape.get("range") or () for basin in basins.values() for shape in basin]
    used = [name for name in config.cvs if any(name in shape for shape in shapes)]
    chosen = [*used, *(name for name in config.cvs if name not in used)][: min(max(len(used), 2), 3)]
    return tuple(name for name in config.cvs if name in chosen)
