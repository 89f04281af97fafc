"""Starting workers, handing them jobs, and ending them."""

import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing, suppress
from functools import cache
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

import jax
import numpy as np

from neus_jax.engine.openmm.platforms import GPU_PLATFORMS, Device, missing_platforms
from neus_jax.engine.openmm.simulation import Simulation, WorkerError
from neus_jax.errors import RunError
from neus_jax.numerics.threads import allowed_cores
from neus_jax.systems.contexts import platform_names

Job = Generator[tuple[Any, ...], Any, Any]
"""It yields the name of a `Worker` method with its arguments, and is sent the answer. One worker serves all of it."""
_COMMAND = """import sys; sys.path[:] = sys.argv[2:]
from neus_jax.engine.openmm.worker import serve; serve(int(sys.argv[1]))"""
_SEEDS = 2**30
"""Seeds stay below this, since OpenMM's have 32 bits and a worker adds a little for each force."""
_WORKERS_TO_A_GPU = 4
"""While one worker exchanges a frame with the run's process, the others keep their GPU busy."""


def cpu_workers() -> int:
    """A worker for each of JAX's CPU devices, so that whatever divides the cores between runs divides these too."""
    return min(len(jax.local_devices(backend="cpu")), allowed_cores())


def expected_workers() -> int:
    """The size of a `Pool` whose config names no platform, if its System opens on the fastest devices."""
    found = (_devices(platform)[0] for platform in platform_names() if platform in GPU_PLATFORMS)
    return len(_seats(next((devices for devices in found if devices and devices[0].is_gpu), [Device()])))


def _seats(devices: list[Device]) -> list[Device]:
    """The device of each worker. Every GPU gets one worker, and more as far as there is a core for each."""
    if devices[0].is_gpu:
        return devices * max(1, min(_WORKERS_TO_A_GPU, cpu_workers() // len(devices)))
    return (
        devices if devices[0].name else devices * cpu_workers()
    )  # OpenCL on a CPU spreads over the cores itself


@cache
def _devices(platform: str) -> tuple[list[Device], list[str]]:
    """`devices_of` a platform. A process of its own asks the GPUs' driver, and so leaves nothing on them."""
    if platform not in GPU_PLATFORMS:
        return [Device()], []

    def job() -> Job:
        try:
            return (yield "devices", platform)
        except WorkerError as error:
            return [], [str(error)]

    with closing(_Process()) as asker:
        return _run([job()], [asker])[0]


class _Process:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        one_thread = dict.fromkeys(("OPENMM_CPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _COMMAND, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=self._errors,
                stderr=self._errors,
                pass_fds=[theirs.fileno()],
                env=os.environ | one_thread,
                start_new_session=True,  # Ctrl-C is for the run's process
            )

    def pin(self, core: int) -> None:
        """Keep the worker on one core. OpenMM's threads take turns, and lose time waking each other across cores."""
        with suppress(OSError):  # a worker that has died is reported at its next request
            for thread in os.listdir(f"/proc/{self._process.pid}/task"):
                os.sched_setaffinity(int(thread), {core})

    def exchange(self, operation: Callable[[Connection], Any]) -> Any:
        try:
            return operation(self.connection)
        except (EOFError, OSError):
            status = self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").splitlines()
        said = f" ({lines[-1]})" if lines else ""
        how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(
            f"an OpenMM worker, process {self._process.pid}, {how}{said}; the usual cause is a lack of memory. "
            "Nothing of that batch was logged, and the same command resumes the run."
        )

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        self.connection.close()
        self._errors.close()


class Pool:
    """Workers that last as long as the `with` block. Their noise follows from `entropy`, and differs between them."""

    def __init__(self, simulation: Simulation, start: np.ndarray, entropy: Sequence[int]) -> None:
        self._simulation, self._start, self._workers = simulation, start, list[_Process]()
        self._seeds = np.random.default_rng([*entropy, jax.process_index()])
        self._is_biased = False
        self.platform = ""
        self.devices = list[Device]()
        """The device of each worker."""
        self.failures = list[str]()
        """A clause for each faster platform, device or worker that was passed over, with the cause."""

    def __len__(self) -> int:
        return len(self._workers)

    def __str__(self) -> str:
        kinds = Counter(str(device) for device in dict.fromkeys(self.devices) if device.name)
        devices = " and ".join(f"{count} × {kind}" for kind, count in kinds.items())
        workers = f"{len(self)} worker{'s' * (len(self) > 1)} of OpenMM's {self.platform} platform"
        return f"{workers} ({devices})" if devices else workers

    def __enter__(self) -> "Pool":
        try:
            self._open()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        while self._workers:
            self._workers.pop().close()

    def run(self, jobs: Iterable[Job]) -> list[Any]:
        """The jobs' results in their order. Each worker that comes free takes the next."""
        return _run(jobs, self._workers)

    def set_bias(self, table: np.ndarray | None) -> None:
        """Have every worker run its next jobs under this table, or under no bias."""

        def job() -> Job:
            yield "set_bias", table

        if table is not None or self._is_biased:
            self.run(job() for _ in self._workers)
        self._is_biased = table is not None

    def _open(self) -> None:
        asked = self._simulation.platform
        self.failures += [] if asked else missing_platforms().values()
        for platform in [asked] if asked else platform_names():
            self.platform, (devices, causes) = platform, _devices(platform)
            if not asked and devices and devices[0].name and not devices[0].is_gpu:
                self.failures.append(f"OpenMM's {self.platform} platform has no GPU, only {devices[0].name}")
                continue
            causes = causes + (self._seat(_seats(devices)) if devices else [])
            cause = "; ".join(dict.fromkeys(each.rstrip(".") for each in causes)) or "it finds no device"
            if self._workers:
                if causes:
                    self.failures.append(
                        f"Some workers of OpenMM's {self.platform} platform failed ({cause})"
                    )
                return
            self.failures.append(f"OpenMM's {self.platform} platform failed ({cause})")
        raise RunError(f"OpenMM cannot start ({cause}); check system.platform and the system.")

    def _seat(self, seats: list[Device]) -> list[str]:
        """Start a worker on each of these devices, and give the cause for each that fails.

        The first starts alone, since it compiles the kernels for all, and may find the Reference platform quicker.
        """
        causes = self._add(seats[:1], choose=self.platform == "CPU" and not self._simulation.platform)
        causes += self._add([each for each in seats[1:] if not causes or each != seats[0]])
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        if self.platform not in GPU_PLATFORMS and len(cores) == len(self):
            for worker, core in zip(self._workers, cores, strict=True):
                worker.pin(core)
        return causes

    def _add(self, seats: list[Device], *, choose: bool = False) -> list[str]:
        def opening(device: Device) -> Job:
            seed = int(self._seeds.integers(1, _SEEDS))
            try:
                yield "open", self._simulation, self.platform, device.number, seed
                if choose:
                    self.platform = yield "quickest", self._start
            except WorkerError as error:
                return str(error)

        first = len(self)
        self._workers.extend(_Process() for _ in seats)
        added = self._workers[first:]
        causes = _run(map(opening, seats), added)
        for worker, device, cause in zip(added, seats, causes, strict=True):
            if cause:
                self._workers.remove(worker)
                worker.close()
            else:
                self.devices.append(device)
        return [cause for cause in causes if cause]


def _run(jobs: Iterable[Job], workers: list[_Process]) -> list[Any]:
    waiting, results = enumerate(jobs), {}
    busy: dict[Any, tuple[_Process, int, Job]] = {}

    def take_next(worker: _Process) -> None:
        if task := next(waiting, None):
            go_on(worker, *task, None)

    def go_on(worker: _Process, place: int, job: Job, answer: Any) -> None:
        try:
            request = job.throw(answer) if isinstance(answer, WorkerError) else job.send(answer)
        except StopIteration as finished:
            results[place] = finished.value
            return take_next(worker)
        worker.exchange(lambda connection: connection.send(request))
        busy[worker.connection] = worker, place, job

    for worker in workers:
        take_next(worker)
    while busy:
        for connection in wait(list(busy)):
            worker, place, job = busy.pop(connection)
            go_on(worker, place, job, worker.exchange(Connection.recv))
    return [results[place] for place in range(len(results))]
