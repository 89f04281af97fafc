"""Three statements of the paper, and ours in their place, against the exact solution of a driven lattice.

    python -m experiments.paper_formulas runs/formulas

It reads the log directly, because the library does not offer the paper's forms.
"""

import argparse
from pathlib import Path

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.tally import CROSS_AB, FRAMES, WEIGHT
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.storage.log import NO_PARENT, SegmentLog
from oracles.lattice import Lattice
from tests.runs import lattice_problem, sampled

LATTICE = {"size": 15, "beta": 2.0}
RING, GROWING = 3, 1024
"""Capacities of the flux lists. No list fills the larger in a run of this length."""


def lattice_log(
    folder: Path, *, seed: int = 1, iterations: int = 300, ring: int = RING, cap: int = 6
) -> SegmentLog:
    problem = lattice_problem((6, 5), **LATTICE)
    settings = {"walkers": 3, "replicas": 8, "max_frames": cap, "ring": ring, "allotment": "even"}
    return SegmentLog(sampled(problem, folder, iterations=iterations, seed=seed, **settings))


def on_sites(size: int, **options: object) -> AnalysisOptions:
    return AnalysisOptions(bins=size, ranges=dict.fromkeys("xy", (-0.5, size - 0.5)), **options)


def papers_rate(log: SegmentLog) -> float:
    """`Σ z_j n_j / T_j ÷ Σ z_j`, which takes `z` for the share of time in a stratum."""
    weighting = weigh(log)
    sums = weighting.tally.sums[weighting.chosen[0]].sum(axis=0)
    z, seen = weighting.scale[0] * sums[WEIGHT], sums[WEIGHT] > 0
    return z[seen] @ (sums[CROSS_AB, seen] / sums[FRAMES, seen]) / z.sum() / log.info.frame_time


def papers_committor(log: SegmentLog, size: int) -> np.ndarray:
    """`q+` by traceback in which each piece of a path adds the weight of its own stratum."""
    weighting, frames = weigh(log), Frames(log.read(0, log.iterations), log.info)
    segments, basins = frames.segments, np.array([IN_A, IN_B])
    counted = (segments["iteration"] >= weighting.burn_in)[:, None]
    hit, endings = frames.ahead[frames.first, None], np.zeros((len(segments), 2))
    for iteration in reversed(range(log.iterations)):
        rows = np.arange(*log.segment_offsets[iteration : iteration + 2])
        rows = rows[segments["parent"][rows] != NO_PARENT]
        handed = np.where(hit[rows] == OUTSIDE, endings[rows], (hit[rows] == basins) & counted[rows])
        np.add.at(endings, segments["parent"][rows], handed)
    ahead, own = frames.ahead[:, None], weighting.scale[0, segments["stratum"]] * segments["weight"]
    through = np.where(ahead == OUTSIDE, endings[frames.segment], (ahead == basins) & counted[frames.segment])
    site = frames.cvs.astype(int) @ (size, 1)
    to_a, to_b = (np.bincount(site, own[frames.segment] * each, size * size) for each in through.T)
    with np.errstate(invalid="ignore"):
        return (to_b / (to_a + to_b)).reshape(size, size)


def committor_error(q: np.ndarray, lattice: Lattice) -> float:
    """The RMS error over the sites outside the basins, weighted by the reactive density."""
    exact = lattice.exact
    weight = (exact.reactive_ab + exact.reactive_ba) * np.isfinite(q)
    return float(np.sqrt(np.nansum(weight * (q - exact.q_forward) ** 2) / weight.sum()))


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
