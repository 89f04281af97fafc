"""Both methods on many hard settings with exact answers: are the printed intervals right, and are enough printed?

    python -m experiments.gauntlet [OUT] [--seeds 5] [--first-seed 1] [--half HALF] [--only NAME ...] [--shard I/N]

The settings are in oracles/gauntlet.py. Running again resumes; use a new OUT after changing the package. The exit
status is 1 if a criterion fails. With `--shard 1/2` and `--shard 2/2` two processes share the runs, and each prints
all that have finished; run once more without `--shard` for the verdict.
"""

import argparse
import gc
import json
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import neus_jax as neus
from oracles.gauntlet import HALVES, JUDGED, METHODS, SETTINGS, WORST_MISS, Setting, miss
from oracles.stepped import solve

LEAST_HELD, LEAST_PRINTING = 0.93, 0.85
Row = dict[str, Any]


def kept(path: Path, compute: Callable[[], Row]) -> Row:
    """The content of a JSON file, which is computed first if the file is missing."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partly = path.with_suffix(f".{os.getpid()}")
        partly.write_text(json.dumps(compute(), indent=1))
        partly.replace(path)
    return json.loads(path.read_text())


def attempt(setting: Setting, method: str, seed: int, out: Path) -> Row:
    """One run, whose folder is deleted. A run that the package refuses or gives up prints no interval."""
    began = time.process_time()
    with tempfile.TemporaryDirectory(dir=out, prefix="running-") as folder:
        try:
            results = neus.run(setting.config(method, seed), Path(folder) / "run", report=False)
        except neus.StoppedEarly:
            raise
        except neus.NeusError as error:
            row = {"estimates": {}, "warnings": [f"{type(error).__name__}: {error}"], "steps": 0}
        else:
            estimates = {name: vars(results.estimates[name]) for name in JUDGED}
            row = {"estimates": estimates, "warnings": list(results.warnings), "steps": int(results.steps)}
    row["seconds"] = time.process_time() - began
    print(f"{setting.name}, {method}, seed {seed}: {row['seconds']:.1f} s", file=sys.stderr, flush=True)
    return row


def intervals(row: Row, truth: Row) -> np.ndarray:
    """The value, low end and high end of each interval that a run printed, over the truth."""
    found = [
        [each[key] / truth[name] for key in ("value", "low", "high")]
        for name, each in row["estimates"].items()
        if None not in (each["value"], each["low"], each["high"])
    ]
    return np.reshape(found, (-1, 3))


def misses(printed: list[np.ndarray]) -> np.ndarray:
    return np.array([miss(low, high, 1.0) for run in printed for _, low, high in run])


HEADER = f"{'setting':24}{'method':13}printing warned    held  worst  ratio  error    steps seconds"
LEGEND = (
    "printing, warned: runs. held: intervals. worst: the factor of the worst miss. ratio: the geometric mean of\n"
    "estimate over truth. error: the median standard error that the intervals claim. steps, seconds: means of a run."
)


def line(name: str, method: str, rows: list[Row], printed: list[np.ndarray]) -> str:
    factors, (value, low, high) = misses(printed), np.concatenate(printed).T
    printing, warned = sum(len(run) > 0 for run in printed), sum(bool(row["warnings"]) for row in rows)
    text = f"{name:24}{method:13}{f'{printing}/{len(rows)}':>8}{warned:7}"
    text += f"{f'{np.sum(factors == 1)}/{len(factors)}':>8}"
    if len(factors):
        with np.errstate(divide="ignore"):
            ratio, error = np.exp(np.log(value).mean()), np.median(np.log(high / low)) / (2 * 1.96)
        text += f"{factors.max():7.2f}{ratio:7.2f}{error:7.0%}"
    else:
        text += f"{'-':>7}" * 3
    steps, seconds = (np.mean([row[key] for row in rows]) for key in ("steps", "seconds"))
    return text + f"{steps:9.1e}{seconds:8.1f}"


def verdict(printed: list[np.ndarray]) -> bool:
    """Print the three criteria, and return whether all are met."""
    factors, printing = misses(printed), sum(len(run) > 0 for run in printed)
    held, worst = int(np.sum(factors == 1)), factors.max(initial=1.0)
    share_held, share_printing = held / max(len(factors), 1), printing / max(len(printed), 1)
    criteria = {
        f"intervals that hold the truth: {held} of {len(factors)}, {share_held:.1%} (at least {LEAST_HELD:.0%})": (
            share_held >= LEAST_HELD
        ),
        f"worst miss: a factor {worst:.2f} (below {WORST_MISS})": worst < WORST_MISS,
        f"runs that print an interval: {printing} of {len(printed)}, {share_printing:.1%} "
        f"(at least {LEAST_PRINTING:.0%})": share_printing >= LEAST_PRINTING,
    }
    for text, met in criteria.items():
        print("pass" if met else "FAIL", text)
    return all(criteria.values())


def shard(text: str) -> tuple[int, int]:
    index, count = map(int, text.split("/"))
    if not 1 <= index <= count:
        raise argparse.ArgumentTypeError(f"{text} is not I/N with I from 1 to N, as in 1/2")
    return index, count


def arguments() -> tuple[argparse.Namespace, list[Setting]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path, nargs="?", default=Path("runs/gauntlet"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--half", choices=HALVES)
    parser.add_argument("--only", nargs="+", choices=SETTINGS, metavar="NAME")
    parser.add_argument("--shard", type=shard, default=(1, 1), metavar="I/N")
    args = parser.parse_args()
    settings = HALVES[args.half] if args.half else SETTINGS.values()
    settings = [each for each in settings if each.name in (args.only or SETTINGS)]
    if not settings or args.seeds < 1:
        parser.error("no run is left: give at least one seed, and names that are in the chosen half")
    return args, settings


def main() -> int:
    args, settings = arguments()
    gc.set_threshold(
        50_000, 20, 100
    )  # tracing makes many objects, and a full collection walks all of JAX's caches
    logging.getLogger("neus_jax").setLevel(logging.ERROR)
    seeds, (index, count) = range(args.first_seed, args.first_seed + args.seeds), args.shard

    def path(setting: Setting, name: str) -> Path:
        return args.out / f"{setting.name}-{setting.digest}" / f"{name}.json"

    # All seeds of a setting and method stay in one process, which then compiles it once. Shards alternate in method.
    pairs = [(place, turn) for place in range(len(settings)) for turn in range(len(args.methods))]
    for place, turn in pairs:
        setting, method = settings[place], args.methods[turn]
        if (place + turn) % count == index - 1:
            for seed in seeds:
                kept(path(setting, f"{method}-{seed}"), partial(attempt, setting, method, seed, args.out))

    print(HEADER)
    everything, seconds = [], 0.0
    for place, turn in pairs:
        setting, method = settings[place], args.methods[turn]
        files = [path(setting, f"{method}-{seed}") for seed in seeds]
        if rows := [json.loads(file.read_text()) for file in files if file.exists()]:
            truth = kept(path(setting, "truth"), partial(solve, setting))
            printed = [intervals(row, truth) for row in rows]
            print(line(setting.name, method, rows, printed))
            everything += printed
            seconds += sum(row["seconds"] for row in rows)
    print(
        f"\n{LEGEND}\n\n{len(everything)} of {len(pairs) * len(seeds)} runs, in {seconds / 60:.1f} processor minutes"
    )
    return 0 if verdict(everything) else 1


if __name__ == "__main__":
    sys.exit(main())
