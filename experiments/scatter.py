"""The paper's method on the dipeptide: the scatter between seeds, and how often intervals hold the reference.

    python -m experiments.scatter OUT [--seeds 8] [--plain]

`--plain` samples as plain NEUS does: the same number of walkers in every stratum. Running again resumes.
"""

import argparse
from pathlib import Path

import numpy as np

import neus_jax
from oracles.dipeptide import stratified_example

REFERENCE = {"flux_ab": 1.8e-6, "rate_ba": 2.20e-4}
"""Per ps, from brute force and a biased run: see docs/accuracy.md."""
PLAIN = {"sampling.allotment": "even", "sampling.max_frames": 20, "sampling.ring": 32, "sampling.replicas": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--plain", action="store_true")
    args = parser.parse_args()

    runs, config = [], stratified_example(args.out / "config")
    for seed in range(1, args.seeds + 1):
        overrides = {"seed": seed} | (PLAIN if args.plain else {})
        runs.append(neus_jax.run(config, args.out / f"seed-{seed}", overrides=overrides).estimates)
        print(f"seed {seed}:", "; ".join(f"{name} {runs[-1][name]}" for name in REFERENCE), flush=True)
    for name, reference in REFERENCE.items():
        estimates = [run[name] for run in runs]
        logs = np.log([estimate.value / reference for estimate in estimates])
        held = sum(each.low is not None and each.low <= reference <= each.high for each in estimates)
        print(
            f"{name}: scatter {logs.std(ddof=1):.0%}, geometric mean {np.exp(logs.mean()):.2f} × the reference, "
            f"{held} of {len(runs)} intervals hold it"
        )


if __name__ == "__main__":
    main()
