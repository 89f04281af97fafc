"""The settings of the gauntlet. Each gives a config for the product, and is a `Model` with an exact answer.

The methods were tuned on the half called "tuning". The other was written afterwards, and is never used for tuning.
"""

import hashlib
from dataclasses import dataclass, field, replace
from math import inf, pi

import numpy as np

from oracles.stepped import Model

METHODS = ("guided", "equilibrium")
JUDGED = ("flux_ab", "rate_ab", "rate_ba")
WORST_MISS = 1.5
"""No interval may miss the truth by this factor."""


def x_in(low, high):
    return {"range": {"x": [low, high]}}


def disc(x, y, radius):
    return {"center": {"x": x, "y": y}, "radius": radius}


@dataclass(frozen=True, kw_only=True)
class Setting(Model):
    """Every coordinate is recorded, and only x is stratified."""

    name: str
    steps: float | tuple[float, float]
    """The limit on steps: one for both methods, or one for each of `METHODS`."""
    a: dict = field(default_factory=lambda: x_in(-inf, -0.8))
    b: dict = field(default_factory=lambda: x_in(0.8, inf))
    starts: tuple = ([-1.0], [1.0])
    """A position for A, and usually one for B."""
    span: tuple[float, float] = (-1.2, 1.2)
    """The range of the strata, unless x is periodic."""
    sampling: dict = field(default_factory=dict)
    """Further keys of `[sampling]`."""
    relative_error: float | None = None

    def config(self, method: str, seed: int) -> dict:
        """The analysis is kept small, since only the rates are judged."""
        basins = {"A": dict(self.a), "B": dict(self.b)}
        for basin, start in zip(basins.values(), self.starts, strict=False):
            basin["start"] = start
        cvs = {name: {"position": index} for index, name in enumerate(self.names)}
        cvs["x"] |= {"period": self.period} if self.period else {}
        steps = self.steps[METHODS.index(method)] if isinstance(self.steps, tuple) else self.steps
        energy = self.energy
        return {
            "seed": seed,
            "system": {"energy": lambda position: energy(*position)},
            "dynamics": {
                "integrator": self.integrator,
                "kT": self.kT,
                "timestep": self.timestep,
                "friction": self.friction,
                "frame": self.timestep * self.steps_per_frame,
            },
            "cvs": cvs,
            "basins": basins,
            "strata": {"x": "auto" if self.period else {"range": list(self.span)}},
            "sampling": {"method": method, **self.sampling},
            "stop": {"steps": steps}
            | ({"relative_error": self.relative_error} if self.relative_error else {}),
            "analysis": {"bins": 12, "paths": 0},
        }

    @property
    def digest(self) -> str:
        """It changes with the setting, so that results that were kept for an earlier version are not reused."""
        values = self.energy(*np.random.default_rng(0).uniform(-1.5, 1.5, (len(self.names), 64)))
        text = repr(replace(self, energy=None)) + " ".join(f"{value:.6g}" for value in values)
        return hashlib.sha256(text.encode()).hexdigest()[:8]


def miss(low: float, high: float, truth: float) -> float:
    """The factor between the truth and the nearer end of an interval, or 1 if the interval holds it."""
    return max(1.0, low / truth, truth / high if high > 0 else inf)


def wells(x):
    """Two wells at ±1, with a barrier of 1 between them."""
    return (x**2 - 1) ** 2


def bump(x, center, width):
    """A Gaussian of height 1. Like `cos`, it works on the arrays of NumPy and of JAX."""
    return x.__array_namespace__().exp(-(((x - center) / width) ** 2) / 2)


def cos(x):
    return x.__array_namespace__().cos(x)


def _langevin(friction, timestep, steps_per_frame):
    return {
        "integrator": "langevin",
        "friction": friction,
        "timestep": timestep,
        "steps_per_frame": steps_per_frame,
    }


def _brownian(timestep, steps_per_frame):
    return {"timestep": timestep, "steps_per_frame": steps_per_frame}


_LOW_Y = ([-1.0, -1.0], [1.0, -1.0])

TUNING = [
    Setting(
        name="high-barrier",
        energy=lambda x: 23 * wells(x) + 0.8 * x,
        timestep=2e-4,
        steps_per_frame=6,
        steps=(7e6, 1e7),
    ),
    Setting(
        name="low-friction",
        energy=lambda x: 9 * wells(x) + 0.5 * x**3,
        integrator="langevin",
        friction=0.08,
        timestep=0.01,
        steps_per_frame=5,
        steps=(3e6, 2e6),
    ),
    Setting(
        name="very-low-friction",
        energy=lambda x: 6.5 * wells(x) + 0.6 * x,
        integrator="langevin",
        friction=0.03,
        timestep=0.012,
        steps_per_frame=8,
        steps=(4e6, 6e6),
    ),
    Setting(
        name="high-friction",
        energy=lambda x: 6 * wells(x) + 3 * bump(x, 0.2, 0.25),
        integrator="langevin",
        friction=30.0,
        timestep=0.01,
        steps_per_frame=20,
        steps=(1e7, 6e6),
    ),
    Setting(
        name="large-brownian-step",
        energy=lambda x: 11 * wells(x) - 0.6 * x,
        timestep=0.004,
        steps_per_frame=1,
        steps=(6e5, 5e5),
    ),
    Setting(
        name="large-langevin-step",
        energy=lambda x: 12 * wells(x) + 0.4 * x,
        integrator="langevin",
        friction=2.0,
        timestep=0.07,
        steps_per_frame=1,
        steps=(5e5, 6e5),
    ),
    Setting(
        name="side-channel",
        energy=lambda x, y: wells(x) * (11 - 6.5 * bump(y, 1, 0.35)) + 4 * wells(y) + 1.5 * y,
        starts=_LOW_Y,
        timestep=8e-4,
        steps_per_frame=8,
        steps=(4e6, 4e6),
    ),
    Setting(
        name="far-side-channel",
        energy=lambda x, y: wells(x) * (13 - 7 * bump(y, 0.9, 0.4)) + 9 * wells(y) + 1.8 * y + 0.3 * x,
        starts=_LOW_Y,
        timestep=6e-4,
        steps_per_frame=8,
        steps=(5e6, 4e6),
    ),
    Setting(
        name="idle-wells",
        energy=lambda x, y: 8 * wells(x) + 0.4 * x + 7 * wells(y) + 0.5 * y,
        starts=_LOW_Y,
        timestep=8e-4,
        steps_per_frame=10,
        steps=(4e6, 3e6),
    ),
    Setting(
        name="intermediate",
        energy=lambda x: 11 * wells(x) - 9 * bump(x, 0.08, 0.2) + 0.3 * x,
        timestep=3e-4,
        steps_per_frame=25,
        steps=(1e7, 1e7),
    ),
    Setting(
        name="unequal-one-start",
        energy=lambda x: 9 * wells(x) + 3.5 * x,
        b=x_in(0.75, inf),
        starts=([-1.0],),
        timestep=5e-4,
        steps_per_frame=10,
        steps=(7e6, 6e6),
    ),
    Setting(
        name="basin-on-a-slope",
        energy=lambda x: 7 * wells(x) - 0.5 * x,
        b=x_in(1.35, inf),
        starts=([-1.0], [1.4]),
        span=(-1.2, 1.45),
        timestep=5e-4,
        steps_per_frame=20,
        steps=(8e6, 1.8e7),
    ),
    Setting(
        name="tiny-basins",
        energy=lambda x, y: 7 * wells(x) + 0.3 * x + 6 * (y - 0.5 * x**2) ** 2,
        a=disc(-1.0, 0.5, 0.08),
        b=disc(1.0, 0.5, 0.08),
        starts=([-1.0, 0.5], [1.0, 0.5]),
        timestep=5e-4,
        steps_per_frame=20,
        steps=(6e6, 5e6),
    ),
    Setting(
        name="wide-basins",
        energy=lambda x: 10 * wells(x) + 0.5 * cos(5 * x + 1),
        a=x_in(-60, -0.35),
        b=x_in(0.6, 250),
        timestep=5e-4,
        steps_per_frame=10,
        steps=(4e6, 4e6),
    ),
    Setting(
        name="short-run",
        energy=lambda x: 5.5 * wells(x) + 0.3 * x,
        timestep=4e-4,
        steps_per_frame=20,
        steps=(2.5e6, 4.5e6),
    ),
    Setting(
        name="replicas-on-a-ring",
        energy=lambda x: 4.5 * cos(2 * x) + 0.6 * cos(x) + 0.5 * cos(x + pi / 2),
        period=2 * pi,
        a=x_in(-1.9, -1.25),
        b=x_in(1.25, 1.9),
        starts=([-1.57], [1.57]),
        sampling={"replicas": 8, "walkers": 2},
        timestep=0.002,
        steps_per_frame=20,
        steps=(1.2e7, 1.2e7),
    ),
    Setting(
        name="stop-on-error",
        energy=lambda x: 2.5 * wells(x) + 3.5 * bump(x, -0.1, 0.3),
        integrator="langevin",
        friction=3.0,
        kT=0.5,
        timestep=0.01,
        steps_per_frame=4,
        relative_error=0.1,
        steps=5e6,
    ),
    Setting(
        name="high-inertial-barrier",
        energy=lambda x: 19 * wells(x) - x,
        **_langevin(4.0, 0.008, 4),
        steps=(2e6, 2.5e6),
    ),
    Setting(
        name="gate-that-tilts",
        energy=lambda x, y: 7 * wells(x) + 8 * wells(y) + 1.5 * x * y + 0.4 * y,
        starts=_LOW_Y,
        **_brownian(8e-4, 8),
        steps=(4e6, 5e6),
    ),
]

HELD_OUT = [
    Setting(
        name="narrow-spike",
        energy=lambda x: 4 * wells(x) + 11 * bump(x, 0.15, 0.22),
        **_brownian(2e-4, 8),
        steps=(4e6, 6e6),
    ),
    Setting(
        name="low-friction-ring",
        energy=lambda x: 3.4 * cos(2 * x) + 0.5 * cos(x + 1),
        period=2 * pi,
        a=x_in(-2.0, -1.15),
        b=x_in(1.15, 2.0),
        starts=([-1.57], [1.57]),
        **_langevin(0.05, 0.025, 6),
        steps=(5e6, 5e6),
    ),
    Setting(
        name="low-friction-stop",
        energy=lambda x: 6 * wells(x) + 2.5 * bump(x, -0.3, 0.25) - 0.4 * x,
        **_langevin(0.15, 0.01, 6),
        relative_error=0.15,
        steps=8e6,
    ),
    Setting(
        name="sticky-shoulder",
        energy=lambda x: 7 * wells(x) + 2 * bump(x, -0.45, 0.15),
        **_langevin(18.0, 0.01, 12),
        steps=(5e6, 6e6),
    ),
    Setting(
        name="coarse-brownian",
        energy=lambda x: 8.5 * wells(x) + 0.7 * x**3,
        **_brownian(0.003, 1),
        steps=(4e5, 6e5),
    ),
    Setting(
        name="coarse-langevin",
        energy=lambda x: 7.5 * wells(x) - 0.5 * x,
        **_langevin(6.0, 0.03, 2),
        steps=(8e5, 1.5e6),
    ),
    Setting(
        name="channel-below",
        energy=lambda x, y: wells(x) * (10 - 5 * bump(y, -1, 0.45)) + 6 * wells(y) - 1.2 * y,
        starts=([-1.0, 1.0], [1.0, 1.0]),
        **_brownian(8e-4, 8),
        steps=(4e6, 5e6),
    ),
    Setting(
        name="two-intermediates",
        energy=lambda x: 3.2 * cos(3 * pi * x) + 14 * x**8 / 8 - 0.8 * x,
        **_brownian(3e-4, 10),
        a=x_in(-inf, -0.85),
        b=x_in(0.85, inf),
        steps=(6e6, 8e6),
    ),
    Setting(
        name="deep-intermediate",
        energy=lambda x: 13 * wells(x) - 14 * bump(x, -0.05, 0.24),
        **_langevin(6.0, 0.008, 6),
        steps=(3e6, 4e6),
    ),
    Setting(
        name="start-in-the-rare-basin",
        energy=lambda x: 8 * wells(x) - 3 * x,
        a=x_in(-inf, -0.75),
        starts=([-0.95],),
        **_brownian(6e-4, 10),
        steps=(4e6, 5e6),
    ),
    Setting(
        name="basins-up-the-barrier",
        energy=lambda x: 9 * wells(x) + 0.4 * x,
        a=x_in(-inf, -0.3),
        b=x_in(0.45, inf),
        **_brownian(5e-4, 8),
        steps=(3e6, 4e6),
    ),
    Setting(
        name="discs-off-centre",
        energy=lambda x, y: 6.5 * wells(x) + 5 * (y + 0.6 * x) ** 2,
        a=disc(-1.1, 0.9, 0.15),
        b=disc(0.9, -0.3, 0.2),
        starts=([-1.1, 0.9], [0.9, -0.3]),
        **_brownian(6e-4, 15),
        steps=(5e6, 6e6),
    ),
    Setting(
        name="short-inertial",
        energy=lambda x: 6 * wells(x) - 0.4 * x,
        **_langevin(1.5, 0.01, 6),
        steps=(7e5, 1.6e6),
    ),
    Setting(
        name="twelve-replicas",
        energy=lambda x: 7 * wells(x) + 0.8 * bump(x, 0.3, 0.2) + 0.5 * x,
        sampling={"replicas": 12, "walkers": 2},
        **_langevin(2.5, 0.01, 8),
        steps=(6e6, 8e6),
    ),
    Setting(
        name="brownian-stop",
        energy=lambda x: 8 * wells(x) - 0.9 * x,
        **_brownian(6e-4, 10),
        relative_error=0.12,
        steps=8e6,
    ),
    Setting(
        name="steep-inertial-wall",
        energy=lambda x: 5 * wells(x) + 9 * bump(x, 0.1, 0.3) + 0.5 * x,
        **_langevin(5.0, 0.006, 6),
        steps=(4e6, 4e6),
    ),
    Setting(
        name="moderate-friction",
        energy=lambda x: 12 * wells(x) - 0.7 * x**3,
        **_langevin(9.0, 0.008, 6),
        steps=(4e6, 5e6),
    ),
    Setting(
        name="two-like-channels",
        energy=lambda x, y: wells(x) * (8 + 0.6 * y) + 5 * wells(y) + 0.5 * y - 0.3 * x,
        starts=_LOW_Y,
        **_brownian(7e-4, 8),
        steps=(6e6, 5e6),
    ),
    Setting(
        name="opposite-corners",
        energy=lambda x, y: 8 * wells(x) + 5.5 * wells(y) - 1.1 * x * y + 0.5 * y,
        starts=([-1.0, -1.0], [1.0, 1.0]),
        **_brownian(7e-4, 10),
        steps=(6e6, 5e6),
    ),
]

HALVES = {"tuning": TUNING, "held-out": HELD_OUT}
SETTINGS = {setting.name: setting for half in HALVES.values() for setting in half}
