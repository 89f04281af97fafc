"""What the guide learns from: a bounded, even sample of the run's recent segments."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

MOST_MOVES, MOST_BYTES = 400_000, 32_000_000
_KEPT_SHARE = 0.6
"""Only this share of the iterations is kept. The earlier ones had a worse guide, and weights that had not settled."""


@cache
def move_dtype(width: int) -> np.dtype:
    """A *move* is a segment without its frames. It has the guide's reading and the last basin at both its ends."""
    numbers = [
        ("weight", "<f8"),
        ("segment", "<i4"),
        ("iteration", "<i4"),
        ("length", "<i4"),
        ("stratum", "<i4"),
    ]
    return np.dtype(
        [*numbers, ("start", "<f4", (width,)), ("end", "<f4", (width,)), ("before", "i1"), ("after", "i1")]
    )


class Moves(NamedTuple):
    """The fields that a guide is learned from. Each is read many times, and is quicker to read outside its records."""

    weight: np.ndarray
    length: np.ndarray
    before: Any = None
    after: Any = None
    start: Any = None
    end: Any = None

    @classmethod
    def of(cls, records: np.ndarray) -> Self:
        numbers = (records[name].copy() for name in cls._fields[:4])
        return cls._make((*numbers, records["start"], records["end"]))


@dataclass
class History:
    chunks: list[np.ndarray] = field(default_factory=list)
    stride: int = 1
    """Only segments whose number is a multiple of this are kept."""

    @property
    def fullness(self) -> float:
        """The share of its room that it fills. That is 1 once it has had to be thinned."""
        return 1.0 if self.stride > 1 else min(self._share, 1.0)

    def joined(self) -> np.ndarray:
        """All the moves. They are joined as bytes, since NumPy would copy records field by field."""
        return np.concatenate([chunk.view(np.uint8) for chunk in self.chunks]).view(self.chunks[0].dtype)

    def stored(self) -> dict[str, np.ndarray | int]:
        return {"moves": self.joined(), "stride": self.stride}

    def forget(self, iterations: int) -> None:
        """Drop the moves that will be too old when the run has made so many iterations."""
        first = int((1 - _KEPT_SHARE) * iterations)
        self.chunks = [chunk[bisect_left(chunk["iteration"], first) :] for chunk in self.chunks]

    def recent(self, iterations: int) -> np.ndarray:
        """Forget the oldest moves, thin the others to the limit, and return them for reading or reweighting."""
        self.forget(iterations)
        while self._share > 1:
            self.stride *= 2
            self.chunks = [chunk.compress(chunk["segment"] % self.stride == 0) for chunk in self.chunks]
        self.chunks = [self.joined()]
        return self.chunks[0]

    @property
    def _share(self) -> float:
        count = sum(map(len, self.chunks))
        return max(count / MOST_MOVES, count * self.chunks[0].itemsize / MOST_BYTES)
