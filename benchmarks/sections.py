"""The benchmark's sections. Each yields the lines of a table, and its docstring is the heading."""

import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

import neus_jax
from benchmarks import engines
from benchmarks.bench import Bench, Skipped
from benchmarks.peptide import FORCEFIELD, write_peptide
from benchmarks.tiling import tile

_EXAMPLE = Path(neus_jax.__file__).parent / "examples/alanine-dipeptide"
_STEPS, _SHORT_STEPS = 140e6, 40e6
_SPEED = ("engine", "steps/s a core", "µs a step", "× GROMACS")


def _row(*cells: Any) -> str:
    return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def _header(*names: str) -> str:
    return _row(*names) + "\n" + "|---" * len(names) + "|"


def _charmm_system(bench: Bench) -> Path:
    """The example's system, serialised so that only the main run waits for the force field to load."""
    path = bench.folder / "charmm.xml"
    if not path.exists():
        topology = app.PDBFile(str(_EXAMPLE / "C7eq.pdb")).topology
        system = app.ForceField("charmm36_2024.xml").createSystem(topology, constraints=app.HBonds)
        path.write_text(openmm.XmlSerializer.serialize(system))
    return path


def _run(bench: Bench, name: str, steps: float, cores: int | None = 2, **tables: Any) -> dict[str, Any]:
    """The dipeptide example, with whole tables replaced."""
    config = tomllib.loads((_EXAMPLE / "config.toml").read_text(encoding="utf-8"))
    config["system"]["structure"] = str(_EXAMPLE / "C7eq.pdb")
    config["basins"]["B"]["start"] = str(_EXAMPLE / "C7ax.pdb")
    if name != "example":
        config["system"] = {"structure": _EXAMPLE / "C7eq.pdb", "topology": _charmm_system(bench)}
    # The first iteration counts as start-up, so even a shortened run needs a second.
    config |= tables | {"stop": {"steps": bench.steps(steps), "iterations": 2, "require": "all"}}
    return bench.measure(name, "sample", cores=cores, config=config, out=bench.folder / name)


def _beside_peers(bench: Bench, residues: int, steps: float, ours: dict[str, float]) -> Iterator[str]:
    pdb, rates, gromacs = write_peptide(bench.folder / f"peptide-{residues}.pdb", residues), {}, None
    try:
        gromacs, name = engines.gromacs(pdb, bench.steps(steps))
        rates[f"{name}, AMBER"] = gromacs
    except Skipped as reason:
        yield f"GROMACS skipped: {reason}\n"
    system = app.ForceField(FORCEFIELD).createSystem(app.PDBFile(str(pdb)).topology, constraints=app.HBonds)
    rate, name = engines.open_mm(pdb, system, 2 * bench.scale)
    yield _header(*_SPEED)
    for engine, each in (rates | {f"{name}, AMBER": rate} | ours).items():
        yield _row(engine, f"{each:,.0f}", 1e6 / each, each / gromacs if gromacs else "")


def dipeptide(bench: Bench) -> Iterator[str]:
    """Alanine dipeptide"""
    two, one = _run(bench, "example", _STEPS), _run(bench, "one-core", _SHORT_STEPS, cores=1)
    system = {"structure": _EXAMPLE / "C7eq.pdb", "topology": _charmm_system(bench)}
    bare = bench.measure("step-charmm", "step", system=system, seconds=3 * bench.scale)
    ours = {
        "neus-jax, bare step, CHARMM36m": bare["rate"],
        f"neus-jax, whole run of {one['steps'] / 1e6:.3g}M steps on 1 core": one["rate"],
        f"neus-jax, whole run of {two['steps'] / 1e6:.3g}M steps on {two['devices']}": two["rate"]
        / two["devices"],
    }
    yield from _beside_peers(bench, 1, 200_000, ours)
    steps, seconds = one["history"][-1]
    if two["devices"] == 2:
        gain = seconds / np.interp(steps, *np.transpose(two["history"]))
        yield f"\nOver the same first {steps / 1e6:.3g}M steps, two cores give {gain:.2f} × one."
    yield f"\nStart-up, with nothing cached, takes {two['startup']:.0f} s more; {two['compile']:.0f} s of it compiles."


def profile(bench: Bench) -> Iterator[str]:
    """Where the dipeptide's microsecond goes"""
    system = {"structure": _EXAMPLE / "C7eq.pdb", "topology": _charmm_system(bench)}
    rates = bench.measure("profile", "profile", system=system, seconds=2 * bench.scale)
    run = _run(bench, "one-core", _SHORT_STEPS, cores=1)
    rates["idle lanes"] = rates["constraints"] * run["useful"]
    rates["CVs, exits, draws, solves, log and checkpoints"] = run["rate"]
    yield _header("part", "µs a useful step", "running total")
    totals = 1e6 / np.array(list(rates.values()))
    for name, cost, total in zip(rates, np.diff(totals, prepend=0), totals, strict=True):
        yield _row(name, f"{cost:.2f}", f"{total:.2f}")


def _sampling_row(bench: Bench, label: str, name: str, run: dict[str, Any]) -> str:
    analysis = bench.measure(f"{name}-analysis", "analyze", cores=2, run=bench.folder / name)
    speed = f"{run['steps'] / 1e6:.4g}M", 1e6 * run["devices"] / run["rate"], f"{run['useful']:.0%}"
    return _row(label, *speed, run["compile"], run["memory"], analysis["seconds"], analysis["memory"])


_SCALING = (
    "run",
    "steps",
    "core-µs a step",
    "useful lanes",
    "compile s",
    "sampling GB",
    "analysis s",
    "analysis GB",
)


def scaling(bench: Bench) -> Iterator[str]:
    """Ten times the walkers, strata and log"""
    yield _header(*_SCALING)
    example = _run(bench, "example", _STEPS)
    yield _sampling_row(bench, "the example", "example", example)
    yield _sampling_row(
        bench, "80 walkers", "walkers", _run(bench, "walkers", _SHORT_STEPS, sampling={"walkers": 80})
    )
    strata = {"phi": {"count": 38}, "psi": {"count": 38}}
    yield _sampling_row(bench, "38 × 38 strata", "strata", _run(bench, "strata", _SHORT_STEPS, strata=strata))
    tile(bench.folder / "example", bench.folder / "tiled", 10)
    tiled = bench.measure("tiled-analysis", "analyze", cores=2, run=bench.folder / "tiled")
    yield _row(
        "its log, repeated", f"{example['steps'] / 1e5:.4g}M", *[""] * 4, tiled["seconds"], tiled["memory"]
    )


def long_run(bench: Bench) -> Iterator[str]:
    """A run ten times as long"""
    yield _header(*_SCALING)
    yield _sampling_row(bench, "the example", "long", _run(bench, "long", 10 * _STEPS))


def _peptide_step(bench: Bench, residues: int, solvent: str | None) -> dict[str, Any]:
    pdb = write_peptide(bench.folder / f"peptide-{residues}.pdb", residues)
    system = {"structure": pdb, "forcefield": [FORCEFIELD], "implicit_solvent": solvent}
    return bench.measure(f"step-{residues}-{solvent}", "step", system=system, seconds=2 * bench.scale)


def peptide(bench: Bench) -> Iterator[str]:
    """A helix of 202 atoms, ACE-(ALA)₁₉-NME"""
    bare = _peptide_step(bench, 19, None)
    tables = {
        "system": {"structure": bench.folder / "peptide-19.pdb", "forcefield": [FORCEFIELD]},
        "cvs": {"psi": {"dihedral": [186, 188, 194, 196]}},  # of the last alanine
        "basins": {"A": {"center": {"psi": -20}, "radius": 40}, "B": {"center": {"psi": 150}, "radius": 30}},
        "strata": {"psi": {"count": 8}},
        "sampling": {"walkers": 32},
        "analysis": {},
    }
    run = _run(bench, "helix", 1e6, cores=1, **tables)
    ours = {"neus-jax, bare step, AMBER": bare["rate"], "neus-jax, whole run on 1 core": run["rate"]}
    yield from _beside_peers(bench, 19, 16_000, ours)
    yield f"\nStart-up takes {run['startup']:.0f} s more; {run['compile']:.0f} s of it compiles."


def sizes(bench: Bench) -> Iterator[str]:
    """The bare step against size"""
    yield _header("atoms", "solvent", "µs a step", "ns / atoms²", "compile s")
    for solvent in (None, "obc2"):
        for residues in (1, 9, 19, 39, 58):
            step = _peptide_step(bench, residues, solvent)
            cost = 1e6 / step["rate"]
            yield _row(
                step["atoms"],
                solvent or "vacuum",
                f"{cost:.1f}",
                1e3 * cost / step["atoms"] ** 2,
                step["compile"],
            )


def commands(bench: Bench) -> Iterator[str]:
    """Commands that must answer at once"""
    _run(bench, "example", _STEPS)
    yield _header("command", "seconds, median of 5")
    for arguments in (["--help"], ["status", "example"]):
        times = []
        for _ in range(5):
            began = time.perf_counter()
            program = Path(sys.executable).with_name("neus")
            subprocess.run([program, *arguments], cwd=bench.folder, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
        yield _row(f"`neus {arguments[0]}`", float(np.median(times)))


def westpa(bench: Bench) -> Iterator[str]:
    """Müller–Brown at kT = 5, beside WESTPA and brute force"""
    yield bench.output("benchmarks.westpa_peer", f"--scale={bench.scale}", cores=2)


def gpu(bench: Bench) -> Iterator[str]:
    """Alanine dipeptide on the GPUs"""
    backend = bench.measure("backend", "backend", cores=None)
    if backend["name"] == "cpu":
        raise Skipped("JAX sees no GPU (pip install 'neus-jax[cuda]')")
    run = _run(bench, "gpu", 100 * _STEPS, cores=None)
    yield _header("devices", "steps/s", "useful lanes", "start-up s")
    yield _row(
        f"{run['devices']} × {backend['device']}",
        f"{run['rate']:,.0f}",
        f"{run['useful']:.0%}",
        run["startup"],
    )
