"""Random streams. Each follows from the seed and a position in the run, so a checkpoint holds none of them."""

from enum import IntEnum

import numpy as np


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
