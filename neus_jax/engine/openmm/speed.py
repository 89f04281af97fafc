"""How fast OpenMM runs a system on this machine."""

from collections.abc import Iterator

import numpy as np

from neus_jax.engine.openmm.pool import Job, Pool
from neus_jax.engine.openmm.simulation import Simulation, WorkerError
from neus_jax.errors import InputError

_TRIAL_SECONDS = 0.5
_EXCHANGE_SECONDS = 4e-4
"""About what a worker waits after each frame, to hear whether to go on."""
_MUCH_WAITING = 0.15


def describe_speed(simulation: Simulation, start: np.ndarray, steps: int | None) -> Iterator[str]:
    """Time the workers briefly, and scale that to `steps`."""

    def trial() -> Job:
        try:
            return (yield "speed", start, _TRIAL_SECONDS)
        except WorkerError as error:
            raise InputError(
                f"OpenMM cannot run the first start ({error}); use a shorter dynamics.timestep, or set "
                "system.minimize = true."
            ) from None

    with Pool(simulation, start, [0]) as pool:
        rates, workers = pool.run(trial() for _ in range(len(pool))), str(pool)
    frame = simulation.steps_per_frame / np.mean(rates) + _EXCHANGE_SECONDS
    speed, waiting = len(rates) * simulation.steps_per_frame / frame, _EXCHANGE_SECONDS / frame
    total = "not bounded by [stop]" if steps is None else f"about {_duration(steps / speed)} at most"
    yield (
        f"wall time: {total}, at {speed:,.0f} steps a second or {speed * simulation.timestep * 86.4:,.1f} ns a day "
        f"on {workers}"
    )
    yield from pool.failures
    if waiting > _MUCH_WAITING:
        yield f"about {waiting:.0%} of it passes between frames; a longer dynamics.frame would save that"


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), ("seconds", 1))
    return f"{seconds / size:,.{int(seconds < 10 * size)}f} {unit}"
