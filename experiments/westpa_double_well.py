"""Run WESTPA on a double well, import its file, and compare the committor and the flux with the exact ones.

    python -m experiments.westpa_double_well runs/westpa

It needs the `benchmark` extra. Brownian walkers on V = (x² − 1)² start at −1 and are recycled beyond 0.8.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

import neus_jax as neus
from oracles.westpa_driver import Ensemble, brownian_dynamics, run_westpa

KT, TIMESTEP, STEPS_PER_FRAME, FRAMES = 0.125, 0.001, 5, 10
EDGE = 0.8
BIN_EDGES = np.linspace(-EDGE, EDGE, 17)
CONFIG = {
    "import": {"iteration": TIMESTEP * STEPS_PER_FRAME * FRAMES},
    "cvs": {"x": {"pcoord": 0}},
    "basins": {"A": {"range": {"x": [-np.inf, -EDGE]}}, "B": {"range": {"x": [EDGE, np.inf]}}},
    "analysis": {"bins": 40, "ranges": {"x": [-EDGE, EDGE]}, "burn_in": 100},
}


def energy(x: np.ndarray) -> np.ndarray:
    return (x**2 - 1) ** 2


def assign(positions: np.ndarray) -> np.ndarray:
    return np.digitize(positions[:, 0], BIN_EDGES)


def exact_committor(at: np.ndarray) -> np.ndarray:
    x = np.linspace(-EDGE, EDGE, 4001)
    resistance = cumulative_trapezoid(np.exp(energy(x) / KT), x, initial=0)
    return np.interp(at, x, resistance / resistance[-1])


def exact_flux() -> float:
    """One over the mean first-passage time from −1."""
    x = np.linspace(-2, EDGE, 7001)
    behind = cumulative_trapezoid(np.exp(-energy(x) / KT), x, initial=0)
    return KT / np.trapezoid((np.exp(energy(x) / KT) * behind)[x >= -1], x[x >= -1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--iterations", type=int, default=600)
    given = parser.parse_args()

    west_h5 = given.out / "west.h5"
    if not west_h5.exists():
        given.out.mkdir(parents=True, exist_ok=True)
        dynamics = brownian_dynamics(energy, kT=KT, timestep=TIMESTEP, steps_per_frame=STEPS_PER_FRAME)
        ensemble = Ensemble(dynamics, FRAMES, (-1.0,), (1.0,), assign, len(BIN_EDGES) + 1, walkers=8)
        run_westpa(ensemble, west_h5, seed=1, iterations=given.iterations)
    results = neus.import_westpa(west_h5, CONFIG, given.out / "run")

    fields = results.fields["x",]
    exact = exact_committor(fields.centers[0])
    print(f"flux {results.flux_ab}; exact {exact_flux():.3g}")
    for estimator in ("closed", "traceback"):
        missed = fields[f"q_forward_{estimator}"] - exact
        error = np.sqrt(np.mean(fields[f"q_forward_{estimator}_error"] ** 2))
        print(
            f"q+, {estimator}: RMS error {np.sqrt(np.mean(missed**2)):.4f}, largest {np.abs(missed).max():.4f}; "
            f"RMS of its stated standard error {error:.4f}"
        )
    print(*results.warnings, sep="\n")


if __name__ == "__main__":
    main()
