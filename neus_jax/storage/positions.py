"""Positions, in files of bounded size that wrap around: the latest frames, those on reactive paths, and snapshots.

Each part of a run has its own.
"""

import math
import os
import time
from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from neus_jax.storage.directory import part_folders
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.log import SegmentLog

_LATEST, _ON_PATHS, _SNAPSHOTS = "positions.bin", "path-positions.bin", "snapshots.bin"
_NO_FRAME = -2
_MOST_HELD, _HELD_SECONDS = 64_000_000, 15.0


def record_bytes(position_shape: tuple[int, ...]) -> int:
    """For positions in single precision."""
    return 12 + 4 * math.prod(position_shape)


def _record(info: RunInfo, name: str = _LATEST) -> np.dtype:
    shape = info.state_shape if name == _SNAPSHOTS else info.position_shape
    position = np.dtype(info.position_dtype).newbyteorder("<")
    return np.dtype([("frame", "<i8"), ("checksum", "<u4"), ("position", position, shape)])


def _checksums(frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A weighted sum of each record's words, which tells a torn or zeroed record from a whole one."""
    position = np.ascontiguousarray(positions).reshape(len(frames), math.prod(positions.shape[1:]))
    words = position.view(f"<u{min(position.itemsize, 4)}")
    odd = np.arange(1, 2 * words.shape[1], 2, dtype=np.uint32)
    return (
        np.einsum("fw,w->f", words.astype(np.uint32, copy=False), odd)
        + frames.astype(np.uint32)
        + np.uint32(1)
    )


def write_positions(folder: Path, info: RunInfo, limit: int, first_frame: int, positions: np.ndarray) -> None:
    """Store consecutive frames. Frame `f` takes row `f mod capacity`, so the file stays within `limit` bytes."""
    _write(folder / _LATEST, info, limit, first_frame, first_frame + np.arange(len(positions)), positions)


class LatestPositions:
    """Holds back what `write_positions` would store, since a fast run overwrites a small file within seconds."""

    def __init__(self, folder: Path, info: RunInfo, limit: int) -> None:
        self._write, self._capacity = (
            partial(write_positions, folder, info, limit),
            limit // _record(info).itemsize,
        )
        self._waits = limit <= _MOST_HELD
        self._held: deque[tuple[int, np.ndarray]] = deque()
        self._due = 0.0

    def add(self, first_frame: int, positions: np.ndarray) -> None:
        """The frames that follow those of the last call. Do not change `positions` afterwards."""
        self._held.append((first_frame, positions))
        while len(self._held) > 1 and self._held[1][0] <= first_frame + len(positions) - self._capacity:
            self._held.popleft()
        if not self._waits or time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        while self._held:
            self._write(*self._held.popleft())
        self._due = time.monotonic() + _HELD_SECONDS


def write_path_positions(
    folder: Path, info: RunInfo, limit: int, written: int, frames: np.ndarray, positions: np.ndarray
) -> None:
    """Store any `frames`, in the rows after the `written` earlier ones."""
    _write(folder / _ON_PATHS, info, limit, written, frames, positions)


def write_snapshots(
    folder: Path, info: RunInfo, limit: int, written: int, frames: np.ndarray, positions: np.ndarray
) -> None:
    """Store the whole positions of any `frames`, in the rows after the `written` earlier ones."""
    _write(folder / _SNAPSHOTS, info, limit, written, frames, positions)


def forget_positions(folder: Path, info: RunInfo, first_frame: int) -> None:
    """Of this frame and all later ones, whose numbers other frames are about to take."""
    for name in (_LATEST, _ON_PATHS, _SNAPSHOTS):
        dtype = _record(info, name)
        if (folder / name).exists() and (rows := (folder / name).stat().st_size // dtype.itemsize):
            records = np.memmap(folder / name, dtype, "r+", shape=(rows,))
            records["frame"][records["frame"] >= first_frame] = _NO_FRAME
            records.flush()


def _write(
    path: Path, info: RunInfo, limit: int, row: int, frames: np.ndarray, positions: np.ndarray
) -> None:
    dtype = _record(info, path.name)
    capacity = limit // dtype.itemsize
    if capacity == 0:
        return
    skipped = max(len(positions) - capacity, 0)
    records = np.empty(len(positions) - skipped, dtype)
    records["frame"], records["position"] = frames[skipped:], positions[skipped:]
    records["checksum"] = _checksums(
        frames[skipped:], positions[skipped:].astype(dtype["position"].base, copy=False)
    )
    row = (row + skipped) % capacity
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "rb+") as file:
        file.seek(row * dtype.itemsize)
        file.write(records[: capacity - row].view(np.uint8).data)
        file.seek(0)
        file.write(records[capacity - row :].view(np.uint8).data)


class _Ring:
    def __init__(self, path: Path, dtype: np.dtype) -> None:
        rows = path.stat().st_size // dtype.itemsize if path.exists() else 0
        self._records = np.memmap(path, dtype, "r", shape=(rows,)) if rows else np.zeros(1, dtype)

    def at(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        records = self._records[self._rows(frames)]
        whole = records["checksum"] == _checksums(records["frame"], records["position"])
        return np.asarray(records["position"]), whole & (records["frame"] == frames)

    def holds(self, frames: np.ndarray) -> np.ndarray:
        """The mask of `at`, without reading the records of other frames."""
        held = self._records["frame"][self._rows(frames)] == frames
        held[held] = self.at(frames[held])[1]
        return held

    def _rows(self, frames: np.ndarray) -> np.ndarray:
        return frames % len(self._records)


class _UnorderedRing(_Ring):
    def _rows(self, frames: np.ndarray) -> np.ndarray:
        stored, rows = self._index
        return rows[np.searchsorted(stored[:-1], frames)]

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._records["frame"], return_index=True)


class StoredPositions:
    """Reads positions by frame row. Older frames are overwritten, and an imported run has none."""

    def __init__(self, run: Path) -> None:
        self._info = info = read_info(run)
        folders, dtype = part_folders(run, info.parts), _record(info)
        self._latest = [_Ring(folder / _LATEST, dtype) for folder in folders]
        self._on_paths = [_UnorderedRing(folder / _ON_PATHS, dtype) for folder in folders]
        self._whole: Sequence[_Ring] = self._latest
        if info.state_shape:
            self._whole = [
                _UnorderedRing(folder / _SNAPSHOTS, _record(info, _SNAPSHOTS)) for folder in folders
            ]
        self._numbering = SegmentLog(run).frame_numbering if info.parts > 1 else None

    def at(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of `frames` on the first axis, and a mask of those that are still stored.

        These are the latest frames, whatever became of them, and so a fair sample.
        """
        return self._read(self._latest, frames)

    def whole(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `at`, with positions that a walker can start from."""
        return self._read(self._whole, frames, self._info.state_shape)

    def has_whole(self, frames: np.ndarray) -> np.ndarray:
        stored = np.zeros(len(frames), bool)
        for part, held, own in self._by_part(frames):
            stored[held] = self._whole[part].holds(own)
        return stored

    def along(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `at`, with the frames that were kept for lying on a reactive path."""
        positions, stored = self.at(frames)
        positions[~stored], stored[~stored] = self._read(self._on_paths, frames[~stored])
        return positions, stored

    def span(self, oldest: np.ndarray, newest: np.ndarray) -> np.ndarray:
        """Which paths are stored whole, to judge by the first and last of their frames that the log holds."""
        latest, on_paths = (
            self._read(rings, oldest)[1] & self._read(rings, newest)[1]
            for rings in (self._latest, self._on_paths)
        )
        return latest | on_paths

    def _read(
        self, rings: Sequence[_Ring], frames: np.ndarray, shape: tuple[int, ...] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        positions = np.zeros((len(frames), *(shape or self._info.position_shape)), self._info.position_dtype)
        stored = np.zeros(len(frames), bool)
        for part, held, own in self._by_part(frames):
            positions[held], stored[held] = rings[part].at(own)
        return positions, stored

    def _by_part(self, frames: np.ndarray) -> Iterable[tuple[int, np.ndarray, np.ndarray]]:
        return (
            self._numbering.in_parts(frames) if self._numbering else [(0, np.ones(len(frames), bool), frames)]
        )
