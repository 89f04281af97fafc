"""Guided runs against exact and independent values. Each check also bounds the error that it allows for."""

from dataclasses import replace

import numpy as np
import pytest

import neus_jax as neus
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import weigh, weigh_window
from neus_jax.storage.log import SegmentLog
from oracles.gauntlet import SETTINGS
from oracles.lattice import Lattice
from oracles.paper_formulas import LATTICE
from oracles.stepped import solve
from oracles.trap import TrappedLattice

SMALL = Lattice(**LATTICE)
RATES = ("flux_ab", "rate_ab", "rate_ba")
WIDEN = 2.0
"""Turns a 95% interval from eight groups into one of 99.8%."""


def sampled(config, folder, stop, **sampling):
    """The rates of a new run."""
    tables = {"seed": 1, "sampling": {"method": "guided", **sampling}, "stop": stop}
    neus.run(config, folder, overrides=tables, analyze=False)
    return rate_estimates(weigh(SegmentLog(folder)))


def agrees(estimate, exact, *, within):
    half_width = np.log(estimate.value / estimate.low)
    assert half_width < within
    return abs(np.log(estimate.value / exact)) < WIDEN * half_width


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("guided")


@pytest.fixture(scope="module")
def closed(folder):
    sampled(SMALL.config((1, 1)), folder, {"steps": 1e6})
    return neus.analyze(folder, report=False)


@pytest.fixture(scope="module")
def traced(closed, folder):
    return neus.analyze(folder, estimator="traceback", report=False)


@pytest.mark.parametrize("results", ["closed", "traced"])
def test_estimates_of_the_driven_lattice(request, results):
    results = request.getfixturevalue(results)
    for name, estimate in results.estimates.items():
        assert agrees(estimate, getattr(SMALL.exact, name, SMALL.exact.flux), within=0.25), name
    assert results.warnings == results.notes == ()


@pytest.mark.parametrize("results", ["closed", "traced"])
@pytest.mark.parametrize(
    "name",
    ["probability", "q_forward", "q_backward", "reactive_ab", "reactive_ba", "current_ab", "current_ba"],
)
def test_fields_of_the_driven_lattice(request, results, name):
    """Errors are strongly correlated between bins, so their ratio scatters like a single Student's t at worst."""
    fields, exact = (
        request.getfixturevalue(results).fields["x", "y"],
        getattr(SMALL.exact, name, SMALL.exact.density),
    )
    sampled, arrays = SMALL.exact.density > 1e-4, (exact, fields[name] - exact, fields[f"{name}_error"])
    size, deviation, error = (np.sqrt(np.mean(each[sampled] ** 2)) for each in arrays)
    assert error < (0.06 if name.startswith("q_") else 0.25) * size
    assert deviation < 3 * error


def test_the_connection_waits_for_weight_to_cross_both_ways_and_a_run_that_ends_soon_after_has_no_interval(
    closed, folder
):
    log = SegmentLog(folder)
    segments, frames, *_ = log.read(0, log.iterations)
    last, reached = segments["last_basin"], frames["label"][np.cumsum(segments["length"]) - 1]
    crossings = [segments[(last == origin) & (reached == 3 - origin)] for origin in (1, 2)]
    for left, crossed in zip(weigh(log).tally.departures, crossings, strict=True):
        before, by = (
            crossed["weight"][crossed["iteration"] < n].sum() / crossed["weight"].sum()
            for n in (left, left + 1)
        )
        assert before < 0.02 and by > 0.005
    tally = weigh(log).tally
    for stop in tally.tiles.edges[tally.tiles.edges > 1.5 * tally.connected][::4]:
        window = weigh_window(tally, tally.tiles.edges[1], stop, jackknife=False)
        assert window.unsettled(np.eye(2, dtype=bool)) == tally.connected * (stop < 3 * tally.connected)
    log.info = replace(log.info, format=3)
    assert weigh(log).tally.connected == max(each["iteration"][0] for each in crossings) > 0


def test_replicas_of_few_walkers_stop_at_a_relative_error(tmp_path):
    rates = sampled(SMALL.config((1, 1)), tmp_path, {"relative_error": 0.12}, walkers=2, replicas=8)
    for name in RATES:
        assert agrees(rates[name], getattr(SMALL.exact, name, SMALL.exact.flux), within=2.37 * 0.12), name


def test_a_trap_that_outlives_the_run_gets_its_weight(tmp_path):
    trapped = TrappedLattice(**LATTICE, depth=5.0)
    rates, exact = sampled(trapped.config((1, 1)), tmp_path, {"iterations": 250}, walkers=24), trapped.exact
    assert exact.path_time_ab > 2 * 250 * 10, "no walker runs more than 10 frames an iteration"
    for name in RATES:
        assert agrees(rates[name], getattr(exact, name, exact.flux), within=0.45), name
    assert agrees(neus.analyze(tmp_path, report=False).path_time_ab, exact.path_time_ab, within=1.0)


def test_a_third_of_the_dipeptide_example_finds_the_reference_rates(tmp_path):
    """The values are from a separate program (docs/accuracy.md). Over 16 seeds, a run so long is off by 0.24 RMS.

    Much shorter runs are still learning their guide, and warn.
    """
    rates = sampled(neus.init("alanine-dipeptide", tmp_path / "config"), tmp_path / "run", {"steps": 24e6})
    for name, reference in (("flux_ab", 1.80e-6), ("rate_ba", 2.20e-4)):
        assert abs(np.log(rates[name].value / reference)) < 3 * 0.24


def test_at_low_friction_the_guide_follows_the_energy(tmp_path):
    """A guide on the position alone gives intervals that span a factor of several here."""
    setting = SETTINGS["low-friction"]
    rates, exact = sampled(setting.config("guided", 1), tmp_path, {"steps": 6e6}), solve(setting)
    for name in RATES:
        assert agrees(rates[name], exact[name], within=0.5), name


def test_a_guide_on_eight_cvs_crosses_a_barrier_that_lies_along_one(tmp_path):
    """The seven other coordinates are independent of x0, so the flux is kT / (∫ e^(−U/kT) ∫ e^(U/kT)) in x0 alone."""
    (tmp_path / "model.py").write_text(
        "def energy(r):\n    return (r[0] ** 2 - 1) ** 2 + 4 * (r[1:] ** 2).sum()"
    )
    kt, x = 1 / 12, np.linspace(-2, 2, 40_001)
    density, between = np.exp(-((x**2 - 1) ** 2) / kt), np.abs(x) <= 0.8
    exact = kt / np.trapezoid(density, x) / np.trapezoid(1 / density[between], x[between])
    config = {
        "system": {"energy": f"{tmp_path}/model.py:energy"},
        "dynamics": {"integrator": "brownian", "kT": kt, "timestep": 0.004, "friction": 1, "frame": 0.02},
        "cvs": {f"x{i}": {"position": i} for i in range(8)},
        "basins": {
            "A": {"range": {"x0": [-np.inf, -0.8]}, "start": [-1.0] + [0.0] * 7},
            "B": {"range": {"x0": [0.8, np.inf]}, "start": [1.0] + [0.0] * 7},
        },
        "strata": {f"x{i}": {"range": [-1, 1], "count": 1 if i else 2} for i in range(8)},
    }
    assert agrees(sampled(config, tmp_path / "run", {"iterations": 500})["flux_ab"], exact, within=0.4)
