"""The OpenMM engine: its speed beside a plain OpenMM loop, and its memory and disk for a large system."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import openmm
from openmm import app, unit

import neus_jax
from benchmarks.bench import Bench
from benchmarks.jobs import peak_gigabytes
from oracles import ion_pair
from oracles.peptide import FORCEFIELD, write_peptide

_ITERATIONS = 10


def speed(bench: Bench) -> Iterator[str]:
    """The example `ion-pair-water` by guided NEUS in OpenMM, in turns with a plain OpenMM loop on each core"""
    yield "| cores | neus-jax, steps/s a core | plain OpenMM | ratio |\n|---|---|---|---|"
    for cores in (1, 2):
        iterations = max(round(_ITERATIONS * cores * bench.scale), 3)
        ours, plain = json.loads(bench.output(__name__, "_in_turns", str(iterations), cores=cores))
        yield f"| {cores} | {ours:.0f} | {plain:.0f} | {ours / plain:.0%} |"


def large(bench: Bench) -> Iterator[str]:
    """Three iterations and the report, for alanine dipeptide in 25,000 atoms of water with a barostat"""
    titles = "method | atoms | steps | GB of the run's process | of each worker | in all | MB of disk stated | used"
    yield f"| {titles} |\n{'|---' * 8}|"
    for method in ("guided", "equilibrium"):
        found = json.loads(bench.output(__name__, "_large", method, cores=2))
        own, workers = found["own"], found["workers"]
        memory = f"{own:.2f} | {', '.join(f'{each:.2f}' for each in workers)} | {own + sum(workers):.2f}"
        disk = f"{found['stated'] / 1e6:.0f} | {found['used'] / 1e6:.0f}"
        yield f"| {method} | {found['atoms']:,} | {found['steps']:,} | {memory} | {disk} |"


def _in_turns(folder: Path, iterations: str) -> tuple[float, float]:
    """After each iteration, while the workers wait, the plain loops run half as many steps. Ours is the whole run's."""
    config = neus_jax.init("ion-pair-water", folder)
    file, cores = app.PDBFile(str(folder / "contact.pdb")), sorted(os.sched_getaffinity(0))

    def on_core(core: int) -> openmm.Context:
        os.sched_setaffinity(0, {core})  # of this thread, and so of those that OpenMM starts from it
        return ion_pair.context_of(file.topology, file.positions, 1 + core)

    def timed(context: openmm.Context, steps: int) -> float:
        began = time.perf_counter()
        context.getIntegrator().step(steps)
        return time.perf_counter() - began

    totals, last = dict.fromkeys(("steps", "seconds", "plain steps", "plain seconds"), 0.0), [0, 0.0]
    with ExitStack() as stack:
        threads = [stack.enter_context(ThreadPoolExecutor(1)) for _ in cores]
        contexts = [
            thread.submit(on_core, core).result() for thread, core in zip(threads, cores, strict=True)
        ]

        def take_turn(progress: neus_jax.Progress) -> None:
            if last[0] and (steps := progress.steps - last[0]):  # the first iteration compiles
                totals["steps"] += steps
                totals["seconds"] += (time.perf_counter() - last[1]) * len(cores)
                share = int(steps // (2 * len(cores)))
                turns = [each.submit(timed, own, share) for each, own in zip(threads, contexts, strict=True)]
                totals["plain steps"] += share * len(cores)
                totals["plain seconds"] += sum(turn.result() for turn in turns)
            last[:] = progress.steps, time.perf_counter()

        overrides = {
            "stop": {"iterations": int(iterations)},
            "system.engine": "openmm",
            "sampling.method": "guided",
        }
        neus_jax.run(config, folder / "run", overrides=overrides, progress=take_turn, analyze=False)
    return totals["steps"] / totals["seconds"], totals["plain steps"] / totals["plain seconds"]


def _large(folder: Path, method: str) -> dict[str, Any]:
    """A frame is one step here, which changes only the time."""
    file, forcefield = (
        app.PDBFile(str(write_peptide(folder / "dry.pdb", 1, phi=-80, psi=150))),
        [FORCEFIELD, "amber14/tip3p.xml"],
    )
    model = app.Modeller(file.topology, file.positions)
    model.addSolvent(app.ForceField(*forcefield), boxSize=openmm.Vec3(6.4, 6.4, 6.4) * unit.nanometer)
    with (folder / "wet.pdb").open("w") as text:
        app.PDBFile.writeFile(model.topology, model.positions, text)
    config: dict[str, Any] = {
        "system": {"structure": folder / "wet.pdb", "forcefield": forcefield},
        "dynamics": {
            "temperature": "300 K",
            "pressure": "1 bar",
            "timestep": "1 fs",
            "friction": "5 / ps",
            "frame": "1 fs",
        },
        "cvs": {"psi": {"dihedral": ["2:N", "2:CA", "2:C", "3:N"]}},
        "basins": {"A": {"range": {"psi": [120, 180]}}, "B": {"range": {"psi": [-60, 0]}}},
        "strata": {"psi": "auto"},
        "sampling": {"method": method},
        "stop": {"iterations": 3},
    }
    # The equilibrium method's probes wait for a crossing, which is likelier between basins beside the start.
    if method == "equilibrium":
        config["basins"] = {"A": {"range": {"psi": [120, 149]}}, "B": {"range": {"psi": [151, 180]}}}
    sizes, workers = neus_jax.check(config).sizes, {}

    def watch(_: neus_jax.Progress) -> None:
        children = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
        workers.update({child: peak_gigabytes(child) for child in children})

    results = neus_jax.run(config, folder / "run", progress=watch)
    return {
        "atoms": model.topology.getNumAtoms(),
        "steps": results.steps,
        "own": peak_gigabytes("self"),
        "workers": list(workers.values()),
        "stated": sizes.checkpoints + sizes.positions + (sizes.log or 0),
        "used": sum(path.stat().st_size for path in (folder / "run").rglob("*")),
    }


if __name__ == "__main__":
    os.environ["OPENMM_CPU_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(globals()[sys.argv[1]](Path(scratch), *sys.argv[2:])))
