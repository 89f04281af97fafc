"""Model systems in reduced units, each a function of one walker's position."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from neus_jax.dynamics.mechanics import Mechanics, from_energy, from_force

Point = Float[Array, "2"]
Energy = Float[Array, ""]

# Height, the three coefficients of the quadratic form, and the centre.
_MULLER_BROWN = (
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)
# Height and centre.
_THREE_HOLE = ((3.0, 0.0, 1 / 3), (-3.0, 0.0, 5 / 3), (-5.0, 1.0, 0.0), (-5.0, -1.0, 0.0))
_MAIER_STEIN_BETA = 10.0
_WALL_RADIUS, _WALL_STIFFNESS = 2.0, 100.0


def muller_brown(position: Point) -> Energy:
    """Müller and Brown (1979): minima at (−0.558, 1.442), (0.623, 0.028) and (−0.050, 0.467)."""
    x, y = position[0], position[1]
    terms = [
        height * jnp.exp(a * (x - x0) ** 2 + b * (x - x0) * (y - y0) + c * (y - y0) ** 2)
        for height, a, b, c, x0, y0 in _MULLER_BROWN
    ]
    return sum(terms[1:], terms[0])


def three_hole(position: Point) -> Energy:
    """Metzner, Schütte and Vanden-Eijnden (2006): deep minima near (±1, 0) and a shallow one near (0, 1.5)."""
    x, y = position[0], position[1]
    walls = 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4
    return sum((height * jnp.exp(-((x - x0) ** 2) - (y - y0) ** 2) for height, x0, y0 in _THREE_HOLE), walls)


def maier_stein(position: Point) -> Point:
    """Maier and Stein's force, stable at (±1, 0). It would be a gradient only for β = 1."""
    x, y = position[0], position[1]
    return jnp.stack([x - x**3 - _MAIER_STEIN_BETA * x * y**2, -(1 + x**2) * y])


def lennard_jones_cluster(position: Float[Array, "atoms dimensions"]) -> Energy:
    """Lennard-Jones atoms with ε = σ = 1, and a harmonic wall about their centre that stops evaporation."""
    same = np.eye(len(position), dtype=np.float32)
    squared = sum(((x[:, None] - x) ** 2 for x in position.T), jnp.asarray(same))
    sixth = (1 - same) / squared**3
    from_center = jnp.sum((position - position.mean(axis=0)) ** 2, axis=1)
    beyond = jnp.sqrt(jnp.maximum(from_center, _WALL_RADIUS**2)) - _WALL_RADIUS
    return 2 * jnp.sum(sixth**2 - sixth) + _WALL_STIFFNESS / 2 * jnp.sum(beyond**2)


class Model(NamedTuple):
    """The shape of a position, and either an energy or a force."""

    shape: tuple[int, ...]
    energy: Callable[[Array], Array] | None = None
    force: Callable[[Array], Array] | None = None

    def mechanics(self, mass: ArrayLike = 1.0) -> Mechanics:
        if self.force is not None:
            return from_force(self.force, mass)
        assert self.energy is not None
        return from_energy(self.energy, mass)


MODELS = {
    "muller-brown": Model((2,), energy=muller_brown),
    "three-hole": Model((2,), energy=three_hole),
    "maier-stein": Model((2,), force=maier_stein),
    "lennard-jones-7": Model((7, 2), energy=lennard_jones_cluster),
}
