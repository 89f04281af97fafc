"""How fast OpenMM runs a system on this machine."""

from typing import NamedTuple

import numpy as np

from neus_jax.engine.openmm.pool import Job, Pool, WorkerError
from neus_jax.engine.openmm.simulation import Simulation
from neus_jax.errors import InputError

_TRIAL_SECONDS = 0.5
_EXCHANGE_SECONDS = 4e-4
"""About what a worker waits after each frame, to hear whether to go on."""


class Speed(NamedTuple):
    platform: str
    workers: int
    steps: float
    """A second, of all workers together."""
    waiting: float
    """The share of the time that passes between frames."""


def measure_speed(simulation: Simulation, start: np.ndarray) -> Speed:
    def trial() -> Job:
        try:
            return (yield "speed", start, _TRIAL_SECONDS)
        except WorkerError as error:
            raise InputError(
                f"OpenMM cannot run the first start ({error}); use a shorter dynamics.timestep, or set "
                "system.minimize = true."
            ) from None

    with Pool(simulation, start, [0]) as pool:
        frame = (
            simulation.steps_per_frame / np.mean(pool.run(trial() for _ in range(len(pool))))
            + _EXCHANGE_SECONDS
        )
        return Speed(
            pool.platform,
            len(pool),
            len(pool) * simulation.steps_per_frame / frame,
            _EXCHANGE_SECONDS / frame,
        )
