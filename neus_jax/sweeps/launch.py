"""Starting a sweep's runs in processes that share this machine's cores or GPUs."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import NamedTuple

from neus_jax.numerics.threads import allowed_cores
from neus_jax.sweeps.task import TASKS, Ending, Task

Poll = Callable[[], bool]
"""A function that is called while the runs go on. It reports progress, and returns whether to stop."""
_WORKER = "from neus_jax.sweeps.task import perform_as_worker; perform_as_worker()"
_POLL_SECONDS = 0.2


class Slot(NamedTuple):
    """The cores that one run gets, and the environment variables that give it its devices."""

    cores: list[int]
    environment: dict[str, str]


def slots(jobs: int | None, tasks: int) -> list[Slot]:
    """Divide the machine among simultaneous runs: by default one for each GPU or core. They share any spare cores."""
    gpus, total = _gpus(), allowed_cores()
    count = min(jobs or len(gpus) or total, tasks)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    result = []
    for number in range(count):
        environment = {"JAX_NUM_CPU_DEVICES": str(max(1, len(range(number, total, count))))}
        if gpus:
            environment |= {
                "CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)],
                "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            }
        result.append(Slot(cores[number::count] if count <= len(cores) else [], environment))
    return result


def _gpus() -> list[str]:
    """The visible GPUs. They are found without JAX, which would claim their memory for this process."""
    jax_may_use_one = os.environ.get("JAX_PLATFORMS") != "cpu" and find_spec("jax_plugins")
    if not jax_may_use_one or not shutil.which("nvidia-smi"):
        return []
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in visible.split(",") if gpu not in ("", "-1")]
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    listed = subprocess.run(query, capture_output=True, text=True)
    return listed.stdout.split() if listed.returncode == 0 else []


def run_locally(tasks: Sequence[Task], jobs: int | None, poll: Poll) -> None:
    waiting, free = list(tasks), slots(jobs, len(tasks))
    busy: dict[subprocess.Popen[bytes], tuple[Task, Slot]] = {}
    try:
        while (waiting or busy) and not poll():
            while waiting and free:
                assignment = waiting.pop(0), free.pop(0)
                busy[_start(*assignment)] = assignment
            time.sleep(_POLL_SECONDS)
            for process in [process for process in busy if process.poll() is not None]:
                task, slot = busy.pop(process)
                _ask_to_stop(process)
                free.append(slot)
                if task.ending() is None and not poll():
                    cause = f"its process ended with status {process.returncode}; see {TASKS}/{task.name}.log"
                    task.record(Ending("failed", cause))
    finally:
        for process in busy:
            _ask_to_stop(process)
        for process in busy:
            process.wait()


def _start(task: Task, slot: Slot) -> "subprocess.Popen[bytes]":
    with task.file(".log").open("ab") as log:
        # -P keeps the working folder off the import path, as it is for the `neus` command.
        command, environment = [sys.executable, "-P", "-c", _WORKER], os.environ | slot.environment
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment)
    assert process.stdin is not None
    with suppress(BrokenPipeError):  # a worker that died at once is reported by its status
        process.stdin.write(f"{json.dumps(slot.cores)}\n{task.as_json()}\n".encode())
        process.stdin.flush()
    return process


def _ask_to_stop(process: "subprocess.Popen[bytes]") -> None:
    """A worker saves and stops when its standard input closes."""
    assert process.stdin is not None
    with suppress(BrokenPipeError):
        process.stdin.close()
