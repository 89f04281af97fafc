"""A method or an engine needs its own module and one line to register, and the arrays take any number of basins."""

from dataclasses import replace

import numpy as np
import pytest

import neus_jax as neus
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.engine.engines import ENGINES
from neus_jax.regions.basins import Basins, Ellipse
from neus_jax.sampling.methods import METHODS
from neus_jax.storage.log import SegmentLog
from oracles import well
from oracles.lattice import Lattice
from tests.engine.toy_engine import Plain
from tests.runs import SMALL, log_bytes, sampled, small_problem
from tests.sampling.toy_method import BruteForce

KT, FRAME = 0.4, 0.02
CONFIG = well.config(KT, 6e6, timestep=0.002, frame=FRAME) | {"analysis": {"bins": 8, "paths": 0}}


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "brute", BruteForce())
    monkeypatch.setitem(ENGINES, "numpy", Plain())


@pytest.mark.parametrize(("method", "engine"), [("brute", "jax"), ("guided", "numpy")])
def test_a_toy_is_checked_runs_resumes_and_gives_the_exact_rates(registered, tmp_path, method, engine):
    chosen = {
        "sampling.method": method,
        "system.engine": engine,
        "sampling.walkers": 200 if method == "brute" else 5,
    }
    assert ("200 plain trajectories" in neus.check(CONFIG, overrides=chosen).text) == (method == "brute")
    neus.run(CONFIG, tmp_path / "parts", overrides=chosen | {"stop.steps": 1e5}, analyze=False)
    neus.run(CONFIG, tmp_path / "parts", overrides=chosen, analyze=False)
    results = neus.run(CONFIG, tmp_path / "whole", overrides=chosen, report=False)
    assert log_bytes(tmp_path / "parts") == log_bytes(tmp_path / "whole") and results.info.engine == engine
    for name in ("rate_ab", "rate_ba"):
        found, exact = results.estimates[name], well.solve(KT, FRAME).estimates[name]
        assert abs(np.log(found.value / exact)) < np.log(found.high / found.low) < 0.5  # four standard errors


def test_what_an_engine_declares_decides_which_methods_it_runs(registered):
    with pytest.raises(
        neus.InputError, match="needs the JAX or OpenMM engine for its bias, and NumPy runs this system"
    ):
        neus.check(CONFIG, overrides={"system.engine": "numpy"})


def test_guided_neus_and_the_weights_give_the_exact_fluxes_between_three_basins(tmp_path):
    two, lattice = small_problem(), Lattice(**SMALL)
    centers = np.vstack([two.starts, np.int32([6, 9])])  # the third lies in the shallow upper well
    discs = [[Ellipse({"x": float(x), "y": float(y)}, lattice.site_radius)] for x, y in centers]
    basins = Basins(two.cvs.axes, dict(zip("ABC", discs, strict=True)))
    problem = replace(two, basins=basins, starts=centers, start_values=np.float32(centers))
    run = sampled(problem, tmp_path, iterations=700, method="guided", walkers=4, keep_positions=0)
    between = ~np.eye(3, dtype=bool)
    found, *left_out = np.log(weigh(SegmentLog(run)).flux_matrix[between]).T
    error = np.std(left_out, axis=0) * np.sqrt(len(left_out) - 1)
    assert np.all(
        np.abs(found - np.log(lattice.flux_matrix(centers)[between])) < 4.8 * error
    )  # t at 0.999, 7 degrees
    assert error.max() < 0.15
