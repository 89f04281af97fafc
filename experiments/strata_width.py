"""How the width of the strata changes the flux, its error and its cost.

    python -m experiments.strata_width muller-brown runs/width-muller-brown
    python -m experiments.strata_width alanine-dipeptide runs/width-dipeptide

The number of strata follows from the width, so that neighbours always overlap by about half their spacing.
Running again does only what is missing. The figure is `figures/sweep.png` in `FOLDER/sweep`.
"""

import argparse
from functools import partial
from pathlib import Path

import neus_jax as neus
from oracles.dipeptide import stratified_example

# Widths, walker-steps, seeds, and the flux from an independent method: finite elements, and brute force.
SYSTEMS = {
    "muller-brown": ([0.3, 0.6, 1.2], 4e7, 4, 4.926e-3),
    "alanine-dipeptide": ([45, 60, 100], 1.4e8, 4, 1.8e-6),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--widths", type=float, nargs="+")
    parser.add_argument("--steps", type=float, help="walker-steps of each run")
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    widths, steps, seeds, reference = SYSTEMS[arguments.system]
    first_cv = "x" if arguments.system == "muller-brown" else "phi"
    example = partial(neus.init, arguments.system) if first_cv == "x" else stratified_example
    sweep = neus.sweep(
        example(arguments.folder),
        arguments.folder / "sweep",
        vary={"strata.*.width": arguments.widths or widths},
        seeds=arguments.seeds or seeds,
        overrides={
            "sampling.method": "paper",
            "strata.*.count": None,
            "stop.steps": arguments.steps or steps,
            "analysis.grids": [[first_cv]],
        },
    )
    print(sweep)
    for setting in sweep.settings:
        if setting.low is not None:
            verdict = "holds" if setting.low <= reference <= setting.high else "misses"
            print(
                f"{setting.label}: {setting.value / reference:.2f} × the reference, which its interval {verdict}"
            )
    sweep.raise_failures()


if __name__ == "__main__":
    main()
