"""All that a run carries from one iteration to the next, and its form in a checkpoint."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from neus_jax.sampling.paper.counts import Counts
from neus_jax.sampling.paper.flux_lists import FluxLists
from neus_jax.sampling.sizes import Capacity

_ARRAYS = ("home", "z", "flux", "need", "duration")


@dataclass
class Tally:
    """Running totals, and what the stop rule looks at."""

    iterations: int = 0
    segments: int = 0
    frames: int = 0
    lane_frames: int = 0
    crossings_ab: int = 0
    crossings_ba: int = 0
    renewal: int = 0
    """The iteration before which the weights are next solved."""
    z_change: float | None = None
    relative_error: float | None = None
    error_check: int = 0
    """The iteration before which the relative error is next estimated."""
    seconds: float = 0.0
    timed_frames: int = 0


@dataclass
class SamplerState:
    """Arrays over strata are [replicas, 2K]."""

    lists: FluxLists
    counts: Counts
    tally: Tally
    home: np.ndarray
    """Marks the strata of the starts, where weight goes that has nowhere else to go yet."""
    z: np.ndarray
    flux: np.ndarray
    """z_i G_ij for the slots that existed when the weights were solved."""
    need: np.ndarray
    """What each stratum's share of the spare walkers is in proportion to."""
    duration: np.ndarray
    """The mean length of a segment, in frames."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            **{name: getattr(self, name) for name in _ARRAYS},
            **{f"lists_{name}": array for name, array in self.lists.to_arrays().items()},
            "epoch_starts": np.array(self.counts.starts, np.int64),
            "epochs": self.counts.table(len(self.lists.source)),
            "tally": np.frombuffer(json.dumps(asdict(self.tally)).encode(), np.uint8),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], room: Capacity, device: Any) -> Self:
        lists = {
            name.removeprefix("lists_"): array for name, array in arrays.items() if name.startswith("lists_")
        }
        return cls(
            FluxLists.from_arrays(lists, room, device),
            Counts(arrays["epoch_starts"].tolist(), list(arrays["epochs"])),
            Tally(**json.loads(arrays["tally"].tobytes())),
            *(arrays[name].copy() for name in _ARRAYS),
        )
