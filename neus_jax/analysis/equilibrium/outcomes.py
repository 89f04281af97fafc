"""What a neural committor learns from in an equilibrium log: the starts of probes and shots, and their ends."""

import numpy as np

from neus_jax.analysis.frames import Frames, by_label
from neus_jax.regions.axis import OUTSIDE
from neus_jax.storage.log import SegmentLog


class LegStretch:
    """The legs that start within consecutive iterations, each as far as it got in them. Used like a `Stretch`."""

    def __init__(self, log: SegmentLog, first: int, stop: int, committor: np.ndarray) -> None:
        self._value = by_label(committor)
        self.frames = frames = Frames(log.read(first, stop), log.info)
        own = np.flatnonzero(frames.segments["origin"] >= frames.block.first_frame)[::-1]
        latest = own[np.unique(frames.segments["leg"][own], return_index=True)[1]]
        self._origin = frames.segments["origin"][latest] - frames.block.first_frame
        self._weight, self._label = frames.segments["weight"][latest], frames.label[frames.end[latest]]
        self.open_ends = frames.end[latest][self._label == OUTSIDE]
        self._leaving = np.bincount(self._origin, self._weight, len(frames.label))

    def departures(self, _: np.ndarray) -> np.ndarray:
        """The weight of the legs that leave each frame. They carry their own."""
        return self._leaving

    def outcomes(self, rows: np.ndarray, model: np.ndarray, trust: float = 1.0) -> np.ndarray:
        """A leg has no children, so there is nothing to `trust`."""
        value = self._value[self._label]
        value[self._label == OUTSIDE] = model
        sums = np.bincount(self._origin, self._weight * value, len(self._leaving))
        return (sums[rows] / self._leaving[rows]).astype(np.float32)
