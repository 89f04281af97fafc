"""What the guide learns from: a bounded, even sample of the run's recent segments."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

_MOST = 400_000
_KEPT_SHARE = 0.6
"""Of the iterations. The earlier ones had a worse guide, and weights that had not settled."""


@cache
def move_dtype(cvs: int) -> np.dtype:
    """`start` and `end` hold the stratified CVs."""
    numbers = [
        ("weight", "<f8"),
        ("segment", "<i4"),
        ("iteration", "<i4"),
        ("length", "<i4"),
        ("stratum", "<i4"),
    ]
    return np.dtype(
        [*numbers, ("start", "<f4", (cvs,)), ("end", "<f4", (cvs,)), ("was_b", "?"), ("is_b", "?")]
    )


@dataclass
class Moves:
    parts: list[np.ndarray] = field(default_factory=list)
    stride: int = 1
    """Only segments whose number is a multiple of this are kept."""

    def joined(self) -> np.ndarray:
        """As bytes, since NumPy copies records field by field."""
        return np.concatenate([part.view(np.uint8) for part in self.parts]).view(self.parts[0].dtype)

    def recent(self, iterations: int) -> np.ndarray:
        """Forget the oldest moves, thin the others to the limit, and return them for reading or reweighting."""
        moves = self.joined()
        moves = moves[np.searchsorted(moves["iteration"], int((1 - _KEPT_SHARE) * iterations)) :]
        while len(moves) > _MOST:
            self.stride *= 2
            moves = moves.compress(moves["segment"] % self.stride == 0)
        self.parts = [moves]
        return moves
