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
from oracles.dipeptide import STRATIFIED
from oracles.peptide import FORCEFIELD, write_peptide

_EXAMPLE = Path(neus_jax.__file__).parent / "examples/alanine-dipeptide"
_STEPS = 140e6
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


def _arguments(bench: Bench, name: str, steps: float, **tables: Any) -> dict[str, Any]:
    """Those of `jobs.sample` for the dipeptide on 12 × 12 strata, with whole tables replaced."""
    config = tomllib.loads(STRATIFIED.read_text(encoding="utf-8"))
    config["system"]["structure"] = str(_EXAMPLE / "C7eq.pdb")
    config["basins"]["B"]["start"] = str(_EXAMPLE / "C7ax.pdb")
    if name != "example":
        config["system"] = {"structure": _EXAMPLE / "C7eq.pdb", "topology": _charmm_system(bench)}
    # The first iteration counts as start-up, so even a shortened run needs a second.
    config |= tables | {"stop": {"steps": bench.steps(steps), "iterations": 2, "require": "all"}}
    config["sampling"] = {"method": "paper"} | config["sampling"]
    return {"config": config, "out": bench.folder / name}


def _run(bench: Bench, name: str, steps: float, cores: int | None = 2, **tables: Any) -> dict[str, Any]:
    return bench.measure(name, "sample", cores=cores, **_arguments(bench, name, steps, **tables))


def _example(bench: Bench) -> list[dict[str, Any]]:
    """The same run on two cores and on one."""
    cores = {"example": 2, "one-core": 1}
    named = {name: _arguments(bench, name, _STEPS) | {"cores": count} for name, count in cores.items()}
    return bench.measure_in_turns("sample", named)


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
    two, one = _example(bench)
    ours = {
        f"neus-jax, whole run of {one['steps'] / 1e6:.3g}M steps on 1 core": one["rate"],
        f"neus-jax, whole run of {two['steps'] / 1e6:.3g}M steps on {two['devices']}": two["rate"]
        / two["devices"],
    }
    yield from _beside_peers(bench, 1, 200_000, ours)
    if two["devices"] == 2:
        gain = two["rate"] / one["rate"]
        yield (
            f"\nTwo cores give {gain:.2f} × one. A hypervisor withheld {two['stolen']:.0%} of the two and "
            f"{one['stolen']:.0%} of the one; over the time that they ran, it is "
            f"{gain * (1 - one['stolen']) / (1 - two['stolen']):.2f} ×."
        )
    yield f"\nStart-up, with nothing cached, takes {two['startup']:.0f} s more; {two['compile']:.0f} s of it compiles."


def profile(bench: Bench) -> Iterator[str]:
    """Where the dipeptide's microsecond goes"""
    system = {"structure": _EXAMPLE / "C7eq.pdb", "topology": _charmm_system(bench)}
    totals = bench.measure("profile", "profile", system=system, seconds=10 * bench.scale)
    runs = _example(bench)[::-1]
    of_step = np.diff(list(totals.values()), prepend=0) / totals["constraints"]
    shares = {
        name: [part * run["useful"] * run["working"] for run in runs]
        for name, part in zip(totals, of_step, strict=True)
    }
    shares["idle lanes"] = [(1 - run["useful"]) * run["working"] for run in runs]
    shares["waiting for the slower core, or for the machine"] = [
        1 - run["host"] - run["working"] for run in runs
    ]
    shares["the host: draws, flux lists, solves, log and checkpoints"] = [run["host"] for run in runs]
    yield _header("part", "µs a useful step on one core", "share on one core", "share on two")
    for name, (one, two) in shares.items():
        yield _row(name, f"{1e6 * one / runs[0]['rate']:.2f}", f"{one:.0%}", f"{two:.0%}")


def _analysis(bench: Bench, name: str) -> tuple[str, str]:
    analysis = bench.measure(f"{name}-analysis", "analyze", cores=2, run=bench.folder / name)
    return f"{analysis['seconds']:.1f}", f"{analysis['memory']:.1f}"


def _sampling_row(bench: Bench, label: str, name: str, run: dict[str, Any]) -> str:
    speed = f"{run['steps'] / 1e6:.0f}M", f"{1e6 * run['devices'] / run['rate']:.2f}", f"{run['useful']:.0%}"
    costs = f"{run['host']:.0%}", f"{run['compile']:.0f}", f"{run['memory']:.1f}"
    return _row(label, *speed, *costs, *_analysis(bench, name))


_SCALING = (
    "run",
    "steps",
    "core-µs a step",
    "useful lanes",
    "host's share",
    "compile s",
    "sampling GB",
    "analysis s",
    "analysis GB",
)


def scaling(bench: Bench) -> Iterator[str]:
    """Ten times the walkers, strata and length"""
    variants = {
        "the example": ("base", _STEPS, {}),
        "80 walkers": ("walkers", _STEPS, {"sampling": {"walkers": 80}}),
        "38 × 38 strata": ("strata", _STEPS, {"strata": {"phi": {"count": 38}, "psi": {"count": 38}}}),
        "ten times as long": ("long", 10 * _STEPS, {}),
    }
    named = {
        name: _arguments(bench, name, steps, **tables) | {"cores": 2}
        for name, steps, tables in variants.values()
    }
    yield _header(*_SCALING)
    for label, name, run in zip(variants, named, bench.measure_in_turns("sample", named), strict=True):
        yield _sampling_row(bench, label, name, run)


def width(bench: Bench) -> Iterator[str]:
    """One GPU's batch, run on one core"""
    arguments = _arguments(bench, "width", 2 * _STEPS, sampling={"replicas": 14})
    run = bench.measure("width", "sample", cores=1, as_gpu=True, **arguments)
    host = run["host"] * run["steps"] / run["rate"] / run["segments"]
    yield _header(
        "walkers", "steps", "steps a segment", "useful lanes", "host µs a segment", "compile s", "GB"
    )
    lengths = f"{run['steps'] / 1e6:.0f}M", f"{run['steps'] / run['segments']:.0f}"
    yield _row(
        f"{14 * 288 * 8:,}", *lengths, f"{run['useful']:.0%}", 1e6 * host, run["compile"], run["memory"]
    )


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
    _example(bench)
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
