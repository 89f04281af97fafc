"""The append-only segment log: three files of fixed-size records, with a checksum for each iteration.

A segment's id is its row in `segments.bin`. Its frames are consecutive rows of `frames.bin`, in the order of
the segments: they include the frame at which it ended, but not its start. Its parent lies in an earlier iteration.
"""

import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from neus_jax.errors import RunError
from neus_jax.storage.info import read_info

NO_PARENT = -1
INDEX = np.dtype([("segments", "<i8"), ("frames", "<i8"), ("checksum", "<u4")])
"""For each iteration: the rows written up to its end, and the CRC-32 of its segments and frames."""
_FILES = ("segments.bin", "frames.bin", "index.bin")


LEARNING, BIASED, PROBE, LONG_PROBE, FORWARD, BACKWARD = range(6)
"""The kinds of segment in an equilibrium log: under a growing bias and under a fixed one; then, with no bias, of a
short probe, of a probe that runs into a basin, and of the two legs of a shot."""
CORE, FLANK, UNDECIDED, DECIDED = 1, 2, 3, 4
"""The zones of its frames, outward from the barrier: negative on A's side, and 0 until known. The first two are the
slab that shots start from."""


def segment_dtype(cvs: int, equilibrium: bool = False) -> np.dtype:
    strata = [
        ("stratum", "<i4"),  # the index J, below 2K
        ("destination", "<i4"),  # equal to `stratum` if the segment reached the cap on its length
    ]
    shooting = [
        ("kind", "i1"),
        ("start_zone", "i1"),
        ("origin", "<i8"),  # the row of the biased frame that an unbiased leg left
        ("leg", "<i8"),  # the id of that leg's first segment
        ("shot_weight", "<f8"),  # the origin's weight over its expected number of starts of this kind
        ("completion", "<f4"),  # the chance with which it was chosen to run into the basins, or 0
    ]
    return np.dtype(
        [
            ("parent", "<i8"),
            ("weight", "<f8"),  # what it means depends on `RunInfo.weights`
            ("iteration", "<i4"),
            *([] if equilibrium else strata),
            ("length", "<i4"),  # frames, at least one
            ("replica", "<i4"),  # in an equilibrium log, the biased walker
            ("start", "<f4", (cvs,)),
            ("start_label", "i1"),
            ("last_basin", "i1"),  # the basin last visited, up to and including the start
            *(shooting if equilibrium else []),
        ]
    )


def frame_dtype(cvs: int, equilibrium: bool = False) -> np.dtype:
    biased = [("log_weight", "<f4"), ("zone", "i1")]
    return np.dtype([("cvs", "<f4", (cvs,)), ("label", "i1"), *(biased if equilibrium else [])])


class Block(NamedTuple):
    """The records of consecutive iterations."""

    segments: np.ndarray
    frames: np.ndarray
    first_segment: int
    first_frame: int


def _checksum(segments: np.ndarray, frames: np.ndarray) -> int:
    return zlib.crc32(frames.view(np.uint8).data, zlib.crc32(segments.view(np.uint8).data))


class DamagedLog(RunError):
    """An iteration's records fail their checksum."""

    def __init__(self, run: Path, iteration: int) -> None:
        self.iteration = iteration
        super().__init__(
            f"{run / 'log'} is damaged in iteration {iteration}: its records do not match their checksum. "
            f"Restore the folder from a copy, or analyse the intact part with --iterations {iteration}."
        )


class SegmentLog:
    """The iterations that were complete when the log was opened, or the first `iterations` of them."""

    def __init__(self, run: Path, iterations: int | None = None) -> None:
        self.run = run
        self.info = read_info(run)
        layout = len(self.info.axes), self.info.ensemble.biased
        self.segment_dtype, self.frame_dtype = segment_dtype(*layout), frame_dtype(*layout)
        path = run / "log" / "index.bin"
        raw = path.read_bytes() if path.exists() else b""
        index = np.frombuffer(raw, INDEX, len(raw) // INDEX.itemsize)[:iterations]
        self._checksums = index["checksum"]
        self.iterations = len(index)
        self.segment_offsets = np.concatenate([[0], index["segments"]])
        """Iteration `i` holds the segments from `segment_offsets[i]` up to `segment_offsets[i + 1]`."""
        self.frame_offsets = np.concatenate([[0], index["frames"]])
        self._check_sizes()

    @property
    def segments(self) -> int:
        return int(self.segment_offsets[-1])

    @property
    def frames(self) -> int:
        return int(self.frame_offsets[-1])

    def read(self, first: int, stop: int) -> Block:
        """Iterations `first` to `stop − 1`, verified."""
        s, f = self.segment_offsets[first : stop + 1], self.frame_offsets[first : stop + 1]
        segments = self._rows("segments.bin", self.segment_dtype, s[0], s[-1])
        frames = self._rows("frames.bin", self.frame_dtype, f[0], f[-1])
        for i in range(stop - first):
            own = segments[s[i] - s[0] : s[i + 1] - s[0]], frames[f[i] - f[0] : f[i + 1] - f[0]]
            if _checksum(*own) != self._checksums[first + i]:
                raise DamagedLog(self.run, first + i)
        return Block(segments, frames, int(s[0]), int(f[0]))

    def blocks(self, frames: int = 2**18, *, first: int = 0, reverse: bool = False) -> Iterator[Block]:
        """Stream whole iterations from `first` on, in blocks of at most `frames` unless one alone has more."""
        bounds = [first]
        while bounds[-1] < self.iterations:
            fits = np.searchsorted(self.frame_offsets, self.frame_offsets[bounds[-1]] + frames, "right") - 1
            bounds.append(max(int(fits), bounds[-1] + 1))
        for i in range(len(bounds) - 1)[:: -1 if reverse else 1]:
            yield self.read(bounds[i], bounds[i + 1])

    def verify(self) -> None:
        for _ in self.blocks():
            pass

    def frames_at(self, rows: np.ndarray) -> np.ndarray:
        """Scattered frames, by row. These are not verified: use them after a pass over `blocks`."""
        mapped = np.memmap(self.run / "log" / "frames.bin", self.frame_dtype, "r", shape=(self.frames,))
        return np.array(mapped[rows])

    def _rows(self, name: str, dtype: np.dtype, first: int, stop: int) -> np.ndarray:
        return np.fromfile(self.run / "log" / name, dtype, stop - first, offset=first * dtype.itemsize)

    def _check_sizes(self) -> None:
        """Refuse an index that points backwards or past the data, before anything is sized by it."""
        bad = np.zeros(self.iterations, bool)
        for name, dtype, offsets in (
            ("segments.bin", self.segment_dtype, self.segment_offsets),
            ("frames.bin", self.frame_dtype, self.frame_offsets),
        ):
            path = self.run / "log" / name
            rows = path.stat().st_size // dtype.itemsize if path.exists() else 0
            bad |= (np.diff(offsets) < 0) | (offsets[1:] > rows)
        if bad.any():
            raise DamagedLog(self.run, int(bad.argmax()))


class LogWriter:
    """Appends iterations after the first `iterations`, and drops whatever followed those. Hold the run's lock."""

    def __init__(self, run: Path, iterations: int = 0) -> None:
        (run / "log").mkdir(exist_ok=True)
        log = SegmentLog(run, iterations)
        if log.iterations < iterations:
            raise DamagedLog(run, log.iterations)
        self.iterations, self.segments, self.frames = iterations, log.segments, log.frames
        sizes = (
            self.segments * log.segment_dtype.itemsize,
            self.frames * log.frame_dtype.itemsize,
            iterations * INDEX.itemsize,
        )
        self._stack = ExitStack()
        self._files = [self._stack.enter_context((run / "log" / name).open("ab")) for name in _FILES]
        # The index shrinks first and grows last, so that it never points past the data.
        for file, size in reversed(list(zip(self._files, sizes, strict=True))):
            file.truncate(size)

    def append(self, segments: np.ndarray, frames: np.ndarray) -> None:
        """Add one iteration, as contiguous arrays of `segment_dtype` and `frame_dtype`."""
        totals = self.segments + len(segments), self.frames + len(frames)
        entry = np.array([(*totals, _checksum(segments, frames))], INDEX)
        for file, records in zip(self._files, (segments, frames, entry), strict=True):
            file.write(records.view(np.uint8).data)
            file.flush()
        self.segments, self.frames = totals
        self.iterations += 1

    def sync(self) -> None:
        """Force the log onto the disk, before a checkpoint that relies on it."""
        for file in self._files:
            os.fsync(file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
