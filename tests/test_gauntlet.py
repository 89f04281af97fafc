"""The quick part of `python -m experiments.gauntlet`: settings that once gave a wrong interval, or none."""

import pytest

import neus_jax
from oracles.gauntlet import JUDGED, SETTINGS, WORST_MISS, miss
from oracles.stepped import solve

QUICK = [("side-channel", "guided"), ("low-friction", "guided"), ("intermediate", "equilibrium")]


@pytest.mark.parametrize(("name", "method"), QUICK)
def test_a_hard_setting_gets_narrow_intervals_near_the_truth(name, method, tmp_path):
    """One 95% interval in twenty misses, so each is widened to 3.5 standard errors."""
    setting = SETTINGS[name]
    results, truth = (
        neus_jax.run(setting.config(method, seed=1), tmp_path / "run", report=False),
        solve(setting),
    )
    for key in JUDGED:
        found = results.estimates[key]
        assert found.low is not None and found.high is not None, f"{key}: {found}"
        assert found.high / found.low < 3, f"{key}: {found}"
        allowed = min(WORST_MISS, (found.high / found.low) ** ((3.5 / 1.96 - 1) / 2))
        assert miss(found.low, found.high, truth[key]) < allowed, f"{key}: {found}, against {truth[key]:.3g}"


def test_a_miss_is_the_factor_to_the_nearer_end():
    assert [miss(2, 4, truth) for truth in (1, 2, 3, 4, 6)] == [2, 1, 1, 1, 1.5]
