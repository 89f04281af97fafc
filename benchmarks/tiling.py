"""A long log made by repeating a real one, to time the analysis without hours of sampling."""

import shutil
from pathlib import Path

from neus_jax.storage.log import NO_PARENT, LogWriter, SegmentLog


def tile(run: Path, out: Path, times: int) -> None:
    """Each copy's parents lie within it, so sizes are those of a long run, and the estimates mean nothing."""
    shutil.rmtree(out, ignore_errors=True)
    shutil.copytree(run, out, ignore=shutil.ignore_patterns("log", "checkpoints", "positions*"))
    log = SegmentLog(run)
    with LogWriter(out) as writer:
        for copy in range(times):
            for iteration in range(log.iterations):
                segments, frames, _, _ = log.read(iteration, iteration + 1)
                segments["parent"][segments["parent"] != NO_PARENT] += copy * log.segments
                segments["iteration"] += copy * log.iterations
                writer.append(segments, frames)
