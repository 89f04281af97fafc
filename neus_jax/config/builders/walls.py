"""From `[walls]` to a force that keeps CVs within limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.starts import Started
from neus_jax.config.builders.system import System, integrator
from neus_jax.config.load import Config
from neus_jax.config.schema.table import show
from neus_jax.dynamics.cv_forces import cv_force
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.regions.basins import Box
from neus_jax.regions.cvs import CVs, takes_momentum

_DEPTHS = {"nm": 0.05, "deg": 5.0}
_OTHER_DEPTH = 0.1
"""By a CV's unit, how far past a wall of the default stiffness the energy is kT / 2. Stored runs rely on these."""
_HIGHEST_START = 10.0  # kT


@dataclass(frozen=True)
class Wall:
    """The energy stiffness × d² / 2, where d is how far the CV lies outside its `limits`."""

    axis: Axis
    limits: tuple[float, float]
    stiffness: float

    def energy(self, value: Any) -> Any:
        return self.stiffness / 2 * Box({self.axis.name: self.limits}).gap(self.axis, value) ** 2


def make_walls(config: Config) -> dict[str, Wall]:
    walls = {}
    for name, table in config.walls.items():
        axis = config.axes[name]
        default = config.kT / _DEPTHS.get(axis.unit, _OTHER_DEPTH) ** 2
        walls[name] = Wall(axis, table.limits, float(table.stiffness or default))
    return walls


def with_walls(config: Config, started: Started, walls: Mapping[str, Wall]) -> System:
    """The system, with the walls' force in its mechanics and dynamics."""
    if not walls:
        return started.system
    system, free = started.system, started.system.mechanics
    assert free is not None
    for name, wall in walls.items():
        if reads_momentum(config, name):
            raise InputError(
                f"walls.{name}: {name} depends on momenta, on which a wall cannot act; use another CV."
            )
        check_starts(config, started, wall, started.values[:, list(config.cvs).index(name)])
        _check_timestep(config, started, wall, free)
    cvs = CVs([started.built[name].cv for name in walls])

    def energy(values: Any) -> Any:
        return sum(wall.energy(values[:, column]) for column, wall in enumerate(walls.values()))

    mechanics = free.with_force(partial(cv_force, cvs, energy))
    return replace(system, mechanics=mechanics, dynamics=integrator(config, mechanics))


def reads_momentum(config: Config, name: str) -> bool:
    table = config.cvs[name]
    if table.committor is not None:
        from neus_jax.committor.neural import load_committor

        return any(reads_momentum(config, other) for other in load_committor(table.committor).cvs)
    if table.function is not None:
        return takes_momentum(table.function.load(f"cvs.{name}.function"))
    return table.momentum is not None


def check_starts(config: Config, started: Started, wall: Wall, values: np.ndarray) -> None:
    """A state saved from a run may lie a little way into a wall."""
    for key, value, height in zip(
        started.system.starts, values, wall.energy(values) / config.kT, strict=True
    ):
        name = wall.axis.name
        where = (
            f"{key} has {name} = {value:.4g}, which is {height:.3g} kT into walls.{name}, {show(wall.limits)}"
        )
        if height > _HIGHEST_START:
            raise InputError(f"{where}; move the wall, or give a start inside it.")
        if height > 0:
            config.warn(f"{where}; check that the wall is where you mean it.")


def _check_timestep(config: Config, started: Started, wall: Wall, mechanics: Mechanics) -> None:
    """Both integrators diverge once the timestep is twice the wall's own time, which is judged at the starts."""
    name, batch, dynamics = wall.axis.name, started.system.batch, config.dynamics
    cv = CVs([started.built[name].cv])
    try:
        gradient = np.asarray(jax.jit(lambda at: cv.force(lambda values: values[:, 0], at))(batch))
    except (ValueError, TypeError, NotImplementedError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"walls.{name}: JAX cannot differentiate {name} ({cause}); use another CV."
        ) from error
    squares = (
        (gradient**2 / mechanics.masses(jax.numpy.asarray(batch))).reshape(-1, batch.shape[-1]).sum(axis=0)
    )
    if config.cvs[name].function and not squares.any():
        config.warn(f"walls.{name}: {name} has no gradient at any start, and a wall cannot act on a flat CV.")
    rate = float(np.nan_to_num(squares).max()) * wall.stiffness
    assert dynamics.friction is not None
    if config.has_momentum:
        excess = rate * dynamics.timestep**2  # a step of more than a radian
    else:
        excess = rate * dynamics.timestep / dynamics.friction / 0.5  # a variance that is a third too large
    if excess > 1 and math.isfinite(excess):
        config.warn(
            f"walls.{name}.stiffness: {wall.stiffness:.3g} is too stiff for dynamics.timestep; use at most "
            f"{wall.stiffness / excess:.2g}, or a shorter step."
        )
