"""Starting workers, handing them jobs, and ending them."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

import jax
import numpy as np

from neus_jax.engine.devices import allowed_cores
from neus_jax.engine.openmm.simulation import Simulation, WorkerError
from neus_jax.errors import RunError

Job = Generator[tuple[Any, ...], Any, Any]
"""It yields the name of a `Worker` method with its arguments, and is sent the answer. One worker serves all of it."""
_COMMAND = """import sys; sys.path[:] = sys.argv[2:]
from neus_jax.engine.openmm.worker import serve; serve(int(sys.argv[1]))"""
_SEEDS = 2**30
"""Seeds stay below this, since OpenMM's have 32 bits and a worker adds a little for each force."""


def cpu_workers() -> int:
    """A worker for each of JAX's CPU devices, so that whatever divides the cores between runs divides these too."""
    return min(len(jax.local_devices(backend="cpu")), allowed_cores())


class _Process:
    def __init__(self, core: int | None) -> None:
        self.connection, theirs = Pipe()
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `end`)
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
        self.core = core

    def pin(self) -> None:
        """Keep the worker on its core. OpenMM's threads take turns, and lose time waking each other across cores."""
        if self.core is None:
            return
        with suppress(OSError):  # a worker that has died is reported at its next request
            for thread in os.listdir(f"/proc/{self._process.pid}/task"):
                os.sched_setaffinity(int(thread), {self.core})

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

    def end(self) -> None:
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
        self.failures = list[str]()
        """A clause for each faster platform that was passed over, with the cause."""

    def __len__(self) -> int:
        return len(self._workers)

    def __enter__(self) -> "Pool":
        try:
            self._open()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        while self._workers:
            self._workers.pop().end()

    def run(self, jobs: Iterable[Job]) -> list[Any]:
        """The jobs' results in their order. Each worker that comes free takes the next."""
        return self._run(jobs, self._workers)

    def set_bias(self, table: np.ndarray | None) -> None:
        """Have every worker run its next jobs under this table, or under no bias."""

        def job() -> Job:
            yield "set_bias", table

        if table is not None or self._is_biased:
            self.run(job() for _ in self._workers)
        self._is_biased = table is not None

    def _open(self) -> None:
        try:
            self.platform = self._run([self._opening(self._simulation.platform, 0)], [self._added()])[0]
            if self.platform in ("CPU", "Reference"):
                others = [self._added() for _ in range(1, cpu_workers())]
                self._run([self._opening(self.platform, 0) for _ in others], others)
                for worker in self._workers:
                    worker.pin()
        except WorkerError as error:
            raise RunError(f"OpenMM cannot start ({error}); check system.platform and the system.") from None
        while self.platform in ("CUDA", "HIP"):  # OpenMM tells the number of GPUs only by refusing the next
            try:
                self._run([self._opening(self.platform, len(self))], [self._added()])
            except WorkerError:
                return self._workers.pop().end()

    def _added(self) -> _Process:
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        self._workers.append(_Process(cores[len(self)] if len(self) < len(cores) == cpu_workers() else None))
        return self._workers[-1]

    def _opening(self, platform: str | None, device: int) -> Job:
        seed = int(self._seeds.integers(1, _SEEDS))
        failures = yield "open", self._simulation, platform, device, seed
        self.failures += failures
        return platform or (yield "quickest", self._start)

    @staticmethod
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
