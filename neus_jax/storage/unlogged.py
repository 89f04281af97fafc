"""Iterations that wait for a checkpoint before they are logged, since running them again would give others.

The checkpoint holds them too. So the log is never ahead of the last checkpoint, and a resume takes nothing out of it.
"""

from collections.abc import Mapping

import numpy as np

Iteration = tuple[np.ndarray, np.ndarray]
"""Its segments and frames."""
_PREFIX = "unlogged_"
_COUNTS = f"{_PREFIX}counts"


def unlogged_arrays(iterations: list[Iteration]) -> dict[str, np.ndarray]:
    if not iterations:
        return {}
    arrays = {
        f"{_PREFIX}{kind}": np.concatenate(each).view(np.uint8)
        for kind, each in enumerate(zip(*iterations, strict=True))
    }
    return arrays | {_COUNTS: np.array([list(map(len, iteration)) for iteration in iterations])}


def unlogged_count(arrays: Mapping[str, np.ndarray]) -> int:
    return len(arrays.get(_COUNTS, ()))


def read_unlogged(arrays: Mapping[str, np.ndarray], dtypes: tuple[np.dtype, np.dtype]) -> list[Iteration]:
    if not unlogged_count(arrays):
        return []
    ends = np.cumsum(arrays[_COUNTS], axis=0)[:-1].T
    segments, frames = (
        np.split(arrays[f"{_PREFIX}{kind}"].view(dtypes[kind]), ends[kind]) for kind in (0, 1)
    )
    return list(zip(segments, frames, strict=True))
