"""How often the 95% intervals of a network's states and rates hold the exact values.

    python -m experiments.states lattice OUT [--seeds 50]
    python -m experiments.states four-wells OUT [--seeds 50] [--method guided]

The lattice is driven, so only guided NEUS runs on it. Running again resumes.
"""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

import neus_jax as neus
from experiments.seeded import parser_of, seeded_runs
from oracles.states import FourBasins, FourWells, network_estimates

SYSTEMS: dict[str, Any] = {"lattice": FourBasins(), "four-wells": FourWells()}
STEPS = {("lattice", "guided"): 1.5e6, ("four-wells", "guided"): 1e7, ("four-wells", "equilibrium"): 1.5e7}
PAIR = ["SW"], ["NE"]


def tabulate(runs: list[neus.Results], true_values: dict[str, float]) -> None:
    """A row for each kind of estimate. The bias and the scatter are those of the estimates that have an interval."""
    errors, held, asked = defaultdict(list), Counter[str](), Counter[str]()
    for run in runs:
        for name, each in (network_estimates(run) | run.estimates).items():
            if name not in true_values:
                continue
            table, *_, last = name.split(".") if "." in name else ("the pair", name)
            for kind in (last if table == "states" else table, "all"):
                asked[kind] += 1
                if each.low is not None:
                    errors[kind].append(np.log(each.value / true_values[name]))
                    held[kind] += each.low <= true_values[name] <= each.high
    print(
        "| estimates | have an interval | intervals that hold | median error | mean error |\n"
        + "|---" * 5
        + "|"
    )
    for kind in sorted(errors, key=lambda kind: kind == "all"):
        own = errors[kind]
        shares = f"{len(own)} of {asked[kind]} | {held[kind] / len(own):.1%}"
        print(f"| {kind} | {shares} | {np.median(np.abs(own)):.1%} | {np.mean(own):+.1%} |")
    print("warnings:", dict(Counter(warning.split(":")[0] for run in runs for warning in run.warnings)))


def main() -> None:
    parser = parser_of(__doc__, SYSTEMS)
    parser.add_argument("--method", choices=("guided", "equilibrium"))
    args = parser.parse_args()
    system, method = (
        SYSTEMS[args.study],
        args.method or ("guided" if args.study == "lattice" else "equilibrium"),
    )
    if (args.study, method) not in STEPS:
        parser.error("the lattice is driven, so the equilibrium method cannot run on it")

    overrides = {
        "sampling.method": method,
        "sampling.keep_positions": 0,
        "stop.steps": STEPS[args.study, method],
    }
    overrides |= {"analysis.between": PAIR, "analysis.grids": [["x"]], "analysis.paths": 0}
    exact = system.exact.network | system.exact.between(*PAIR).estimates
    tabulate(seeded_runs(system.config(), args, 50, overrides), exact)


if __name__ == "__main__":
    main()
