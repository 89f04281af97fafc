"""What the studies of accuracy share: one run for each seed, and a table of the runs against known values."""

import argparse
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import neus_jax as neus
from oracles.coverage import coverage

DIPEPTIDE = {"flux_ab": 1.80e-6, "rate_ba": 2.20e-4, "p_last_a": 1 - 0.00824}
"""From a separate program with the same force field: see docs/accuracy.md."""


def parser_of(description: str | None, studies: Any) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="KEY=VALUE, with the value in TOML")
    return parser


def seeded_runs(
    config: Any,
    args: argparse.Namespace,
    seeds: int,
    overrides: dict[str, Any],
    of_seed: Callable[[int], dict[str, Any]] = lambda _: {},
) -> list[neus.Results]:
    runs, settings = [], (each.split("=", 1) for each in args.set)
    overrides = overrides | {key: tomllib.loads(f"value = {value}")["value"] for key, value in settings}
    for seed in range(args.first_seed, args.first_seed + (args.seeds or seeds)):
        own = overrides | of_seed(seed) | {"seed": seed}
        runs.append(run := neus.run(config, args.out / f"seed-{seed}", overrides=own, report=False))
        print(
            f"seed {seed}: flux {run.flux_ab}, rate_ba {run.rate_ba}", *run.warnings, *run.notes, flush=True
        )
    return runs


def compare(runs: list[neus.Results], true_values: dict[str, float]) -> None:
    print("| estimate | intervals that hold it | width ÷ needed | scatter | bias | mean ÷ true |")
    print("|---" * 6 + "|")
    for name, true in true_values.items():
        found = coverage([run.estimates[name] for run in runs], true, share=name == "p_last_a")
        bias = f"{found.bias:+.1%} ± {found.scatter / np.sqrt(len(runs)):.1%}"
        ratio = mean([(run.estimates[name].value or 0.0) / true for run in runs])
        print(
            f"| `{name}` | {found.held} of {len(runs)} | {found.width:.2f} | {found.scatter:.1%} | {bias} | {ratio} |"
        )
    print("warnings:", dict(Counter(warning.split(":")[0] for run in runs for warning in run.warnings)))


def mean(values: Any) -> str:
    return f"{np.mean(values):.4g} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2g}"
