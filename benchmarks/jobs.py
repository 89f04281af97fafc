"""The measurements of neus-jax. Each needs a process of its own, for its start-up time and peak memory."""

import contextlib
import json
import shutil
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import neus_jax

STARTED = time.perf_counter()


class _Sampled(Exception):
    """Leaves `neus_jax.run` before its analysis, which is measured apart."""


def _peak_gigabytes() -> float:
    """`getrusage` would report the parent's peak, if that were larger."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def _compile_clock() -> Counter:
    import jax

    spent: Counter = Counter()

    def listen(event: str, seconds: float, **_: Any) -> None:
        spent["compile"] += seconds * event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(listen)
    return spent


def sample(config: dict[str, Any], out: str) -> dict[str, Any]:
    """A whole run. Start-up is everything outside the timed iterations: imports, reading, compiling."""
    spent, history = _compile_clock(), []

    def watch(progress: neus_jax.Progress) -> None:
        history.append(progress)
        if progress.state == "finished":
            raise _Sampled

    shutil.rmtree(out, ignore_errors=True)
    with contextlib.suppress(_Sampled):
        neus_jax.run(config, out, progress=watch)
    last = history[-1]
    return {
        "steps": last.steps,
        "devices": last.devices,
        "rate": last.timed_steps / last.seconds,
        "history": [(progress.timed_steps, progress.seconds) for progress in history],
        "useful": last.steps / last.lane_steps,
        "startup": time.perf_counter() - STARTED - last.seconds,
        "compile": spent["compile"],
        "memory": _peak_gigabytes(),
    }


def analyze(run: str) -> dict[str, float]:
    """The analysis without its figures, imports and compiling included."""
    neus_jax.analyze(run, report=False)
    return {"seconds": time.perf_counter() - STARTED, "memory": _peak_gigabytes()}


def step(system: dict[str, Any], seconds: float) -> dict[str, float]:
    """The bare Langevin step, with every lane useful."""
    from neus_jax.systems.forces import molecule_mechanics
    from neus_jax.systems.reader import read_molecule

    molecule = read_molecule(**system)
    return {
        "atoms": len(molecule.masses),
        **_time_step(molecule_mechanics(molecule), molecule.positions, seconds),
    }


def profile(system: dict[str, Any], seconds: float) -> dict[str, float]:
    """The step's rate as its parts are added one by one. A profiler's own cost would exceed most kernels'."""
    from neus_jax.systems.forces import molecule_mechanics
    from neus_jax.systems.reader import read_molecule

    molecule = read_molecule(**system)
    whole = molecule_mechanics(molecule)
    central = {kind: molecule.terms[kind] for kind in ("bonds", "angles", "pairs")}
    free = replace(whole, force=lambda position: 0 * position, constraints=None)
    stages = {
        "noise, kick and drifts": free,
        "bonds, angles and nonbonded pairs": replace(
            free, force=molecule_mechanics(replace(molecule, terms=central)).force
        ),
        "torsions, impropers and CMAP": replace(free, force=whole.force),
        "constraints": whole,
    }
    # Only the whole step keeps the molecule together. No part's cost depends on the numbers that it works on.
    return {
        name: _time_step(stage, molecule.positions, seconds, restart=stage is not whole)["rate"]
        for name, stage in stages.items()
    }


def _time_step(mechanics: Any, position: Any, seconds: float, *, restart: bool = False) -> dict[str, float]:
    import jax
    import numpy as np

    from neus_jax.dynamics.integrators import langevin
    from neus_jax.systems.molecule import BOLTZMANN

    dynamics = langevin(mechanics, kT=300 * BOLTZMANN, timestep=0.001, friction=10, steps_per_frame=100)
    keys = np.arange(2 * dynamics.cpu_lanes, dtype=np.uint32).reshape(2, -1)
    state = first = jax.jit(dynamics.start)(keys, np.repeat(position[..., None], dynamics.cpu_lanes, axis=-1))
    began = time.perf_counter()
    advance = (
        jax.jit(dynamics.advance, compiler_options=dynamics.cpu_compiler_options).lower(keys, state).compile()
    )
    compiled, frames = time.perf_counter(), 0
    while not frames or time.perf_counter() - compiled < seconds:
        frames += 1
        state = jax.block_until_ready(
            advance(keys + np.uint32(frames * keys.size), first if restart else state)
        )
    rate = frames * dynamics.steps_per_frame * dynamics.cpu_lanes / (time.perf_counter() - compiled)
    if not restart and dynamics.health(state).any():
        raise RuntimeError("a walker blew up, so the timing means nothing")
    return {"rate": rate, "compile": compiled - began}


def backend() -> dict[str, str]:
    import jax

    return {"name": jax.default_backend(), "device": jax.devices()[0].device_kind}


if __name__ == "__main__":
    job, arguments, result = sys.argv[1:]
    jobs: dict[str, Any] = {
        function.__name__: function for function in (sample, analyze, step, profile, backend)
    }
    Path(result).write_text(json.dumps(jobs[job](**json.loads(arguments))))
