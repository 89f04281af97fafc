"""What an engine is given, and what it returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from neus_jax.dynamics.base import Dynamics
from neus_jax.regions.basins import Basins
from neus_jax.regions.cvs import CVs
from neus_jax.regions.strata import Strata


@dataclass(frozen=True, eq=False)
class Problem:
    """A process and the regions that define its transition."""

    dynamics: Dynamics
    cvs: CVs
    basins: Basins
    strata: Strata
    starts: np.ndarray
    """One or more positions, stacked on the first axis."""


class Stream(IntEnum):
    NOISE = 0
    DRAWS = 1
    MOMENTA = 2
    SEEDING_NOISE = 3
    SEEDING_CHOICES = 4


def device_key(seed: int, stream: Stream) -> np.ndarray:
    """Raw threefry key data."""
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2, np.uint32)


def host_generator(seed: int, stream: Stream, iteration: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stream, iteration))))
