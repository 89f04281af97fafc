"""`progress.json`: how far a run has come, for the progress bar and `neus status`."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Literal

from neus_jax.storage.files import read_json, write_json

_FILE = "progress.json"


@dataclass(frozen=True)
class Progress:
    """The progress and health of a run."""

    state: Literal["starting", "running", "stopped", "finished", "failed", "killed"] = "starting"
    iterations: int = 0
    steps: int = 0
    """Walker-steps in logged segments."""
    lane_steps: int = 0
    """Steps computed, idle lanes included."""
    crossings_ab: int = 0
    """Crossings from the first basin straight to the second. `crossings_ba` counts those back."""
    crossings_ba: int = 0
    departures: dict[str, int] = field(default_factory=dict, hash=False)
    """By each basin's name, how often a walker that was last in it has reached another."""
    awake: int = 0
    """How many strata walkers have reached, counted for each last basin."""
    strata: int = 0
    replicas: int = 1
    devices: int = 1
    z_change: float | None = None
    relative_error: float | None = None
    seconds: float = 0.0
    """Time spent in iterations and checkpoints, without the first iteration of each start, which compiles."""
    timed_steps: int = 0
    """The walker-steps made in `seconds`."""
    fraction: float | None = None
    """The share of the run that is done, if the stop rule lets that be known."""
    seconds_left: float | None = None
    warnings: tuple[str, ...] = ()
    step: str | None = None
    """For a molecule, whether the kernel or jax-md advances it, and why."""
    activity: str | None = None
    """What a run that is `starting` is doing, if that takes long."""


def write_progress(run: Path, progress: Progress) -> None:
    write_json(run / _FILE, asdict(progress), durable=False)


def read_progress(run: Path) -> Progress | None:
    if not (run / _FILE).is_file():
        return None
    stored = read_json(run / _FILE)
    stored["warnings"] = tuple(stored.get("warnings", ()))
    return Progress(**{each.name: stored[each.name] for each in fields(Progress) if each.name in stored})
