"""Time to a 10% error on the Müller–Brown flux at kT = 5: neus-jax, WESTPA and brute force, each on one core."""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.westpa_peer_runs import KT, TIMESTEP, WESTPA_BURN_IN, exact
from oracles.muller_brown import solve

TARGET = 0.1
NEUS_STEPS, NEUS_SEEDS = 15_000_000, 8
WESTPA_ITERATIONS, WESTPA_SEEDS = 600, 2
_MOST_ERROR = 0.6
"""A larger error does not fall as 1/√t."""
FINITE_ELEMENT_FLUX = 4.926e-3
"""At kT = 10, from github.com/mar1akc/transition_path_theory_FEM_distmesh."""

Runs = list[dict[str, float]]


class Cost(NamedTuple):
    """Of reaching the target."""

    steps: float
    seconds: float
    startup: float


def measure(method: str, length: float, batches: list[list[int]]) -> Runs:
    """Each batch of seeds runs in a fresh process that has a core to itself."""
    cores = sorted(os.sched_getaffinity(0))[: len(batches)]

    def on_core(place: int) -> Runs:
        os.sched_setaffinity(0, [cores[place]])  # this thread's, which its processes inherit
        command = [sys.executable, "-m", "benchmarks.westpa_peer_runs", method, str(max(int(length), 2))]
        outputs = [
            subprocess.check_output([*command, *map(str, seeds)], cwd=Path(__file__).parent.parent, text=True)
            for seeds in batches[place :: len(cores)]
        ]
        return [json.loads(line) for output in outputs for line in output.splitlines()]

    with ThreadPoolExecutor(len(cores)) as pool:
        return [run for runs in pool.map(on_core, range(len(cores))) for run in runs]


def report(name: str, runs: Runs, paid_once: float = 0.0) -> Cost:
    """Runs that miss the target are extrapolated, and runs that beat it get no credit."""
    steps, seconds = (float(np.mean([run[key] for run in runs])) for key in ("steps", "seconds"))
    ratios = np.array([run["flux"] for run in runs]) / exact().flux
    error = float(np.sqrt(np.mean((ratios - 1) ** 2)))
    factor = paid_once + (1 - paid_once) * max((error / TARGET) ** 2, 1)
    factor = factor if error < _MOST_ERROR else np.nan
    cost = Cost(factor * steps, factor * seconds, runs[0]["startup"])
    row(
        name,
        f"{len(runs)} × {steps:.2g} steps, {seconds:.3g} s",
        f"{ratios.mean():.2g}",
        f"{error:.0%}",
        cost=cost,
    )
    return cost


def row(*cells: str, cost: Cost) -> None:
    needed = ("not converged", "") if np.isnan(cost.steps) else (f"{cost.steps:.2g}", f"{cost.seconds:.3g}")
    numbers = *needed, f"{cost.startup:.1f}"
    print("| " + " | ".join((*cells, *numbers)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every run's length")
    scale = parser.parse_args().scale

    check = solve(10.0).flux / FINITE_ELEMENT_FLUX
    if abs(check - 1) > 0.01:
        raise SystemExit(f"The grid solver gives {check:.3f} × the finite-element flux at kT = 10.")
    print(
        f"The exact flux is {exact().flux:.4g}. At kT = 10 its solver gives {check:.3f} × the finite-element value.\n"
    )
    print("| sampler | runs | mean / exact | RMS error | steps to 10% | seconds to 10% | start-up s |")
    print("|---" * 7 + "|")
    seeds = list(range(NEUS_SEEDS))
    ours = report("neus-jax", measure("neus", scale * NEUS_STEPS, [seeds[::2], seeds[1::2]]))
    theirs = None
    if find_spec("westpa"):
        runs = measure("westpa", scale * WESTPA_ITERATIONS, [[seed] for seed in range(WESTPA_SEEDS)])
        theirs = report(f"WESTPA {version('westpa')}", runs, WESTPA_BURN_IN)
    (bare,) = measure("brute_force", scale * 200, [[0]])
    steps = 1 / TARGET**2 / exact().flux / TIMESTEP
    cost = Cost(steps, steps * bare["seconds"] / bare["steps"], bare["startup"])
    row("brute force", "its step timed; 100 events needed", "", "", cost=cost)

    print("\nBoth samplers place their own bins on x and y, and use the same compiled step.")
    print(
        f"The error is the RMS over seeds against the exact flux at kT = {KT:g}. Where it is above 10%, steps and "
        "seconds are extrapolated as 1/√t, and are then uncertain by about a factor 2."
    )
    if theirs is None:
        print("WESTPA skipped: it is not installed (pip install 'neus-jax[benchmark]').")
    elif np.isfinite(theirs.seconds / ours.seconds):
        included = (theirs.seconds + theirs.startup) / (ours.seconds + ours.startup)
        print(
            f"neus-jax gets there {theirs.seconds / ours.seconds:.1f} × sooner than WESTPA, or {included:.1f} × with "
            f"start-up included, and takes {ours.steps / theirs.steps:.2f} × its steps."
        )


if __name__ == "__main__":
    main()
