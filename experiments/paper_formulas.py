"""Three statements of the paper, and ours in their place, against the exact solution of a driven lattice.

    python -m experiments.paper_formulas runs/formulas

The library does not offer the paper's forms, so those come from `oracles.paper_formulas`.
"""

import argparse
from pathlib import Path

import numpy as np

import neus_jax as neus
from oracles.lattice import Lattice
from oracles.paper_formulas import (
    GROWING,
    LATTICE,
    committor_error,
    lattice_log,
    papers_committor,
    papers_rate,
)


def traced(run: Path, lattice: Lattice) -> neus.Results:
    """By the paper's estimator, with one bin for each site."""
    ranges = dict.fromkeys("xy", (-0.5, lattice.size - 0.5))
    return neus.analyze(run, bins=lattice.size, ranges=ranges, estimator="traceback", report=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    out, lattice = args.out / str(args.seed), Lattice(**LATTICE)
    rings = lattice_log(out / "rings", seed=args.seed)
    growing = lattice_log(out / "growing", seed=args.seed, ring=GROWING)
    uncapped = lattice_log(out / "uncapped", seed=args.seed, iterations=150, cap=200)

    exact, flux = lattice.exact, traced(uncapped.run, lattice).flux_ab
    print(f"flux: exact {exact.flux:.3g}, the paper's formula {papers_rate(uncapped):.3g}, ours {flux}")
    ours, grown = (traced(log.run, lattice).fields["x", "y"] for log in (rings, growing))
    committors = {
        "each piece its own z": papers_committor(rings, lattice.size),
        "traceback": ours["q_forward"],
        "closed traceback": ours["q_forward_closed"],
    }
    for name, q in committors.items():
        print(f"RMS error of q+, {name}: {committor_error(q, lattice):.3f}")
    for name, fields in (("growing lists", grown), ("rings", ours)):
        ratio = np.nansum(fields["reactive_ba"]) / exact.reactive_ba.sum()
        print(f"traced density B→A over exact, {name}: {ratio:.2f}")


if __name__ == "__main__":
    main()
