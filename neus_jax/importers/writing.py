"""Another sampler's segments, labelled with their basins and written as a segment log."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.errors import InputError
from neus_jax.importers.audit import Audit
from neus_jax.importers.generations import ExternalRun, Generation
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE, Axis
from neus_jax.regions.basins import Basins
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import NO_PARENT, Block, frame_dtype, log_files, segment_dtype
from neus_jax.storage.log_files import LogWriter


def write_log(run: Path, info: RunInfo, basins: Basins, simulation: ExternalRun) -> list[str]:
    """Label the segments and log them, in a folder that already holds `info`. Returns warnings."""
    # The last frame and last basin of every segment so far, which its children start from.
    ends = np.zeros(0, [("frame", frame_dtype(len(info.axes))), ("last_basin", "i1")])
    audit = Audit(info, simulation)
    with LogWriter(log_files(run, info, 0)) as writer:
        for iteration, generation in enumerate(simulation.generations):
            _check_values(generation, info.axes, iteration)
            first, points = generation.first, _labelled(generation.points, info.axes, basins)
            audit.add(generation, points)
            if info.ensemble.recycled:
                _label_sink(points, (first + generation.lengths)[generation.recycled])
            segments = _segments(generation, points[first], ends, info)
            frames, final = np.delete(points, first), np.cumsum(generation.lengths) - 1
            last_basin = Frames(Block(segments, frames, 0, 0), info).last[final]
            segments["iteration"], segments["destination"] = iteration, np.maximum(last_basin - IN_A, 0)
            own = slice(writer.segments, writer.segments + len(segments))
            ends = ends if own.stop <= len(ends) else np.resize(ends, 2 * own.stop)
            ends["frame"][own], ends["last_basin"][own] = frames[final], last_basin
            writer.append(segments, frames)
        writer.sync()
    return [*simulation.warnings, *audit.warnings()]


def _check_values(generation: Generation, axes: Sequence[Axis], iteration: int) -> None:
    for axis, finite in zip(axes, np.isfinite(generation.points).all(axis=0), strict=True):
        if not finite:
            raise InputError(
                f"cvs.{axis.name} is NaN or infinite in iteration {iteration + 1}; import only finite values."
            )
    usable = np.isfinite(generation.weights) & (generation.weights >= 0)
    if not usable.all():
        raise InputError(
            f"a weight in iteration {iteration + 1} is {generation.weights[~usable][0]}; "
            "weights must be finite and not negative."
        )


def _labelled(values: np.ndarray, axes: Sequence[Axis], basins: Basins) -> np.ndarray:
    points = np.empty(len(values), frame_dtype(len(axes)))
    for column, axis in enumerate(axes):
        points["cvs"][:, column] = axis.wrap(values[:, column])
    points["label"] = basins.label(points["cvs"])
    return points


def _label_sink(points: np.ndarray, recycled: np.ndarray) -> None:
    """Keep the label B only at the rows `recycled`.

    The sampler tests its sink only as a segment ends. Counting other visits would give the flux of a process
    other than the one that was simulated.
    """
    passing = points["label"] == IN_B
    passing[recycled] = False
    points["label"][passing] = OUTSIDE


def _segments(generation: Generation, starts: np.ndarray, ends: np.ndarray, info: RunInfo) -> np.ndarray:
    """One iteration's segment records. A child starts on its parent's last frame, and a recycled root comes from A."""
    segments = np.zeros(len(starts), segment_dtype(len(info.axes)))
    last_basin = starts["label"].copy()
    if info.ensemble.recycled:
        last_basin[last_basin == OUTSIDE] = IN_A
    child = generation.parents != NO_PARENT
    inherited = ends[generation.parents[child]]
    starts[child], last_basin[child] = inherited["frame"], inherited["last_basin"]
    segments["parent"], segments["weight"] = generation.parents, generation.weights
    segments["length"] = generation.lengths
    segments["start"], segments["start_label"] = starts["cvs"], starts["label"]
    segments["last_basin"], segments["stratum"] = last_basin, np.maximum(last_basin - IN_A, 0)
    return segments
