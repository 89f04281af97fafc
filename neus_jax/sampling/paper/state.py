"""What the method carries from one iteration to the next, with the window of transition counts behind `G`."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from neus_jax.sampling.method import Totals
from neus_jax.sampling.paper.flux_lists import FluxLists
from neus_jax.sampling.sizes import Capacity

_RENEWALS = 24
"""Weights are renewed each time the run has grown by one part in this many: until then they hardly change."""


def window_start(iterations: int, burn_in: int | None) -> int:
    """The first iteration that counts when `iterations` are done. Seeding counts as iteration −1.

    By default the latest half counts. With a burn-in L′ it is the rule of Vani, Weare and Dinner, who count
    iterations from 1: L = max(1, min(l − L′, L′)).
    """
    if burn_in is None:
        return iterations // 2 if iterations else -1
    return max(1, min(iterations - burn_in, burn_in)) - 1 if iterations else -1


def next_renewal(iterations: int, burn_in: int | None) -> int:
    """The number of finished iterations at which `z` is next solved."""
    return iterations + (1 if burn_in is not None else max(iterations // _RENEWALS, 1))


@dataclass
class Counts:
    """Weighted segments and frames for each slot of the flux lists, in epochs that leave the window whole."""

    starts: list[int] = field(default_factory=list)
    """The first iteration of each epoch."""
    epochs: list[np.ndarray] = field(default_factory=list)
    """[2, slots] for each epoch, with as many slots as existed then."""

    def open_epoch(self, iteration: int, burn_in: int | None) -> None:
        if burn_in is None or iteration < max(burn_in, 1):  # later ones never leave the window
            self.starts.append(iteration)
            self.epochs.append(np.zeros((2, 0)))

    def add(self, slots: np.ndarray, weight: np.ndarray, length: np.ndarray, table: int) -> None:
        new = np.stack([np.bincount(slots, values, table) for values in (weight, weight * length)])
        new[:, : self.epochs[-1].shape[1]] += self.epochs[-1]
        self.epochs[-1] = new

    def forget_before(self, iteration: int) -> None:
        while len(self.starts) > 1 and self.starts[1] <= iteration:
            del self.starts[0], self.epochs[0]

    def table(self, slots: int) -> np.ndarray:
        """[epochs, 2, slots]."""
        table = np.zeros((len(self.epochs), 2, slots))
        for row, epoch in zip(table, self.epochs, strict=True):
            row[:, : epoch.shape[1]] = epoch
        return table


_ARRAYS = ("home", "z", "flux", "need", "duration")


@dataclass
class PaperState:
    """A `MethodState`. Arrays over strata are [replicas, 2K]."""

    lists: FluxLists
    counts: Counts
    totals: Totals
    home: np.ndarray
    """Marks the strata of the starts, where weight goes that has nowhere else to go yet."""
    z: np.ndarray
    flux: np.ndarray
    """z_i G_ij for the slots that existed when the weights were solved."""
    need: np.ndarray
    """The spare walkers are shared among the strata in proportion to this."""
    duration: np.ndarray
    """The mean length of a segment, in frames."""

    def awake(self) -> np.ndarray:
        return np.bincount(self.lists.destination, minlength=self.z.size).reshape(self.z.shape) > 0

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            **{name: getattr(self, name) for name in _ARRAYS},
            **{f"lists_{name}": array for name, array in self.lists.to_arrays().items()},
            "epoch_starts": np.array(self.counts.starts, np.int64),
            "epochs": self.counts.table(len(self.lists.source)),
            "tally": self.totals.to_array(),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], capacity: Capacity, device: Any) -> Self:
        lists = {
            name.removeprefix("lists_"): array for name, array in arrays.items() if name.startswith("lists_")
        }
        return cls(
            FluxLists.from_arrays(lists, capacity, device),
            Counts(arrays["epoch_starts"].tolist(), list(arrays["epochs"])),
            Totals.from_array(arrays["tally"]),
            *(arrays[name].copy() for name in _ARRAYS),
        )
