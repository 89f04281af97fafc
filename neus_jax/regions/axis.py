"""The name, unit and periodicity of a collective variable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

OUTSIDE, IN_A, IN_B = 0, 1, 2
"""Basin labels. As a record of the last basin visited, `OUTSIDE` means that it is not known."""


class Axis(NamedTuple):
    """One collective variable (CV). Values of a periodic one lie in [−period/2, period/2)."""

    name: str
    period: float | None = None
    unit: str = ""

    def wrap(self, value: Any) -> Any:
        """The image nearest to zero of a value or a difference, as NumPy, JAX or plain numbers."""
        if self.period is None:
            return value
        return (value + self.period / 2) % self.period - self.period / 2


def displacements(axes: Sequence[Axis], start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """From each row of `start` to that of `end`, both [points, CVs], the short way round a periodic CV."""
    moved = end - start.astype(float)
    return np.stack([axis.wrap(moved[:, i]) for i, axis in enumerate(axes)], axis=1)


def unwrapped(axes: Sequence[Axis], path: np.ndarray) -> np.ndarray:
    """A path, [frames, CVs], with whole periods added so that it runs on across periodic seams."""
    path = path.astype(float)
    for column, axis in enumerate(axes):
        if axis.period is not None:
            path[1:, column] -= np.cumsum(np.rint(np.diff(path[:, column]) / axis.period)) * axis.period
    return path
