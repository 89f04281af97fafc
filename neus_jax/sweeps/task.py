"""One run of a sweep, in whichever process makes it, and the note of how it ended."""

import json
import os
import signal
import sys
import threading
import traceback
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from neus_jax.errors import InputError, NeusError, StoppedEarly
from neus_jax.sampling.interrupts import import_patiently
from neus_jax.storage.files import read_json, write_json

TASKS = "tasks"
"""The folder of a sweep that holds each run's note, lock and output."""


class Ending(NamedTuple):
    status: str
    """`finished`, `stopped` or `failed`."""
    error: str = ""
    bad_input: bool = False


@dataclass(frozen=True)
class Task:
    sweep: str
    name: str
    config: Any
    overrides: dict[str, Any]
    goal: str
    """`[stop]` and `[analysis]`: a run that finished under others is not done."""

    @property
    def run(self) -> Path:
        return Path(self.sweep, self.name)

    def file(self, suffix: str) -> Path:
        return Path(self.sweep, TASKS, self.name + suffix)

    def outcome(self) -> Ending | None:
        note = read_json(self.file(".json")) if self.file(".json").is_file() else {}
        if note.get("goal") != self.goal or (note["status"] == "finished" and not self.has_results()):
            return None
        return Ending(note["status"], note["error"], note["bad_input"])

    def has_results(self) -> bool:
        return (self.run / "results.json").is_file()

    def is_finished(self) -> bool:
        return self.outcome() == Ending("finished")

    def note(self, outcome: Ending) -> None:
        write_json(self.file(".json"), {"goal": self.goal, **outcome._asdict()})

    def as_json(self) -> str:
        return json.dumps(asdict(self), default=str)


def perform(task: Task) -> None:
    """Make the run, after any process of an earlier sweep that is still at it."""
    with FileLock(task.file(".lock")):
        if task.is_finished():
            return
        try:
            import_patiently("neus_jax.api.run").run(task.config, task.run, overrides=task.overrides)
        except StoppedEarly as error:
            task.note(Ending("stopped", str(error)))
        except NeusError as error:
            task.note(Ending("failed", str(error), isinstance(error, InputError)))
        except Exception as error:
            with task.file(".log").open("a", encoding="utf-8") as log:
                traceback.print_exc(file=log)
            task.note(Ending("failed", f"{type(error).__name__}: {error}"))
        else:
            task.note(Ending("finished"))


def perform_under_slurm(task: str) -> None:
    """Submitit has Slurm send SIGUSR2 shortly before the time limit; a run saves on SIGUSR1."""
    signal.signal(signal.SIGUSR2, lambda *_: signal.raise_signal(signal.SIGUSR1))
    perform(Task(**json.loads(task)))


def perform_as_worker() -> None:
    """Read the cores and the task from standard input, and save and stop when the sweep closes it or dies."""
    cores, task = (json.loads(sys.stdin.readline()) for _ in range(2))
    if cores:
        os.sched_setaffinity(0, cores)

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    perform(Task(**task))
