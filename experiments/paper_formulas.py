"""Three statements of the paper, and ours in their place, against the exact solution of a driven lattice.

    python -m experiments.paper_formulas runs/formulas

It reads the log directly, because the library does not offer the paper's forms.
"""

import argparse
from pathlib import Path

import numpy as np

from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.storage.log import SegmentLog
from oracles.lattice import Lattice
from oracles.paper_formulas import (
    GROWING,
    LATTICE,
    committor_error,
    lattice_log,
    on_sites,
    papers_committor,
    papers_rate,
)


def compare(rings: SegmentLog, growing: SegmentLog, uncapped: SegmentLog) -> None:
    lattice, options = Lattice(**LATTICE), on_sites(LATTICE["size"], estimator="traceback")
    exact, flux = lattice.exact, rate_estimates(weigh(uncapped))["flux_ab"]
    print(f"flux: exact {exact.flux:.3g}, the paper's formula {papers_rate(uncapped):.3g}, ours {flux}")
    ours, grown = (analyze_log(log, options).fields["x", "y"] for log in (rings, growing))
    committors = {
        "each piece its own z": papers_committor(rings, lattice.size),
        "traceback": ours["q_forward"],
        "closed traceback": ours["q_forward_closed"],
    }
    for name, q in committors.items():
        print(f"RMS error of q+, {name}: {committor_error(q, lattice):.3f}")
    for name, fields in (("growing lists", grown), ("rings", ours)):
        print(
            f"traced density B→A over exact, {name}: {np.nansum(fields['reactive_ba']) / exact.reactive_ba.sum():.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    out, seed = arguments.out / str(arguments.seed), arguments.seed
    compare(
        lattice_log(out / "rings", seed=seed),
        lattice_log(out / "growing", seed=seed, ring=GROWING),
        lattice_log(out / "uncapped", seed=seed, iterations=150, cap=200),
    )
