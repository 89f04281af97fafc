"""The measurements of neus-jax. Each needs a process of its own, for its start-up time and peak memory."""

import json
import shutil
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import neus_jax
from benchmarks.turns import OwnClock

CLOCK = OwnClock()
STARTED = CLOCK.monotonic()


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


def _kernel_clock(spent: Counter) -> None:
    """Time the devices' part of each batch after the first, which compiles. The rest of a run is the host's."""
    import jax

    from neus_jax.engine.jax_engine import JaxEngine

    propagate = JaxEngine.propagate

    def timed(*inputs: Any) -> Any:
        began, worked = time.perf_counter(), time.process_time()
        outputs = jax.block_until_ready(propagate(*inputs))
        if spent["batches"]:
            spent["kernel"] += time.perf_counter() - began
            spent["working"] += time.process_time() - worked
        spent["batches"] += 1
        return outputs

    JaxEngine.propagate = timed


def sample(config: dict[str, Any], out: str, as_gpu: bool = False) -> dict[str, Any]:
    """A whole run. Start-up is everything outside the timed iterations: imports, reading, compiling.

    `as_gpu` gives the CPU the batches that a GPU would get.
    """
    from neus_jax.engine import jax_engine
    from neus_jax.sampling import loop
    from neus_jax.storage.log import SegmentLog

    spent = _compile_clock()
    _kernel_clock(spent)
    loop.time = CLOCK  # so that waiting is not timed, and brings no checkpoint sooner
    if as_gpu:
        widths = jax_engine._widths
        jax_engine._widths = lambda walkers, _, cpu_lanes: widths(walkers, False, cpu_lanes)

    def watch(progress: neus_jax.Progress) -> None:
        if progress.iterations > 1 and progress.state == "running":
            CLOCK.take_turn(progress.fraction)

    shutil.rmtree(out, ignore_errors=True)
    last = neus_jax.run(config, out, progress=watch, analyze=False)
    return {
        "steps": last.steps,
        "devices": last.devices,
        "rate": last.timed_steps / last.seconds,
        "useful": last.steps / last.lane_steps,
        "host": 1 - spent["kernel"] / last.seconds,
        "working": spent["working"] / last.devices / last.seconds,
        "stolen": CLOCK.stolen / last.seconds,
        "segments": SegmentLog(Path(out)).segments,
        "startup": CLOCK.monotonic() - STARTED - last.seconds,
        "compile": spent["compile"],
        "memory": _peak_gigabytes(),
    }


def analyze(run: str) -> dict[str, float]:
    """All that `neus analyze` does, with its imports, compiling, figures and report."""
    neus_jax.analyze(run)
    return {"seconds": CLOCK.monotonic() - STARTED, "memory": _peak_gigabytes()}


def step(system: dict[str, Any], seconds: float) -> dict[str, float]:
    """The bare Langevin step, with every lane useful."""
    from neus_jax.systems.files.reader import read_molecule
    from neus_jax.systems.forcefield.forces import molecule_mechanics

    molecule = read_molecule(**system)
    began = time.perf_counter()
    frame = _frame_timer(molecule_mechanics(molecule), molecule.positions)
    compiled = time.perf_counter()
    (cost,) = _median_costs([frame], seconds)
    return {"atoms": len(molecule.masses), "rate": 1 / cost, "compile": compiled - began}


def profile(system: dict[str, Any], seconds: float) -> dict[str, float]:
    """Seconds a step as its parts are added one by one. A profiler's own cost would exceed most kernels'."""
    from neus_jax.systems.files.reader import read_molecule
    from neus_jax.systems.forcefield.forces import molecule_mechanics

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
    frames = [
        _frame_timer(stage, molecule.positions, restart=stage is not whole) for stage in stages.values()
    ]
    return dict(zip(stages, _median_costs(frames, seconds), strict=True))


def _median_costs(frames: list[Callable[[], float]], seconds: float) -> list[float]:
    """They take turns, so that all meet the same changes in the machine's speed."""
    began, costs = time.perf_counter(), []
    while not costs or time.perf_counter() - began < seconds:
        costs.append([frame() for frame in frames])
    return [statistics.median(column) for column in zip(*costs, strict=True)]


def _frame_timer(mechanics: Any, position: Any, *, restart: bool = False) -> Callable[[], float]:
    """A function that advances one core's batch by a frame, and returns the seconds for each walker-step."""
    import jax
    import numpy as np

    from neus_jax.dynamics.compiler import interleave_loops
    from neus_jax.dynamics.integrators import langevin
    from neus_jax.systems.molecule import BOLTZMANN

    interleave_loops()
    dynamics = langevin(mechanics, kT=300 * BOLTZMANN, timestep=0.001, friction=10, steps_per_frame=100)
    keys = np.arange(2 * dynamics.cpu_lanes, dtype=np.uint32).reshape(2, -1)
    state = first = jax.jit(dynamics.start)(keys, np.repeat(position[..., None], dynamics.cpu_lanes, axis=-1))
    advance = (
        jax.jit(dynamics.advance, compiler_options=dynamics.cpu_compiler_options).lower(keys, state).compile()
    )

    def frame() -> float:
        nonlocal keys, state
        keys, began = keys + np.uint32(keys.size), time.perf_counter()
        state = jax.block_until_ready(advance(keys, first if restart else state))
        seconds = time.perf_counter() - began
        if not restart and not np.isfinite(state["position"]).all():
            raise RuntimeError("a walker blew up, so the timing means nothing")
        return seconds / (dynamics.steps_per_frame * dynamics.cpu_lanes)

    return frame


def backend() -> dict[str, str]:
    import jax

    return {"name": jax.default_backend(), "device": jax.devices()[0].device_kind}


if __name__ == "__main__":
    job, arguments, result = sys.argv[1:]
    jobs: dict[str, Any] = {
        function.__name__: function for function in (sample, analyze, step, profile, backend)
    }
    Path(result).write_text(json.dumps(jobs[job](**json.loads(arguments))))
