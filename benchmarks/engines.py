"""Steps a second of GROMACS and OpenMM on one core: one walker at 300 K, 1 fs, bonds to hydrogen fixed."""

import itertools
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import harmonic_mean

import numpy as np
import openmm
from openmm import app, unit

from benchmarks.bench import pinned

_MDP = """
integrator = sd
dt = 0.001
nsteps = {steps}
tc-grps = System
tau-t = 0.1
ref-t = 300
constraints = h-bonds
constraint-algorithm = {solver}
verlet-buffer-tolerance = -1
nstlist = {list_steps}
rlist = {cutoff}
rcoulomb = {cutoff}
rvdw = {cutoff}
comm-mode = none
nstcalcenergy = {steps}
nstenergy = 0
nstlog = 0
"""


def run_gmx(folder: Path, *arguments: str | Path) -> str:
    command = ["gmx", "-quiet", "-nobackup", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def gromacs_name() -> str:
    release, simd = re.findall(
        r"(?:GROMACS version|SIMD instructions):\s+([\w.]+)", run_gmx(Path(), "--version")
    )
    return f"GROMACS {release} `sd`, {simd}"


def timed_run(tpr: Path, steps: int, timestep: float = 0.001) -> float:
    """The steps a second by GROMACS's own clock, after the first twentieth of the run's `steps`."""
    one_core = ["-nt", "1", "-pin", "off", "-nb", "cpu"]
    run_gmx(tpr.parent, "mdrun", "-s", tpr, *one_core, "-noconfout", "-resetstep", str(steps // 20))
    (ns_per_day,) = re.findall(r"Performance:\s+(\S+)", (tpr.parent / "md.log").read_text())
    return float(ns_per_day) * 1e3 / timestep / 86_400


def gromacs(pdb: Path, steps: int, turns: int, wait: Callable[[float], None]) -> tuple[float, str]:
    """The rate of the best settings over `turns` runs of so many steps, and its description.

    `wait` gets the share that is done before each. GROMACS times its own steps, so starting it costs nothing.
    It has no vacuum mode, so the molecule sits in a box with a cutoff as long as the molecule.
    """
    x = app.PDBFile(str(pdb)).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    cutoff = round(float(np.linalg.norm(x[:, None] - x, axis=-1).max()) + 0.2, 1)
    with tempfile.TemporaryDirectory() as folder:
        gmx = partial(run_gmx, Path(folder))

        def rate(solver: str, list_steps: int) -> float:
            tpr = Path(folder, f"{solver}-{list_steps}.tpr")
            if not tpr.exists():
                mdp = _MDP.format(steps=steps, solver=solver, list_steps=list_steps, cutoff=cutoff)
                Path(folder, "grompp.mdp").write_text(mdp)
                gmx("grompp", "-c", "boxed.gro", "-maxwarn", "2", "-o", tpr)
            return timed_run(tpr, steps)

        gmx("pdb2gmx", "-f", pdb, "-ff", "amber99sb-ildn", "-water", "none", "-ignh")
        gmx("editconf", "-f", "conf.gro", "-o", "boxed.gro", "-box", str(4 * cutoff))
        settings = list(itertools.product(("lincs", "shake"), (100, 1000)))
        solver, list_steps = settings[
            np.max([[rate(*each) for each in settings] for _ in range(3)], axis=0).argmax()
        ]
        rates = []
        for turn in range(turns):
            wait(turn / turns)
            rates.append(rate(solver, list_steps))
    return harmonic_mean(rates), f"{gromacs_name()}, {solver.upper()}, nstlist {list_steps}"


def open_mm(pdb: Path, system: openmm.System, seconds: float, turn: int = 100) -> tuple[float, str]:
    """The better rate of the Reference platform and the CPU platform with one thread, and its description."""
    rates = {}
    for name, properties in {"Reference": {}, "CPU": {"Threads": "1"}}.items():
        with pinned(1):
            integrator = openmm.LangevinMiddleIntegrator(300, 10, 0.001)
            context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(name), properties)
            context.setPositions(app.PDBFile(str(pdb)).positions)
            integrator.step(turn // 10 + 1)
            began, steps = time.perf_counter(), 0
            while not steps or time.perf_counter() - began < seconds:
                integrator.step(turn)
                steps += turn
            rates[name] = steps / (time.perf_counter() - began)
    best = max(rates, key=rates.__getitem__)
    return rates[best], f"OpenMM {openmm.__version__} ({best} platform)"
