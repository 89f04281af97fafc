import json
import os
import subprocess
import sys

import numpy as np
import pytest

import neus_jax
from tests.analysis import forests

FIELDS = {"probability", "free_energy", "q_forward", "q_backward", "reactive_ab", "reactive_ba", "paths"}
ESTIMATES = ("flux_ab", "flux_ba", "rate_ab", "rate_ba", "p_last_a", "path_time_ab", "path_time_ba")


@pytest.fixture
def run(tmp_path):
    return forests.random_forest(tmp_path / "run", 5, iterations=40).run


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_the_files_hold_what_the_interface_promises(run, tmp_path):
    out = tmp_path / "new" / "out"
    results = neus_jax.analyze(run, grids=[("y", "x")], bins={"y": 8}, out=out, report=False)
    stored, fields = strict(out / "results.json"), np.load(out / "fields-y-x.npz")
    assert not (run / "results.json").exists()
    assert (stored["format"], stored["time_unit"], stored["iterations"]) == (1, "reduced", 40)
    assert stored["steps"] == sum(len(s.points) - 1 for s in forests.read_segments(forests.SegmentLog(run)))
    assert all(set(stored[name]) == {"value", "low", "high"} for name in ESTIMATES)
    assert stored["flux_ab"]["value"] == results.flux_ab.value
    assert fields["edges_y"].tolist() == list(range(-180, 181, 45))
    assert fields["edges_x"].tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5, 4.5, 5.5]
    assert {fields[name].shape for name in FIELDS} == {(8, 6)}
    assert fields["current_ab"].shape == fields["current_ba_error"].shape == (8, 6, 2)
    paths = np.load(out / "paths.npz")
    np.testing.assert_array_equal(paths["cvs"][: paths["offsets"][1]], results.paths[0].cvs)


def test_what_cannot_be_estimated_is_null_with_a_reason(run):
    neus_jax.analyze(run, iterations=1, report=False)
    stored = strict(run / "results.json")
    assert stored["iterations"] == 1
    assert all(stored[name]["low"] is None and stored["missing"][name] for name in ESTIMATES)


def test_arguments_replace_the_runs_own_table(run):
    (run / "config.toml").write_text('[analysis]\nbins = 3\nlag = 1.0\nestimator = "traceback"\n')
    channels = {"all": {"cv": "x", "at": 2.5}}
    results = neus_jax.analyze(run, lag=2, burn_in=0.5, channels=channels, report=False)
    assert (results.options.lag, results.options.estimator, results.burn_in) == (2, "traceback", 20)
    assert results.fields["x",]["probability"].shape == (3,)
    assert results.channels["all"]["ab"].value == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"iterations": 41}, "41 is more than the 40"),
        ({"iterations": 0}, "iterations: 0"),
        ({"committor": "neural"}, "committor.npz"),
        ({"grids": [["z"]]}, "z"),
        ({"bins": 0}, "analysis.bins"),
        ({"bins": {"x": 2.5}}, "analysis.bins"),
        ({"paths": -1}, "analysis.paths"),
        ({"estimator": "best"}, "analysis.estimator"),
        ({"current": "best"}, "analysis.current"),
    ],
)
def test_bad_arguments_write_nothing(run, arguments, message):
    with pytest.raises(neus_jax.InputError, match=message):
        neus_jax.analyze(run, out=run / "out", **arguments)
    assert not (run / "out").exists()


def test_a_damaged_log_is_never_analysed(run):
    path = run / "log" / "frames.bin"
    path.write_bytes(b"\xff" + path.read_bytes()[1:])
    with pytest.raises(neus_jax.RunError, match="damaged in iteration 0"):
        neus_jax.analyze(run)
    assert not (run / "results.json").exists()


def test_weights_of_a_kind_that_a_later_release_wrote_are_not_guessed_at(run):
    (run / "run.json").write_text(json.dumps(strict(run / "run.json") | {"weights": "later"}))
    with pytest.raises(neus_jax.InputError, match="unknown kind 'later'; upgrade"):
        neus_jax.analyze(run)


def test_analysing_changes_no_jax_setting_and_no_environment_variable(run):
    script = """if True:
        import os, sys, jax, neus_jax
        before = dict(jax.config.values), dict(os.environ)
        neus_jax.analyze(sys.argv[1], report=False)
        for was, now in zip(before, (jax.config.values, os.environ)):
            assert was == dict(now), set(was.items()) ^ set(now.items())
    """
    # A run in this process may have set XLA_FLAGS already, which would hide a change.
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", script, run], check=True, env=environment)
