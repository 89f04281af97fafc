"""What a worker simulates, and what it reports of each frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neus_jax.systems.layout import Layout


class Tables(NamedTuple):
    """Where a System has the forces of a bias."""

    group: int
    """Their force group, which no other force shares."""
    entries: dict[int, np.ndarray]
    """By the index of each force, the entries of the bias's table that fill its own tabulated function."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """This engine's `Problem.dynamics`: all that a worker needs to make a Context. The units are OpenMM's."""

    system: str
    """The serialised System, with any walls, barostat and bias."""
    layout: Layout
    inertial: bool
    temperature: float
    timestep: float
    friction: float
    steps_per_frame: int
    platform: str | None = None
    read: np.ndarray | None = None
    """The atoms that the CVs read, or None if they may read any."""
    reads_momentum: bool = False
    bias: Tables | None = None

    @property
    def read_rows(self) -> np.ndarray:
        return self.layout.with_box(np.arange(len(self.layout.masses)) if self.read is None else self.read)

    @property
    def recorded_rows(self) -> np.ndarray:
        return self.layout.recorded_rows


class Frame(NamedTuple):
    """What a worker sends after each frame, in single precision. `read` and `recorded` are rows of the position."""

    read: np.ndarray
    momentum: np.ndarray | None
    """The momenta of the atoms that the CVs read, if any CV reads momenta."""
    recorded: np.ndarray
    whole: np.ndarray | None
    """The position as OpenMM has it, from which a shot can start, if that was asked for."""


class WorkerError(Exception):
    """A worker's answer to a request that raised an error. The pool throws it into the job that asked."""
