"""Shoot the dipeptide's committor on (φ, ψ), and a neural one on all its dihedrals.

    neus init alanine-dipeptide dipeptide
    neus run dipeptide/config.toml --out runs/dipeptide
    python experiments/committor.py runs/dipeptide

It fails unless the grid's states shoot to within 0.07 of one half, and the neural histogram is the narrower.
"""

import argparse
from pathlib import Path

import neus_jax as neus


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--out", type=Path, help="for the network and the figures; by default the run")
    parser.add_argument("--states", type=int, default=150)
    parser.add_argument("--shots", type=int, default=20)
    given = parser.parse_args()
    out = given.out or given.run

    shots = {"between": (0.4, 0.6), "states": given.states, "shots": given.shots, "out": out}
    grid = neus.shoot(given.run, grid=["phi", "psi"], **shots)
    print(grid.summary(), end="\n\n")
    print(neus.fit(given.run, inputs=["dihedrals"], out=out).summary(), end="\n\n")
    neural = neus.shoot(given.run, committor=out / "committor.npz", **shots)
    print(neural.summary())

    if abs(grid.measured.mean() - 0.5) > 0.07:
        raise SystemExit("The grid committor's states do not shoot to within 0.07 of one half.")
    if neural.width >= grid.width:
        raise SystemExit("The neural committor's histogram is not the narrower.")


if __name__ == "__main__":
    main()
