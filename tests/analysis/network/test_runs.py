"""Both methods on networks with exact answers, and what follows a run: the report, shots, a fit and a sweep's table."""

import json

import numpy as np
import pytest

import neus_jax as neus
from neus_jax.analysis.network.memory import untested_memory
from neus_jax.analysis.pipeline import analysis_of
from neus_jax.cli.main import main
from neus_jax.storage.log import SegmentLog
from oracles.states import FourBasins, ThreeWells, network_estimates

LATTICE = FourBasins()
SLOPE = ThreeWells((("A", -0.9, -0.84), ("I1", -1.04, -0.96), ("I2", -0.15, 0.15), ("B", 0.9, 1.1)))
"""A is a short-lived strip on the slope of the well I1."""
SETS = ["SW", "SE"], ["NW"]


def assert_exact(found, exact, least):
    """Each interval holds the exact value once it is twice as wide: about four standard errors."""
    given = {name: each for name, each in found.items() if each.low is not None and exact.get(name)}
    for name, each in given.items():
        assert abs(np.log(each.value / exact[name])) < np.log(each.high / each.low), name
    assert len(given) >= least


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    config = LATTICE.config() | {"stop": {"steps": 2.5e6}, "analysis": {"between": SETS}}
    neus.run(config, folder := tmp_path_factory.mktemp("lattice"), analyze=False)
    return folder


@pytest.fixture(scope="module")
def driven(run):
    return neus.analyze(run, report=False)


def test_guided_neus_gives_the_exact_states_and_rates_of_a_driven_lattice(driven):
    assert_exact(network_estimates(driven), LATTICE.exact.network, least=24)
    assert_exact(driven.estimates, LATTICE.exact.between(*SETS).estimates, least=6)
    assert driven.states["NE"].center == {"x": 12, "y": 12}


@pytest.mark.parametrize("name", ["q_forward", "q_backward", "reactive_ab", "current_ab"])
def test_the_fields_between_sets_of_states_are_exact(driven, name):
    """Within the states, the model's current is not the true one. The chance of each miss is 5%."""
    exact, fields = getattr(LATTICE.exact.between(*SETS), name), driven.fields["x", "y"]
    sites = (LATTICE.exact.density > 1e-4) & ~np.any(list(LATTICE.exact.basins.values()), axis=0)
    found, error = (fields[key].reshape(exact.shape)[sites] for key in (name, f"{name}_error"))
    assert np.mean(np.abs(found - exact[sites]) < 2.4 * error + 1e-3 * np.abs(exact).max()) > 0.8
    assert np.corrcoef(found.ravel(), exact[sites].ravel())[0, 1] > 0.9


def test_the_rate_matrix_is_written_with_the_names(run, driven):
    with np.load(run / "rate-matrix.npz") as stored:
        names, rates, transition = (stored[key] for key in ("states", "rate_matrix", "transition_matrix"))
        assert names.tolist() == list(driven.states) and rates[1, 3] == driven.rates["SE"]["NE"].value
        np.testing.assert_allclose(stored["population"] @ transition, stored["population"], rtol=1e-6)
        np.testing.assert_allclose(transition.sum(axis=1), 1)


def test_shots_and_a_fit_are_for_the_pair(run, tmp_path):
    """Half the shots near the barrier between the eastern wells reach NE, from where only some go on to NW."""
    exact = LATTICE.exact.between(*SETS).q_forward.reshape(LATTICE.size, -1)
    neus.fit(run, steps=400, out=tmp_path)
    committor = neus.load_committor(path := tmp_path / "committor.npz")
    assert (
        np.abs(
            committor(np.float32([[12, 5], [11, 9], [7, 12], [2, 7]])) - exact[[12, 11, 7, 2], [5, 9, 12, 7]]
        ).max()
        < 0.1
    )
    shooting = neus.shoot(run, committor=path, between=(0.1, 0.9), states=40, out=tmp_path)
    expected = exact[*SegmentLog(run).frames_at(shooting.frames)["cvs"].astype(int).T]
    assert abs(shooting.measured.mean() - expected.mean()) < 0.1  # five standard errors
    with pytest.raises(neus.InputError, match=r"is that from \{SW, SE\} to NW, and not from SW to NE"):
        neus.shoot(run, committor=path, pair=["SW", "NE"])


def test_the_commands_and_the_report_speak_of_the_named_states(run, tmp_path, capsys):
    assert main(["analyze", str(run), "--between", "SW,NE", "--grid", "x", "--out", str(tmp_path)]) == 0
    assert main(["status", str(run)]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    assert all(
        words in printed for words in ("There are 4 states. SE holds", "a is SW and b is NE", "from NW, ")
    )
    assert "The main route, SW → SE → NE, carries" in page and "routes between SW and NE" in page
    assert "A→B" not in page and "A and B" not in page and (tmp_path / "figures" / "network.svg").is_file()
    assert json.loads((tmp_path / "results.json").read_text())["between"] == [["SW"], ["NE"]]


def test_the_equilibrium_method_answers_for_a_and_b_through_other_states(tmp_path):
    config = SLOPE.config() | {"sampling": {"method": "equilibrium"}, "stop": {"steps": 2e7}}
    results = neus.run(config, tmp_path, report=False)
    exact, fields = SLOPE.exact.between(["A"], ["B"]), results.fields["x",]
    assert results.warnings == () and any("cannot test that" in note for note in results.notes)
    assert sum(note.startswith("The survey pushes") for note in results.notes) == 1
    assert_exact(network_estimates(results), SLOPE.exact.network, least=20)
    assert_exact(results.estimates, exact.estimates, least=6)

    (x,), (edges,), sites = fields.centers, fields.edges, SLOPE.exact.sites[:, 0]
    binned = {
        name: np.histogram(sites, edges, weights=each)[0]
        for name, each in (("all", SLOPE.exact.density), ("q", SLOPE.exact.density * exact.q_forward))
    }
    between = np.abs(x) < 0.8
    assert np.abs(fields["q_forward"] - binned["q"] / binned["all"])[between].max() < 0.08
    np.testing.assert_allclose(fields["current_ab"][between, 0], results.flux_ab.value, rtol=1e-4)
    assert np.nansum(fields["reactive_ab"]) == pytest.approx(
        results.flux_ab.value * results.path_time_ab.value, 0.02
    )

    network = analysis_of(log := SegmentLog(tmp_path)).network(log, None, None)
    legs = network.flux[..., 0].sum(axis=1)  # as if each took one unit of time
    for leg_time, friction, cause in ((legs, 0.5, "fly through it"), (100 * legs, np.inf, "stay in it only")):
        _, (finding,) = untested_memory(network, leg_time, friction)
        assert finding.warning.startswith("State I2 may not forget") and cause in finding.warning
