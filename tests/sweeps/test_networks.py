"""A sweep's table for runs of more than two states."""

from types import SimpleNamespace

import pytest

from neus_jax.storage.files import write_json
from neus_jax.sweeps.table import compare, row_of
from neus_jax.sweeps.task import Ending


def rows_of(folder, *runs):
    """Each run comes as the state that it took for B, and its only rate."""
    for seed, (end, rate) in enumerate(runs):
        estimate = {"value": rate, "low": rate / 2, "high": rate * 2}
        results = {"steps": 1, "warnings": [], "flux_ab": estimate, "between": [["X"], [end]], "fluxes": {}}
        results |= {"states": {name: {} for name in "XYZ"}, "rates": {"X": {end: estimate}}}
        write_json(folder / "results.json", results)
        yield row_of(SimpleNamespace(run=folder, name="run", ending=lambda: Ending("finished")), {}, seed)


def test_settings_are_compared_on_a_direct_rate(tmp_path):
    sweep = compare(tmp_path, [({}, list(rows_of(tmp_path, ("Y", 1.0), ("Y", 3.0))))], "rates.X.Y", True)
    assert sweep.settings[0].value == pytest.approx(2) and "A and B stand for X and Y." in str(sweep)


def test_runs_that_chose_different_pairs_are_not_averaged(tmp_path):
    sweep = compare(tmp_path, [({}, list(rows_of(tmp_path, ("Y", 1.0), ("Z", 3.0))))], "flux_ab", True)
    assert sweep.settings[0].value is None and "different pairs for A and B (X,Y; X,Z)" in str(sweep)
    assert list(sweep.rows[0]) == list(sweep.rows[1]) and sweep.rows[0]["rates.X.Z"] is None
