"""What a worker simulates, and what it reports of each frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neus_jax.systems.layout import Layout


@dataclass(frozen=True, eq=False)
class Simulation:
    """In OpenMM's units. It stands where a `Dynamics` does for JAX."""

    system: str
    """Serialised, with any walls and barostat."""
    layout: Layout
    inertial: bool
    temperature: float
    timestep: float
    friction: float
    steps_per_frame: int
    platform: str | None = None
    read: np.ndarray | None = None
    """The atoms that the CVs read. None for all."""
    reads_momentum: bool = False

    @property
    def read_rows(self) -> np.ndarray:
        return self.layout.with_box(np.arange(len(self.layout.masses)) if self.read is None else self.read)

    @property
    def recorded_rows(self) -> np.ndarray:
        return self.layout.with_box(self.layout.recorded)


class Frame(NamedTuple):
    """Rows of an arranged position, in single precision."""

    read: np.ndarray
    momentum: np.ndarray | None
    """Of the atoms that the CVs read, if they read any momentum."""
    recorded: np.ndarray
    whole: np.ndarray | None
    """If it was asked for: the position as OpenMM has it, from which a shot can start."""


class Failure(NamedTuple):
    """A worker's answer to a request that raised an error."""

    cause: str
