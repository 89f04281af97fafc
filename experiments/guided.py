"""Guided NEUS against exact and independent values.

    python -m experiments.guided lattice OUT [--seeds 200] [--set KEY=VALUE]
    python -m experiments.guided trap OUT [--seeds 20]
    python -m experiments.guided muller-brown OUT [--seeds 8]
    python -m experiments.guided dipeptide OUT [--seeds 16] [--free-energy CSV]
    python -m experiments.guided amber OUT --input FOLDER [--seeds 8]
    python -m experiments.guided ridge OUT                # after `dipeptide`, in the same folder
    python -m experiments.guided strata OUT [--seeds 3]   # fine strata by both methods, and the paper's own

The CSV is a free energy in kT on the example's (φ, ψ) bins. FOLDER holds `config.gro` and `topol.top` of alanine
dipeptide in vacuum, from `gmx pdb2gmx -ff amber99sb-ildn`, and needs GROMACS's force-field folder. Running again
resumes. A run that gives no interval counts as a miss.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import neus_jax as neus
from experiments.seeded import DIPEPTIDE, compare, mean, parser_of, seeded_runs
from oracles import muller_brown
from oracles.lattice import Lattice
from oracles.ridge import shoot_bins
from oracles.trap import TrappedLattice

FIELDS = ("probability", "q_forward", "q_backward", "reactive_ab", "reactive_ba", "current_ab", "current_ba")
RIDGE_SEED, RIDGE_SHOTS, RIDGE_HEIGHT = 3, 100, 16.0
AMBER_RATE_BA = 2.2e-5
"""In 1/ps, by the equilibrium method."""
FINE = {
    "strata.*": {"count": 24},
    "sampling.walkers": 2,
    "sampling.max_frames": 15,
    "dynamics.frame": "20 fs",
}


def guided_runs(
    config: Any, args: argparse.Namespace, seeds: int, changes: dict[str, Any]
) -> list[neus.Results]:
    def positions(seed: int) -> dict[str, Any]:
        return {"sampling.keep_positions": "4 GB" if seed == RIDGE_SEED else 0}

    return seeded_runs(
        config, args, seeds, {"sampling.method": "guided", "analysis.paths": 0} | changes, positions
    )


def on_lattice(lattice: Lattice, args: argparse.Namespace, seeds: int, steps: float) -> None:
    bins = {"bins": lattice.size, "ranges": dict.fromkeys("xy", (-0.5, lattice.size - 0.5))}
    config, exact = lattice.config((8, 6)) | {"stop": {"steps": steps}, "analysis": bins}, lattice.exact
    runs = guided_runs(config, args, seeds, {})
    names = ("flux_ab", "rate_ab", "rate_ba", "p_last_a", "path_time_ab", "path_time_ba")
    compare(runs, {name: getattr(exact, name, exact.flux) for name in names})
    print(
        "| field | RMS error of a run | RMS of its error map | RMS error of the mean of all |\n|---|---|---|---|"
    )
    sites = exact.density > 1e-6
    for name in FIELDS:
        true = getattr(exact, name, exact.density)[sites]
        found, error = (
            np.array([run.fields["x", "y"][key][sites] for run in runs]) for key in (name, f"{name}_error")
        )
        sizes = (
            np.sqrt(np.nanmean(each**2)) for each in (found - true, error, np.nanmean(found, axis=0) - true)
        )
        print(f"| `{name}` |", " | ".join(f"{size / np.sqrt(np.mean(true**2)):.2%}" for size in sizes), "|")


def muller_brown_model(args: argparse.Namespace) -> None:
    """The example's x and y, tested every five steps, since a walker climbs several kT in the example's frame."""
    changes = {"dynamics.kT": 5.0, "dynamics.frame": 1e-4, "stop.steps": 1.5e7}
    exact = muller_brown.solve(5.0)
    runs = guided_runs(neus.init("muller-brown", args.out / "config"), args, 8, changes)
    compare(runs, {"flux_ab": exact.flux, "rate_ba": exact.flux / (1 - exact.p_last_a)})


def dipeptide(args: argparse.Namespace) -> None:
    runs = guided_runs(neus.init("alanine-dipeptide", args.out / "config"), args, 16, {})
    compare(runs, DIPEPTIDE)
    for way in ("ab", "ba"):
        print(f"path_time_{way}:", mean([run.estimates[f"path_time_{way}"].value for run in runs]))
        print(f"share of {way} through φ = 0:", mean([run.channels["phi-0"][way].value for run in runs]))
        print(f"ancestors of {way}:", sorted(round(run.ancestry[way].ancestors) for run in runs))
    if args.free_energy:
        true = np.loadtxt(args.free_energy, delimiter=",")
        found = np.array([-np.log(run.fields["phi", "psi"]["probability"]) for run in runs])
        errors = (found - true - np.log(np.exp(-true).sum()))[:, true < 14]
        print(f"{errors.shape[1]} bins below 14 kT; median error {np.nanmedian(np.abs(errors)):.2f} kT")
        print("% that are off by 2 kT:", mean(100 * (np.abs(errors) > 2).mean(axis=1)))
        print("% that have no value:", mean(100 * np.isnan(errors).mean(axis=1)))


def amber(args: argparse.Namespace) -> None:
    """The dipeptide in a force field with a higher and steeper barrier, for 280 ns from a single structure."""
    if args.input is None:
        raise SystemExit("this study needs --input FOLDER")
    files = {"structure": "config.gro", "topology": "topol.top"}
    config = {
        "system": {key: str(args.input.resolve() / name) for key, name in files.items()}
        | {"constraints": "h-bonds"},
        "dynamics": {
            "integrator": "langevin",
            "temperature": "300 K",
            "timestep": "2 fs",
            "friction": "10 / ps",
        },
        "cvs": {"phi": {"dihedral": [4, 6, 8, 14]}, "psi": {"dihedral": [6, 8, 14, 16]}},
        "basins": {
            "A": {"center": {"phi": -83, "psi": 75}, "radius": 20},
            "B": {"center": {"phi": 70, "psi": -70}, "radius": 20},
        },
        "strata": {"phi": "auto", "psi": "auto"},
        "stop": {"steps": 140_000_000},
    }
    runs = guided_runs(config, args, 8, {})
    compare(runs, {"rate_ba": AMBER_RATE_BA})
    logs = np.log([run.flux_ab.value or np.nan for run in runs])
    print(f"flux_ab: geometric mean {np.exp(logs.mean()):.3g}, scatter {logs.std(ddof=1):.1%}")


def ridge(args: argparse.Namespace) -> None:
    """Shoots from the states of one seed, and judges both committors of every seed by them."""
    source = args.out / f"seed-{RIDGE_SEED}"
    own = neus.analyze(source, report=False).fields["phi", "psi"]
    chosen = (np.abs(own["q_forward"] - 0.5) < 0.3) & (own["free_energy"] < RIDGE_HEIGHT)
    shot = shoot_bins(source, own, chosen, RIDGE_SHOTS)
    noise = np.nanmean(shot * (1 - shot)) / (RIDGE_SHOTS - 1)
    print(f"{chosen.sum()} bins with q+ from 0.2 to 0.8 below {RIDGE_HEIGHT:g} kT, {RIDGE_SHOTS} shots each")
    for name in ("q_forward_closed", "q_forward_traceback"):
        found = np.array([np.load(file)[name][chosen] for file in args.out.glob("seed-*/fields-phi-psi.npz")])
        errors = np.sqrt(np.maximum(np.nanmean((found - shot) ** 2, axis=1) - noise, 0))
        print(f"{name}: RMS error without the shots' noise {mean(errors)}")


def strata(args: argparse.Namespace) -> None:
    for name, example, changes in (
        ("fine-paper", "alanine-dipeptide", FINE | {"sampling.method": "paper"}),
        ("coarse-paper", "alanine-dipeptide-paper", {"sampling.method": "paper"}),
        ("fine-guided", "alanine-dipeptide", FINE),
    ):
        print(name)
        own = argparse.Namespace(**vars(args) | {"out": args.out / name})
        compare(guided_runs(neus.init(example, own.out / "config"), own, 3, changes), DIPEPTIDE)


def main() -> None:
    studies = {
        "lattice": lambda args: on_lattice(Lattice(), args, 200, 1.5e6),
        "trap": lambda args: on_lattice(TrappedLattice(), args, 20, 1.5e6),
        "muller-brown": muller_brown_model,
        "dipeptide": dipeptide,
        "amber": amber,
        "ridge": ridge,
        "strata": strata,
    }
    parser = parser_of(__doc__, studies)
    parser.add_argument("--free-energy", type=Path)
    parser.add_argument("--input", type=Path)
    args = parser.parse_args()
    studies[args.study](args)


if __name__ == "__main__":
    main()
