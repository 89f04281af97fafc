"""Runs that leave their states, or a slow coordinate, to the survey."""

import json
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.analysis.pipeline import analysis_of
from neus_jax.storage.log import SegmentLog
from oracles.stepped import Model, solve
from tests import peroxide
from tests.runs import log_bytes

BROWNIAN = {"integrator": "brownian", "kT": 1, "timestep": 1e-3, "friction": 1, "frame": 0.01}
MODEL = """
def energy(position):
    x, y, z, w = position
    return 8 * ((x**2 - 1) ** 2 + (y**2 - 1) ** 2 + (z**2 - 1) ** 2) + 0.5 * x + y + 1.5 * z + 5 * w**2
"""


def near(estimate, exact):
    """Within 3.5 standard errors, which a 95% interval with Student's t has 2.13 of."""
    assert estimate.low is not None and estimate.high < 3 * estimate.low, str(estimate)
    return abs(np.log(estimate.value / exact)) < 3.5 / 2.13 * np.log(estimate.high / estimate.low) / 2


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    """Three independent double wells make eight states at the corners of a cube. The fourth coordinate is fast."""
    folder = tmp_path_factory.mktemp("cube")
    (folder / "model.py").write_text(MODEL)
    config = {
        "system": {"energy": f"{folder / 'model.py'}:energy", "start": [-1.0, -1, -1, 0]},
        "dynamics": BROWNIAN,
        "cvs": {name: {"position": index} for index, name in enumerate("xyzw")},
        "sampling": {"keep_positions": 0},
        "stop": {"steps": 1.2e7},
        "analysis": {"grids": [["x"]], "bins": 8, "paths": 0},
    }
    return config, folder / "run", neus.run(config, folder / "run", report=False)


def test_the_states_of_a_cube_are_found_with_their_exact_populations_and_rates(cube):
    edges = {"a": {"range": {"x": [-np.inf, -0.8]}}, "b": {"range": {"x": [0.8, np.inf]}}}

    def well(tilt):
        return Model(
            energy=lambda x: 8 * (x**2 - 1) ** 2 + tilt * x, timestep=1e-3, steps_per_frame=10, **edges
        )

    exact = [solve(well(tilt)) for tilt in (0.5, 1, 1.5)]
    results = cube[2]
    corners = {name: tuple(state.center[cv] > 0 for cv in "xyz") for name, state in results.states.items()}
    assert (
        len(set(corners.values())) == 8
        and results.info.stratified == ("x", "y", "z")
        and not results.warnings
    )
    for name, corner in corners.items():
        shares = [
            1 - each["p_last_a"] if high else each["p_last_a"]
            for each, high in zip(exact, corner, strict=True)
        ]
        assert near(results.states[name].population, np.prod(shares))
        for other in corners:
            if np.count_nonzero(differs := np.not_equal(corner, corners[other])) == 1:
                axis = differs.argmax()
                assert near(results.rates[name][other], exact[axis]["rate_ba" if corner[axis] else "rate_ab"])


def test_what_was_found_is_a_config_that_makes_the_same_run(cube, tmp_path):
    config, run, results = cube
    found = tomllib.loads((run / "found.toml").read_text())
    assert list(found["basins"]) == list(results.states) and list(found["strata"]) == ["x", "y", "z"]
    short = {"stop.iterations": 2, "sampling.survey": False}
    neus.run(run / "found.toml", tmp_path / "again", overrides=short, analyze=False)
    assert (run / "log/frames.bin").read_bytes().startswith((tmp_path / "again/log/frames.bin").read_bytes())
    before = log_bytes(run), (run / "survey.json").read_bytes()
    assert neus.run(config, run, analyze=False).iterations == results.iterations
    assert (log_bytes(run), (run / "survey.json").read_bytes()) == before


def test_a_molecule_needs_only_its_system(tmp_path):
    config = {
        key: table
        for key, table in peroxide.config(tmp_path).items()
        if key in ("system", "dynamics", "stop")
    }
    force_field = tmp_path / "peroxide.xml"
    force_field.write_text(force_field.read_text().replace('k1="4"', 'k1="12"'))
    assert "It fills in [cvs], [strata], [basins]" in neus.check(config).text
    neus.run(config, tmp_path / "run", analyze=False)
    again = neus.check(tmp_path / "run" / "found.toml")
    angles = [start["O1_O2"] for start in again.starts.values()]
    assert np.abs(angles) == pytest.approx([90, 90], abs=30) and angles[0] * angles[1] < 0
    assert "in basin A" in again.text and "in basin B" in again.text and not again.warnings


def side_channel(**changes):
    def energy(position):
        x, y = position
        return (x**2 - 1) ** 2 * (9 - 5 * jnp.exp(-((y - 1) ** 2) / 0.3)) + 10 * (y**2 - 1) ** 2 + y

    return {
        "system": {"energy": energy},
        "dynamics": BROWNIAN,
        "cvs": {"x": {"position": 0}, "y": {"position": 1}},
        "basins": {
            "A": {"range": {"x": [-np.inf, -0.8]}, "start": [-1.0, -1]},
            "B": {"range": {"x": [0.8, np.inf]}, "start": [1.0, -1]},
        },
        "strata": {"x": {"range": [-1.2, 1.2]}},
        "stop": {"steps": 8e5},
        "analysis": {"bins": 8, "paths": 0},
    } | changes


def test_a_driven_system_is_surveyed_by_splitting_and_keeps_its_default_grid(tmp_path):
    force = lambda position: -jax.grad(side_channel()["system"]["energy"])(position)  # noqa: E731
    results = neus.run(side_channel(system={"force": force}), tmp_path, report=False)
    wells = json.loads((tmp_path / "survey.json").read_text())["slow"]["y"]
    assert [well["bottom"] for well in wells] == pytest.approx([-1, 1], abs=0.15)
    assert results.info.stratified == ("x", "y") and list(results.fields) == [("x",)]


def test_a_trial_that_is_extended_is_surveyed_then_and_warns_of_the_slow_cv(tmp_path):
    trial = neus.run(side_channel(stop={"iterations": 8}), tmp_path, report=False)
    assert any("too short for a survey" in note for note in trial.notes)
    results = neus.run(side_channel(), tmp_path, report=False)
    assert results.info.stratified == ("x",)
    assert any(each.startswith("y is slow, and not stratified") for each in results.warnings)
    assert results.rate_ab.value > 0 and results.rate_ab.low is None
    # The rates alone would meet this goal, but the run must not stop on an error that its report withholds.
    reached = neus.run(side_channel(stop={"relative_error": 0.9, "iterations": 55}), tmp_path, analyze=False)
    assert reached.iterations == 55 and reached.relative_error is None
    alone = analysis_of(log := SegmentLog(tmp_path, 50)).precision(log, None, None)  # at the first look
    assert alone.error < 0.9 and alone.withheld is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cvs": None}, "a model needs its CVs"),
        ({"basins": None}, "system.start is missing"),
        ({"strata": None, "sampling.survey": False}, r"sampling.survey: is needed to find \[strata\]"),
        ({"basins.C": {"range": {"x": [-0.1, 0.1]}}, "sampling.method": "paper"}, "takes 2 basins"),
    ],
)
def test_what_cannot_be_found_is_refused(changes, message):
    with pytest.raises(neus.InputError, match=message):
        neus.check(side_channel(), overrides=changes)
