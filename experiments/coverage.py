"""How often the 95% intervals hold the true values, and how wide they are beside the scatter between seeds.

    python -m experiments.coverage driven-lattice OUT [--seeds 100]
    python -m experiments.coverage muller-brown OUT [--seeds 40]

Running again resumes. A run that gives no interval counts as a miss.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import neus_jax
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.config.builders import problem as build
from neus_jax.config.load import Config, load_config
from neus_jax.engine.devices import prepare_devices
from neus_jax.engine.jax_engine import JaxEngine
from neus_jax.sampling.loop import Hooks, Loop
from neus_jax.sampling.paper.iteration import PaperMethod
from neus_jax.storage.directory import writing
from neus_jax.storage.info import write_info
from neus_jax.storage.log import SegmentLog
from oracles.lattice import Lattice

SEEDS = {"driven-lattice": 100, "muller-brown": 40}
SHORT_RUNS: dict[str, dict[str, Any]] = {
    "driven-lattice": {"stop.steps": 1.5e6, "sampling.walkers": 8, "sampling.max_frames": 16},
    "muller-brown": {"stop.steps": 3e7},
}


class Coverage(NamedTuple):
    held: int
    width: float
    """The mean half-width over 1.96 × the scatter, both of logarithms."""
    scatter: float
    bias: float


def true_values(system: str) -> dict[str, float]:
    if system == "driven-lattice":
        exact = Lattice().exact
        names = ("rate_ab", "rate_ba", "p_last_a", "path_time_ab", "path_time_ba")
        return {"flux_ab": exact.flux, **{name: getattr(exact, name) for name in names}}
    # Finite elements: github.com/mar1akc/transition_path_theory_FEM_distmesh
    flux, last_a, reactive = 4.926e-3, 0.9746, 2.367e-4
    rates = {"rate_ab": flux / last_a, "rate_ba": flux / (1 - last_a)}
    return {"flux_ab": flux, **rates, "p_last_a": last_a, "path_time_ab": reactive / flux}


def coverage(estimates: list[neus_jax.Estimate], true: float, *, share: bool = False) -> Coverage:
    """A share is compared by its odds."""
    rows = np.array([(each.value, each.low, each.high, true) for each in estimates], float)
    value, low, high, exact = np.log(rows / (1 - rows) if share else rows).T
    scatter = np.nanstd(value, ddof=1)
    held = np.sum((low <= exact) & (exact <= high))
    return Coverage(
        int(held), np.nanmean(high - low) / 2 / (1.96 * scatter), scatter, np.nanmean(value - exact)
    )


def sampled_logs(config: Config, out: Path, seeds: int) -> Iterator[SegmentLog]:
    """What `neus_jax.run` logs for each seed, with one compiled kernel for all: these runs take two seconds each."""
    prepare_devices()
    problem, settings = build.build_problem(config), build.sampling_settings(config)
    method = PaperMethod(problem, settings, settings.replicas or 1, partial(JaxEngine, problem))
    for seed in range(1, seeds + 1):
        run = out / f"seed-{seed}"
        with writing(run):
            write_info(run, build.run_info(config, problem, settings.replicas or 1))
            Loop(method, settings, build.stop_rule(config), seed, run, Hooks()).finish()
        yield SegmentLog(run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SEEDS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--traced", type=int, default=20, help="seeds whose path times are analysed too")
    parser.add_argument("--replicas", type=int, default=1)
    parser.add_argument("--steps", type=float)
    args = parser.parse_args()

    overrides = SHORT_RUNS[args.system] | {"sampling.replicas": args.replicas, "sampling.keep_positions": 0}
    overrides |= {"stop.steps": args.steps} if args.steps else {}
    config = load_config(neus_jax.init(args.system, args.out / "config"), overrides)
    options = AnalysisOptions(grids=(config.strata.names[:1],), paths=0)
    runs = [
        analyze_log(log, options).estimates if number < args.traced else rate_estimates(weigh(log))
        for number, log in enumerate(sampled_logs(config, args.out, args.seeds or SEEDS[args.system]))
    ]
    print("| estimate | intervals that hold it | width ÷ needed | scatter | bias |\n|---|---|---|---|---|")
    for name, true in true_values(args.system).items():
        if estimates := [run[name] for run in runs if name in run]:
            found = coverage(estimates, true, share=name == "p_last_a")
            bias = f"{found.bias:+.1%} ± {found.scatter / np.sqrt(len(estimates)):.1%}"
            print(
                f"| `{name}` | {found.held} of {len(estimates)} | {found.width:.2f} | {found.scatter:.1%} | {bias} |"
            )


if __name__ == "__main__":
    main()
