"""How to sample, and for how long."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class SamplingSettings:
    """The `[sampling]` table. `None` leaves the choice to the sampler."""

    method: str = "paper"
    """The default is what a stored run means by naming none: see `sampling.methods`."""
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
    """Whether a share of `keep_positions` goes to reactive paths. The method decides this, and no key does."""
    checkpoint_seconds: float = 60.0
    survey: bool = True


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
    least_iterations: int = 0
    """Crossings and errors end a run only after so many iterations. No key sets this: it is for the replicas that fill
    a GPU, which would together meet such a limit before any had left its start behind."""
