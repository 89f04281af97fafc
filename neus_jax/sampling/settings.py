"""How to sample, and for how long."""

from dataclasses import dataclass
from typing import Literal

RECENT_ITERATIONS, RECENT_ENTRIES = 8, 4
"""By default, draws take a flux list's entries of the latest so many iterations, but at least so many."""
OPENMM_DEFAULTS = {
    "guided": {"walkers": 1, "checkpoint_seconds": 10.0},
    "paper": {"walkers": 2, "checkpoint_seconds": 10.0},
}
"""By method. With few steps to spend, few walkers give each lineage the time that it needs."""


@dataclass(frozen=True)
class SamplingSettings:
    """The `[sampling]` table. `None` leaves the choice to the sampler."""

    method: Literal["guided", "paper", "equilibrium"] = "paper"
    """What a stored run means by naming none. `load_config` gives a new run "guided"."""
    walkers: int = 8
    replicas: int | None = None
    max_frames: int = 10
    ring: int | None = None
    allotment: Literal["even", "sensitivity"] = "sensitivity"
    burn_in: int | None = None
    seeding: Literal["direct", "steps"] = "direct"
    steps_frames: int = 10
    keep_positions: int = 512_000_000
    keep_paths: bool = False
    """Whether half of `keep_positions` goes to reactive paths. No key: it is so for a molecule under guided NEUS."""
    checkpoint_seconds: float = 60.0


@dataclass(frozen=True)
class StopRule:
    """The `[stop]` table. `wall_seconds` interrupts a run, and the other limits finish it."""

    steps: int | None = None
    iterations: int | None = None
    crossings: int | None = None
    z_change: float | None = None
    relative_error: float | None = None
    wall_seconds: float | None = None
    require: Literal["any", "all"] = "any"
