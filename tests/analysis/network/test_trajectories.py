"""Networks from one long trajectory, in which everything can be counted."""

import numpy as np
import pytest

import neus_jax as neus
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.regions.axis import Axis
from neus_jax.report.answer import Answer
from tests.analysis.forests import trajectory_log

VISITS = 6000


def walk(persistence):
    """States 0, 1 and 2 in a row, at x = 0, 2 and 4. From the middle, a walker keeps its way with this chance."""
    random, states = np.random.default_rng(1), [0, 1]
    while len(states) < VISITS:
        states += [2 - states[-2] if random.random() < persistence else states[-2], 1]
    stays = zip(states, states[1:], random.geometric(0.3, VISITS), strict=False)
    return np.concatenate([[2 * state] * frames + [state + following] for state, following, frames in stays])[
        :-1
    ]


def analysed(folder, x, states=("A", "I", "B"), **options):
    log = trajectory_log(folder, x[:, None], np.where(x % 2, 0, 1 + x // 2), (Axis("x"),), states=states)
    return analyze_log(log, AnalysisOptions(**options))


def counted_flux(x):
    return np.sum(np.diff(x[x % 4 == 0]) > 0) / (len(x) - 1)


def test_a_state_that_forgets_passes_the_test_and_gives_the_counted_flux(tmp_path):
    results = analysed(tmp_path, x := walk(0.5))
    assert results.warnings == () and "changes the flux by a factor of" in results.notes[0]
    assert results.flux_ab.value == pytest.approx(counted_flux(x), rel=4 / np.sqrt(VISITS / 2))
    visits = x[x % 2 == 0]
    assert results.fluxes["A"]["I"].value == pytest.approx(
        np.sum(np.diff(visits)[visits[:-1] == 0] > 0) / (len(x) - 1)
    )
    assert results.rates["A"]["B"] == neus.Estimate(reason="no crossings from A to B")
    assert results.summary()["missing"]["rates.A.B"] == "no crossings from A to B"
    assert results.surfaces["x"].ratio["ab"]["increments"].value == pytest.approx(1, rel=0.02)
    assert {tuple(path.cvs[:, 0]) for path in results.paths} == {(0, 1, 2, 2, 3, 4), (4, 3, 2, 2, 1, 0)}


def test_a_state_that_walkers_fly_through_is_named_and_costs_only_the_pair_its_intervals(tmp_path):
    results = analysed(tmp_path, x := walk(0.8))
    (warning,) = results.warnings
    assert warning.startswith("State I does not forget its past")
    factor = float(warning.partition("by a factor of ")[2].split()[0])
    assert factor == pytest.approx(counted_flux(x) / results.flux_ab.value, rel=0.01)
    assert results.rate_ab.low is results.relaxation_times[0].low is None
    assert results.rates["I"]["B"].low and results.states["I"].population.low


def test_an_unreached_state_is_named_and_the_rest_stands(tmp_path):
    results = analysed(tmp_path, walk(0.5), states=("left", "middle", "right", "lost"))
    assert [each.split(".")[0] for each in results.warnings] == ["State lost is never reached"]
    assert results.between == Pair(("left",), ("right",)) and results.rate_ab.low
    assert all(each.value is None for each in results.states["lost"].estimates.values())
    populations = [results.states[name].population for name in ("left", "middle", "right")]
    assert all(each.low for each in populations) and sum(each.value for each in populations) == pytest.approx(
        1
    )


def test_two_states_have_the_rates_of_their_pair_whichever_way_it_is_named(tmp_path):
    x = walk(0.5).clip(0, 2)
    results = analysed(tmp_path / "plain", x, states=("up", "down"))
    turned = analysed(tmp_path / "turned", x, states=("up", "down"), between=Pair(("down",), ("up",)))
    assert results.rates["up"]["down"] == results.rate_ab == turned.rate_ba
    assert results.states["up"].population == results.p_last_a
    assert results.states["down"].lifetime.low == pytest.approx(1 / results.rate_ba.high)
    assert results.relaxation_times[0].value == pytest.approx(
        1 / (results.rate_ab.value + results.rate_ba.value)
    )
    np.testing.assert_allclose(turned.fields["x",]["q_forward"], 1 - results.fields["x",]["q_forward"])
    assert str(Answer(turned)).startswith("down lives for")


def test_an_import_takes_any_basins_unless_it_recycles(tmp_path, monkeypatch):
    monkeypatch.setattr("neus_jax.report.page.write_report", lambda *_: None)
    x = walk(0.5)
    config = {"basins": {name: {"range": {"x": [2 * i - 0.5, 2 * i + 0.5]}} for i, name in enumerate("PQR")}}
    results = neus.import_segments({"x": 1.0 * x}, config, tmp_path / "run")
    assert results.states["R"].population.value == pytest.approx(
        np.mean((x == 4) | (x == 3) & (np.roll(x, 1) == 4)), 1e-3
    )
    with pytest.raises(neus.InputError, match="just two basins, A at the source"):
        neus.import_segments(
            {"x": [[0.0, 1.0, 2.0]]}, config, tmp_path / "recycled", iterations=[0], recycled=[True]
        )
    for between, fault in (
        ("P,S", "'S' is not a state"),
        (["P", ["P", "Q"]], "on both sides"),
        (["P"], "not a pair"),
    ):
        with pytest.raises(neus.InputError, match=fault):
            neus.analyze(tmp_path / "run", between=between)
