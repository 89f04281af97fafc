"""The rates at which Na⁺ and Cl⁻ part and meet in water: the example `ion-pair-water`, and a plain OpenMM loop.

    python -m experiments.ion_pair_water OUT [--only neus|plain] [--engine openmm] [--method guided] [--steps 1e6]
    python -m experiments.ion_pair_water OUT --only plain [--events 80] [--stream 0]

Running again resumes the first, and adds events to the second. Different streams can add them side by side.
"""

import argparse
import os
from itertools import islice
from pathlib import Path

import numpy as np

import neus_jax as neus
from oracles.ion_pair import lifetimes, rate


def plain_times(folder: Path, events: int, stream: int) -> np.ndarray:
    path = folder / "lifetimes.txt"
    path.touch()
    known = len(path.read_text().split())
    with path.open("a") as file:
        for time in islice(
            lifetimes(folder / "contact.pdb", seed=1 + known + 1000 * stream), max(events - known, 0)
        ):
            print(f"{time:.2f}", file=file, flush=True)
    return np.loadtxt(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", choices=["neus", "plain"])
    parser.add_argument("--engine", choices=["jax", "openmm"], default="jax")
    parser.add_argument("--method", choices=["equilibrium", "guided"], default="equilibrium")
    parser.add_argument("--steps", type=float, default=1e6)
    parser.add_argument("--events", type=int, default=80)
    parser.add_argument("--stream", type=int, default=0)
    args = parser.parse_args()

    os.environ["OPENMM_CPU_THREADS"] = "1"
    config = neus.init("ion-pair-water", args.out)
    if args.only != "plain":
        chosen = {"system.engine": args.engine, "sampling.method": args.method, "stop.steps": args.steps}
        results = neus.run(config, args.out / f"{args.engine}-{args.method}", overrides=chosen)
        print(f"{args.method} in {args.engine}, 1/ps: parting {results.rate_ab}, meeting {results.rate_ba}")
        print("\n".join(f"Warning: {warning}" for warning in results.warnings) or "No warnings.", flush=True)
    if args.only != "neus":
        times = plain_times(args.out, args.events, args.stream)
        value, low, high = rate(times)
        print(f"plain OpenMM, 1/ps: parting {value:.3g} ({low:.3g} to {high:.3g})", end="")
        print(f", from {len(times)} events in {times.sum() / 1000:.2f} ns")


if __name__ == "__main__":
    main()
