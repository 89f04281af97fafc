"""Running one measurement in a fresh process, on chosen cores, with an empty compilation cache."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class Skipped(Exception):
    """A peer or a device is missing."""


class Bench:
    def __init__(self, folder: Path, scale: float) -> None:
        self.folder, self.scale = folder.resolve(), scale
        self.folder.mkdir(parents=True, exist_ok=True)

    def steps(self, count: float) -> int:
        return max(int(count * self.scale), 100)

    def measure(self, name: str, job: str, *, cores: int | None = 1, **arguments: Any) -> dict[str, Any]:
        """The result of a function in `jobs`, made once for each name. `cores=None` allows every device."""
        result = self.folder / f"{name}.json"
        if not result.exists():
            self.output("benchmarks.jobs", job, json.dumps(arguments, default=str), str(result), cores=cores)
        return json.loads(result.read_text())

    def output(self, module: str, *arguments: str, cores: int | None = 1) -> str:
        """What a module of this checkout prints."""
        with tempfile.TemporaryDirectory() as cache, pinned(cores):
            settings = {"JAX_COMPILATION_CACHE_DIR": cache} | ({"JAX_PLATFORMS": "cpu"} if cores else {})
            command, checkout = [sys.executable, "-m", module, *arguments], Path(__file__).parent.parent
            return subprocess.check_output(command, cwd=checkout, env=os.environ | settings, text=True)


@contextmanager
def pinned(cores: int | None) -> Iterator[None]:
    """Hold this thread, and the processes that it starts, to so many of the allowed cores."""
    allowed = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, allowed[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
