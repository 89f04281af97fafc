"""The random streams of a run."""

from enum import IntEnum
from functools import lru_cache

import numpy as np


class Stream(IntEnum):
    """Each random stream follows from the seed and a position in the run, so a checkpoint holds none of them."""

    NOISE = 0
    DRAWS = 1
    MOMENTA = 2
    SEEDING_NOISE = 3
    SEEDING_CHOICES = 4
    SURVEY = 5
    SURVEY_DRAWS = 6


@lru_cache
def device_key(seed: int, stream: Stream) -> np.ndarray:
    """The raw threefry key of one of a run's random streams."""
    key = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(2, np.uint32)
    key.flags.writeable = False
    return key


def host_generator(seed: int, stream: Stream, iteration: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stream, iteration))))
