"""The positions of the latest frames, in a file of bounded size that wraps around: one for each part of a run."""

import os
from pathlib import Path

import numpy as np

from neus_jax.storage.directory import part_folders
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.log import SegmentLog

_FILE = "positions.bin"


def _record(info: RunInfo) -> np.dtype:
    position = np.dtype(info.position_dtype).newbyteorder("<")
    return np.dtype([("frame", "<i8"), ("checksum", "<u4"), ("position", position, info.position_shape)])


def _checksums(frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A weighted sum of each record's words, which tells a torn or zeroed record from a whole one."""
    position = np.ascontiguousarray(positions).reshape(len(frames), -1)
    words = position.view(f"<u{min(position.itemsize, 4)}")
    odd = np.arange(1, 2 * words.shape[1], 2, dtype=np.uint32)
    return (
        np.einsum("fw,w->f", words.astype(np.uint32, copy=False), odd)
        + frames.astype(np.uint32)
        + np.uint32(1)
    )


def write_positions(folder: Path, info: RunInfo, limit: int, first_frame: int, positions: np.ndarray) -> None:
    """Store consecutive frames. Frame `f` takes row `f mod capacity`, so the file stays within `limit` bytes."""
    dtype = _record(info)
    capacity = limit // dtype.itemsize
    if capacity == 0:
        return
    skipped = max(len(positions) - capacity, 0)
    records = np.empty(len(positions) - skipped, dtype)
    records["frame"] = first_frame + np.arange(skipped, len(positions))
    records["position"] = positions[skipped:]
    records["checksum"] = _checksums(
        records["frame"], positions[skipped:].astype(dtype["position"].base, copy=False)
    )
    row = (first_frame + skipped) % capacity
    with open(os.open(folder / _FILE, os.O_RDWR | os.O_CREAT, 0o666), "rb+") as file:
        file.seek(row * dtype.itemsize)
        file.write(records[: capacity - row].view(np.uint8).data)
        file.seek(0)
        file.write(records[capacity - row :].view(np.uint8).data)


class StoredPositions:
    """Reads positions by frame row. Older frames are overwritten, and an imported run has none."""

    def __init__(self, run: Path) -> None:
        info = read_info(run)
        self._rings = [_ring(folder / _FILE, _record(info)) for folder in part_folders(run, info.parts)]
        self._numbering = SegmentLog(run).frame_numbering if info.parts > 1 else None

    def at(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of `frames` on the first axis, and a mask of those that are still stored."""
        records, stored = np.zeros(len(frames), self._rings[0].dtype), np.zeros(len(frames), bool)
        if not len(frames):
            return records["position"], stored
        for part, held, own in (
            self._numbering.in_parts(frames) if self._numbering else [(0, ~stored, frames)]
        ):
            records[held] = self._rings[part][own % len(self._rings[part])]
            stored[held] = records["frame"][held] == own
        return records["position"], stored & (
            records["checksum"] == _checksums(records["frame"], records["position"])
        )


def _ring(path: Path, dtype: np.dtype) -> np.ndarray:
    rows = path.stat().st_size // dtype.itemsize if path.exists() else 0
    return np.memmap(path, dtype, "r", shape=(rows,)) if rows else np.zeros(1, dtype)
