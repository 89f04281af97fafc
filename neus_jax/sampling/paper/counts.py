"""The transitions behind `G`, over a window that leaves the start of the run behind."""

from dataclasses import dataclass, field

import numpy as np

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
