"""Shots and fits warn when they contradict a committor, and not because of their own noise."""

from dataclasses import replace

import numpy as np
import pytest

from neus_jax.analysis.checks import check_warning, refresh_warnings
from neus_jax.analysis.shooting import Shooting
from neus_jax.regions.axis import Axis
from neus_jax.storage.files import read_json, write_json
from neus_jax.storage.info import RunInfo

INFO = RunInfo(tuple(map(Axis, "xyzw")), ("x",), 1.0, 5, "reduced", 1, weights="guided")


def shot(true, shots=20, seed=0, name="x"):
    """A test of states whose committor is `true`, and is predicted to be one half."""
    hits = np.random.default_rng(seed).binomial(shots, true)
    return Shooting(name, (0.4, 0.6), shots, np.arange(len(hits)), np.full(len(hits), 0.5), hits).content()


@pytest.mark.parametrize(("states", "shots"), [(1, 20), (5, 4), (30, 2), (20, 10)])
def test_noise_alone_seldom_warns_though_it_often_looks_like_a_large_error(states, shots):
    tests = [shot(np.full(states, 0.5), shots, seed) for seed in range(400)]
    assert sum(each["error"] > 0.1 for each in tests) > 20
    assert sum(check_warning(each, INFO) is not None for each in tests) <= 3


def test_an_error_that_is_certain_but_small_does_not_warn():
    assert check_warning(shot(np.full(100, 0.55), shots=2000), INFO) is None


@pytest.mark.parametrize(
    ("true", "name", "changes", "words"),
    [
        ([0.27, 0.73], "x", {}, "add it to [strata] in a new run"),
        ([0.27, 0.73], "x-y-z", {"weights": "equilibrium", "stratified": tuple("xyz")}, "add it to [strata]"),
        ([0.27, 0.73], "y", {}, "leaves out stratified CVs"),
        ([0.27, 0.73], "neural", {}, "Fit it again"),
        ([0.73, 0.73], "x", {}, "a bias of the map"),
    ],
)
def test_a_large_error_warns_with_a_remedy_for_its_cause(true, name, changes, words):
    assert words in check_warning(shot(np.tile(true, 50), name=name), replace(INFO, **changes))


def test_a_fit_warns_if_it_is_far_better_than_the_grid_and_names_the_new_input():
    fit = {"grid_error": 0.25, "held_out_error": 0.2, "importance": {"x": 0.2, "y": 0.05, "z": 0.0}}
    warning = check_warning(fit, INFO)
    assert "at least 0.15 RMS" in warning and "relies on y." in warning
    assert "[strata]" not in check_warning(fit, replace(INFO, weights="given"))
    assert check_warning(fit | {"held_out_error": 0.24}, INFO) is None


def test_a_later_test_of_the_same_committor_replaces_the_warning(tmp_path):
    write_json(tmp_path / "results.json", {"warnings": ["Another."]})
    for true, count in ((0.9, 2), (0.8, 2), (0.5, 1)):
        write_json(tmp_path / "shooting-x.json", shot(np.full(100, true)))
        refresh_warnings(INFO, tmp_path, tmp_path)
        warnings = read_json(tmp_path / "results.json")["warnings"]
        assert len(warnings) == count and warnings[0] == "Another."
