"""One core's share of the Müller–Brown comparison. Each result is printed as a line of JSON.

Both samplers get the same compiled step, and place their own bins on plain x and y.
"""

import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import neus_jax
from oracles.muller_brown import RADIUS, A, B, Exact, solve

KT, TIMESTEP = 5.0, 2e-5
NEUS_FRAME, WESTPA_ITERATION = 5, 10
"""In steps."""
WESTPA_BINS, WESTPA_WALKERS = 12, 3
"""Adaptive bins along each of x and y, and the walkers in one."""
WESTPA_BOX = (-1.3, -0.2), (0.9, 1.8)
"""The bins stay within this. Unbounded, they follow walkers of weight 1e-100 up the walls, and grow too wide."""
WESTPA_BURN_IN = 0.25
"""The share of its iterations in which the flow builds up. It is paid once, however long the run."""


@cache
def exact() -> Exact:
    return solve(KT)


def outer_bin(positions: np.ndarray) -> np.ndarray:
    """0 in the box, 1 in B and 2 outside the box."""
    points = positions[:, :2]
    outside = ((points < WESTPA_BOX[0]) | (points > WESTPA_BOX[1])).any(axis=1)
    return np.where(np.linalg.norm(points - B, axis=1) < RADIUS, 1, 2 * outside)


def _dynamics(steps_per_frame: int) -> Any:
    from neus_jax.dynamics.integrators import brownian
    from neus_jax.systems.models import MODELS

    mechanics = MODELS["muller-brown"].mechanics()
    return brownian(mechanics, kT=KT, timestep=TIMESTEP, friction=1, steps_per_frame=steps_per_frame)


def neus(folder: Path, seed: int, steps: int) -> dict[str, float]:
    from neus_jax.analysis.weights.rates import rate_estimates
    from neus_jax.analysis.weights.weighting import weigh
    from neus_jax.storage.log import SegmentLog

    dynamics = {"integrator": "brownian", "kT": KT, "timestep": TIMESTEP, "friction": 1}
    config = {
        "seed": seed,
        "system": {"model": "muller-brown"},
        "dynamics": dynamics | {"frame": NEUS_FRAME * TIMESTEP},
        "cvs": {"x": {"position": 0}, "y": {"position": 1}},
        "basins": {
            name: {"center": {"x": x, "y": y}, "radius": RADIUS, "start": [x, y]}
            for name, (x, y) in (("A", A), ("B", B))
        },
        "strata": {"x": "auto", "y": "auto"},
        "sampling": {"replicas": 1, "keep_positions": 0},
        "stop": {"steps": steps},
    }

    progress, began = neus_jax.run(config, folder, analyze=False), time.perf_counter()
    flux = rate_estimates(weigh(SegmentLog(folder)))["flux_ab"].value or 0.0
    return {"flux": flux, "steps": progress.steps, "seconds": progress.seconds + time.perf_counter() - began}


def westpa(folder: Path, seed: int, iterations: int) -> dict[str, float]:
    from oracles.westpa_driver import Ensemble, run_westpa

    ensemble = Ensemble(_dynamics(WESTPA_ITERATION), 1, A, B, outer_bin, 3, WESTPA_WALKERS, WESTPA_BINS)
    trace = run_westpa(ensemble, folder / "west.h5", seed, iterations=iterations)
    seconds, segments, recycled = np.transpose(trace)
    rate = recycled[int(WESTPA_BURN_IN * iterations) :].mean() / (WESTPA_ITERATION * TIMESTEP)
    return {
        "flux": rate * exact().p_last_a,
        "steps": WESTPA_ITERATION * segments.sum(),
        "seconds": seconds.sum(),
    }


def brute_force(folder: Path, seed: int, frames: int) -> dict[str, float]:
    """Only the speed of the bare step, with no test for the basins."""
    import jax

    dynamics = _dynamics(1000)
    advance = jax.jit(dynamics.advance, compiler_options=compiler_options())
    keys = np.random.default_rng(seed).integers(2**32, size=(frames + 1, 2, 512), dtype=np.uint32)
    state = jax.block_until_ready(advance(keys[0], {"position": np.tile(np.float32(A)[:, None], 512)}))
    began = time.perf_counter()
    for key in keys[1:]:
        state = jax.block_until_ready(advance(key, state))
    return {"steps": frames * 1000 * 512, "seconds": time.perf_counter() - began}


def _results(method: str, length: int, seeds: list[int]) -> Iterator[dict[str, float]]:
    """Start-up is all that is not sampling: importing the sampler, setting up and compiling."""
    exact()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
            began = time.perf_counter()
            result = {"neus": neus, "westpa": westpa, "brute_force": brute_force}[method](
                Path(folder), seed, length
            )
            result["startup"] = time.perf_counter() - began - result["seconds"]
        yield result


if __name__ == "__main__":
    for result in _results(sys.argv[1], int(sys.argv[2]), [int(seed) for seed in sys.argv[3:]]):
        print(json.dumps(result))
