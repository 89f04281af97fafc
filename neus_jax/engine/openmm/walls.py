"""A wall as one of OpenMM's forces."""

import numpy as np
import openmm

from neus_jax.engine.openmm.cvs import cv_force, why_unwritable
from neus_jax.errors import InputError
from neus_jax.regions.basins import Rectangle
from neus_jax.regions.cvs import BuiltCV
from neus_jax.regions.walls import Wall
from neus_jax.systems.system import System


def wall_force(built: BuiltCV, wall: Wall, system: System, values: np.ndarray) -> openmm.Force:
    """The force of a wall. `values` are those of its CV at the starts, which OpenMM must reproduce."""
    assert system.molecule is not None
    if reason := why_unwritable(built, system, values):
        raise InputError(f"walls.{wall.axis.name}: {reason}.")
    return cv_force(_energy(wall), built, system.molecule)


def _energy(wall: Wall) -> str:
    """`Wall.energy` as a formula of `value`."""
    low, high = Rectangle({wall.axis.name: wall.limits}).bounds(wall.axis)
    if period := wall.axis.period:
        gap = f"abs(off-{period}*floor(off/{period}+0.5))-{(high - low) / 2}; off=value-({(high + low) / 2})"
    else:
        gap = f"max({max(low, -1e30)}-value,value-({min(high, 1e30)}))"
    return f"{wall.stiffness / 2}*max(0,gap)^2; gap={gap}"
