"""The quick part of `python -m experiments.gauntlet`: two side channels and an intermediate."""

import re

import pytest

import neus_jax
from oracles.gauntlet import JUDGED, SETTINGS, WORST_MISS, miss
from oracles.stepped import solve


def run(name, method, folder, **tables):
    return neus_jax.run(SETTINGS[name].config(method, seed=1) | tables, folder / "run", report=False)


def assert_near(found, truth):
    """One 95% interval in twenty misses, so it is widened to 3.5 standard errors."""
    assert found.low is not None and found.high is not None, str(found)
    assert found.high / found.low < 3, str(found)
    allowed = min(WORST_MISS, (found.high / found.low) ** ((3.5 / 1.96 - 1) / 2))
    assert miss(found.low, found.high, truth) < allowed, f"{found}, against {truth:.3g}"


@pytest.mark.parametrize(("name", "method"), [("side-channel", "guided"), ("intermediate", "equilibrium")])
def test_a_hard_setting_gets_narrow_intervals_near_the_truth(name, method, tmp_path):
    """At its length in the gauntlet, the side channel's intervals usually span nearly the factor 3 allowed here."""
    results, truth = run(name, method, tmp_path, stop={"steps": 1.2e7}), solve(SETTINGS[name])
    for key in JUDGED:
        assert_near(results.estimates[key], truth[key])


def test_a_far_side_channel_is_found_or_its_coordinate_is_named(tmp_path):
    results, truth = run("far-side-channel", "equilibrium", tmp_path), solve(SETTINGS["far-side-channel"])
    named = any(re.search(r"\by\b", warning) for warning in results.warnings)
    for key in JUDGED:
        if results.estimates[key].low is not None or not named:
            assert_near(results.estimates[key], truth[key])


def test_a_miss_is_the_factor_to_the_nearer_end():
    assert [miss(2, 4, truth) for truth in (1, 2, 3, 4, 6)] == [2, 1, 1, 1, 1.5]
