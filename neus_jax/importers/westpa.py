"""Reading the finished iterations of a WESTPA file.

The layout is the one that `westpa.core.data_manager` writes. Only numeric tables are read: the pickled bin
mappers under `bin_topologies` are never opened.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from neus_jax.errors import InputError
from neus_jax.importers.generations import Generation
from neus_jax.storage.log import NO_PARENT

_COMPLETE = 2  # Segment.SEG_STATUS_COMPLETE
_RECYCLED = 3  # Segment.SEG_ENDPOINT_RECYCLED


class WestFile:
    """An open `west.h5`. Each of `sources` maps a CV to its dataset in an iteration, and its column there."""

    def __init__(self, file: h5py.File, sources: Mapping[str, tuple[str, int]]) -> None:
        self._path, self._sources = file.filename, sources
        self._groups = _finished(file)
        self.frames = self._groups[0]["pcoord"].shape[1] - 1
        """Frames in a segment: WESTPA's first point repeats the parent's last."""
        if self.frames < 1:
            raise InputError(f"{self._path} has one pcoord point in a segment; it needs a start and an end.")
        targets = "tstates/index" in file and file["tstates/index"].fields("n_states")[:].any()
        self.recycles = bool(targets) or any(
            (group["seg_index"].fields("endpoint_type")[:] == _RECYCLED).any() for group in self._groups
        )

    def generations(self) -> Iterator[Generation]:
        """A split gives a parent several children, and a merge leaves all parents but one with none.

        `parent_id` is the history that a merged walker continues. A negative one names an initial state.
        """
        logged = previous = 0
        for group in self._groups:
            with _reading(self._path):
                index = group["seg_index"][:]
                self._check(group, index, previous)
                columns = [self._values(group, name, len(index)) for name in self._sources]
            child = (index["parent_id"] >= 0) & (previous > 0)
            yield Generation(
                points=np.stack(columns, axis=-1).reshape(-1, len(columns)),
                lengths=np.full(len(index), self.frames),
                weights=index["weight"],
                parents=np.where(child, logged - previous + index["parent_id"], NO_PARENT),
                recycled=index["endpoint_type"] == _RECYCLED,
            )
            logged, previous = logged + len(index), len(index)

    def _check(self, group: h5py.Group, index: np.ndarray, previous: int) -> None:
        if not len(index) or (index["status"] != _COMPLETE).any():
            cause = "has segments that were not propagated"
        elif previous and index["parent_id"].max() >= previous:
            cause = "names a parent that does not exist"
        else:
            return
        raise InputError(f"{self._path}: {group.name} {cause}; cut the file there with w_truncate.")

    def _values(self, group: h5py.Group, name: str, segments: int) -> np.ndarray:
        dataset, column = self._sources[name]
        if dataset not in group:
            known = ", ".join(["pcoord", *(f"auxdata/{key}" for key in group.get("auxdata", ()))])
            raise InputError(f"cvs.{name}: {group.name} of {self._path} has no {dataset}; it has {known}.")
        values = group[dataset][:]
        if values.shape[:2] != (segments, self.frames + 1):
            raise InputError(
                f"cvs.{name}: {group.name}/{dataset} has shape {values.shape}; a CV needs "
                f"{self.frames + 1} points in each of {segments} segments, like the first pcoord."
            )
        values = values.reshape(segments, self.frames + 1, -1)
        if not 0 <= column < values.shape[2]:
            raise InputError(
                f"cvs.{name}: {dataset} in {self._path} has no column {column}; "
                f"it has {values.shape[2]}, counted from 0."
            )
        return values[:, :, column].astype(float)


def _finished(file: h5py.File) -> list[h5py.Group]:
    """The iteration that `west_current_iteration` names is only prepared, and iteration 0 is not a run's."""
    if "west_current_iteration" not in file.attrs:
        raise InputError(
            f"{file.filename} is not a WESTPA data file: it has no west_current_iteration. "
            "Name the west.h5 that w_run writes."
        )
    holder = file.get("iterations", file)  # before format 5 they lay at the root
    names = {int(name[5:]): name for name in holder if re.fullmatch(r"iter_\d+", name)}
    numbers = sorted(n for n in names if 0 < n < file.attrs["west_current_iteration"])
    if not numbers:
        raise InputError(f"{file.filename} has no finished iteration; run w_run first.")
    if missing := set(range(numbers[0], numbers[-1])) - set(numbers):
        raise InputError(f"{file.filename} lacks iteration {min(missing)}; cut it there with w_truncate.")
    return [holder[names[n]] for n in numbers]


@contextmanager
def open_west(path: Path, sources: Mapping[str, tuple[str, int]]) -> Iterator[WestFile]:
    """Open without a lock, so that a simulation that is still writing the file is not disturbed."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Name the west.h5 that w_run writes.")
    with _reading(path):
        file = h5py.File(path, "r", locking=False)
    with file:
        with _reading(path):
            west = WestFile(file, sources)
        yield west


@contextmanager
def _reading(path: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or is not a WESTPA HDF5 file ({error}). If w_run is writing it, import a copy."
        ) from error
