"""Checkpoints: named arrays saved by orbax, with a checksum, in a folder for each saved iteration."""

import errno
import os
import shutil
import zlib
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from neus_jax.storage.directory import saved_iterations

Arrays = dict[str, np.ndarray]
_KEPT = 2
_SHAPE = ".shape"


class DamagedCheckpoint(Exception):
    """A checkpoint cannot be read, or does not hold what was saved."""


def save(run: Path, iteration: int, arrays: Arrays) -> None:
    """Save and wait. All but the newest two, and whatever a kill left, are then removed."""
    folder = (run / "checkpoints").resolve()
    folder.mkdir(exist_ok=True)
    # Orbax refuses empty arrays, so for those it gets the shape and one element of the right type.
    tree = {name: array if array.size else np.zeros(1, array.dtype) for name, array in arrays.items()}
    tree |= {name + _SHAPE: np.array(array.shape) for name, array in arrays.items() if not array.size}
    tree["checksum"] = _checksum(arrays)
    try:
        _checkpointer().save(folder / str(iteration), tree, force=True)
    except Exception as error:
        _remove_all_but(folder, saved_iterations(run))
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(code) in str(error):  # tensorstore reports these as a ValueError
                raise OSError(code, os.strerror(code)) from error
        raise
    _remove_all_but(folder, saved_iterations(run)[:_KEPT])


def load(run: Path, iteration: int) -> Arrays:
    path = (run / "checkpoints" / str(iteration)).resolve()
    try:
        checkpointer = _checkpointer()
        names = checkpointer.metadata(path).item_metadata.keys()
        as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
        arrays = dict(checkpointer.restore(path, restore_args=as_numpy))
        expected = arrays.pop("checksum")
        for name in [name.removesuffix(_SHAPE) for name in arrays if name.endswith(_SHAPE)]:
            arrays[name] = np.zeros(arrays.pop(name + _SHAPE), arrays[name].dtype)
    except Exception as error:  # damage surfaces as almost any error of orbax, tensorstore or json
        raise DamagedCheckpoint(f"it cannot be read: {type(error).__name__}") from error
    if _checksum(arrays) != expected:
        raise DamagedCheckpoint("it does not match its checksum")
    return arrays


def discard_after(run: Path, iteration: int) -> None:
    """Remove the checkpoints later than the one that a run resumes from."""
    _remove_all_but(run / "checkpoints", [saved for saved in saved_iterations(run) if saved <= iteration])


def _checkpointer() -> ocp.Checkpointer:
    """Every process holds the whole state, so orbax must not wait for the others."""
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _checksum(arrays: Arrays) -> np.ndarray:
    checksum = 0
    for name, array in sorted(arrays.items()):
        checksum = zlib.crc32(f"{name}{array.shape}".encode(), checksum)
        checksum = zlib.crc32(array.reshape(-1).view(np.uint8).data, checksum)
    return np.array(checksum, np.int64)


def _remove_all_but(folder: Path, iterations: list[int]) -> None:
    keep = {str(iteration) for iteration in iterations}
    for path in list(folder.glob("*")):
        if path.is_dir() and path.name not in keep:
            # Renamed first, so that a kill cannot leave half a checkpoint under a whole one's name.
            shutil.rmtree(path.rename(f"{path}.old-{os.getpid()}"), ignore_errors=True)
