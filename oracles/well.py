"""Brownian dynamics in one dimension, with mobility 1: its exact statistics by quadrature."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

EDGE = 0.8
"""A is x ≤ −EDGE, and B is x ≥ EDGE."""


class Exact(NamedTuple):
    x: np.ndarray
    density: np.ndarray
    q_forward: np.ndarray
    estimates: dict[str, float]


def energy(position):
    """A double well whose right side lies higher."""
    return (position[0] ** 2 - 1) ** 2 + 0.1 * position[0]


def config(kT: float, steps: float, timestep: float = 0.001, frame: float = 0.01) -> dict:
    """With one start, in A."""
    return {
        "system": {"energy": energy},
        "dynamics": {
            "integrator": "brownian",
            "kT": kT,
            "timestep": timestep,
            "friction": 1.0,
            "frame": frame,
        },
        "cvs": {"x": {"position": 0}},
        "basins": {
            "A": {"range": {"x": [-np.inf, -EDGE]}, "start": [-1.0]},
            "B": {"range": {"x": [EDGE, np.inf]}},
        },
        "strata": {"x": {"range": [-1.2, 1.2], "count": 8}},
        "sampling": {"method": "equilibrium", "survey": False},
        "stop": {"steps": steps},
    }


def solve(kT: float, frame: float = 0.01) -> Exact:
    """A walk that is seen once a frame meets a basin's edge 0.5826 RMS moves further on (Siegmund, 1979)."""
    x = np.linspace(-2.5, 2.5, 50_001)
    density = np.exp(-energy([x]) / kT)
    density /= np.trapezoid(density, x)
    between = np.abs(x) < EDGE + 0.5826 * np.sqrt(2 * kT * frame)
    resistance = cumulative_trapezoid(between / (kT * np.maximum(density, 1e-300)), x, initial=0)
    q, flux = resistance / resistance[-1], 1 / resistance[-1]
    last_b, path_time = np.trapezoid(density * q, x), np.trapezoid(density * q * (1 - q), x) / flux
    rates = {"rate_ab": flux / (1 - last_b), "rate_ba": flux / last_b}
    return Exact(x, density, q, {"flux_ab": flux, **rates, "p_last_a": 1 - last_b, "path_time_ab": path_time})


SPREAD = 0.3
"""In the `valley`, y is normal about x ÷ 2, with a variance of this many kT."""


def valley(position):
    """The well, with a second coordinate that follows the first and leaves its free energy as it is."""
    return energy(position) + (position[1] - position[0] / 2) ** 2 / (2 * SPREAD)


def valley_config(kT: float, steps: float) -> dict:
    """It records only x."""
    changed = config(kT, steps, timestep=0.002, frame=0.02) | {"system": {"energy": valley}}
    changed["basins"]["A"]["start"], changed["basins"]["B"]["start"] = [-1.0, -0.5], [1.0, 0.5]
    return changed


def valley_probability(kT: float, edges: np.ndarray) -> np.ndarray:
    """The probability of each bin of y."""
    x, density = solve(kT)[:2]
    return np.diff(np.trapezoid(density * ndtr((edges[:, None] - x / 2) / np.sqrt(SPREAD * kT)), x))
