"""A CV that keeps spreading is found, a confined one is not, and only what it bears on loses its interval."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import neus_jax
from neus_jax.analysis.extent import Extent
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.spreading import Moves, Visits, find_spreading
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE, Axis
from neus_jax.storage.log import SegmentLog
from tests.analysis import forests

SEEDS = st.integers(0, 2**32)
X = Axis("x")


def walks(seed, memory=1.0, frames=800, walkers=40):
    """[frames, walkers]: free with a `memory` of 1, and in a harmonic well with less."""
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(frames, walkers)), axis=0)


def found(x, *, axis=X, stratum=0, weight=1.0, gap=1.0, test="growth"):
    """What one test finds of walkers that were last in A and are outside it, with basins `gap` apart."""
    extent, edges = Extent((axis,)), np.array([[0.0], [gap]])
    extent.add(edges, np.array([IN_A, IN_B]))
    weight, *labels, stratum = (
        np.broadcast_to(each, x.shape).ravel() for each in (weight, OUTSIDE, IN_A, stratum)
    )
    visits = Visits(x.reshape(-1, 1), weight * (test == "growth"), *labels, stratum)
    ends = np.concatenate([x[1:], x[-1:]]).reshape(-1, 1)
    return find_spreading(
        visits, Moves(visits.cvs, ends, weight * (test == "outflow"), *labels), extent, edges[:, None]
    )


@given(SEEDS, st.sampled_from([1e-6, 1, 1e6]))
def test_free_diffusion_spreads_as_the_root_of_time_in_any_unit(seed, unit):
    (spreading,) = found(unit * walks(seed), gap=unit)
    # Over 40 walkers a standard deviation is known to 1/√80, or better.
    assert spreading.width == pytest.approx(unit * np.sqrt(800 / 2), rel=4 / 80**0.5)
    results = SimpleNamespace(states="AB", between=("A", "B"))
    assert set(spreading.affected(results)) == {"flux_ab", "flux_ba", "rate_ab", "p_last_a", "path_time_ab"}


@given(SEEDS, st.sampled_from([0, 0.9, 0.98]))
def test_a_well_that_fills_does_not_spread(seed, memory):
    assert found(walks(seed, memory)) == found(walks(seed, memory), test="outflow") == []


@given(SEEDS)
def test_free_walkers_flow_outward_even_if_their_width_does_not_grow(seed):
    """As when lineages die out and start again: the same early stretch of time, over and over."""
    x = walks(seed, frames=100, walkers=400)
    assert len(found(x, test="outflow")) == 1
    assert found(x.T.reshape(-1, 1)) == []


@given(SEEDS)
def test_nor_does_a_periodic_cv_a_late_jump_or_weight_on_its_way_between_the_basins(seed):
    assert found(walks(seed), axis=Axis("x", 1000.0)) == []
    assert found(walks(seed, 0.5) + 50 * (np.arange(800) > 500)[:, None]) == []
    assert found(np.abs(walks(seed)), gap=150) == []


@given(SEEDS)
def test_reaching_new_strata_is_not_spreading(seed):
    """The front moves one stratum in 20 frames, and the strata behind it stay filled."""
    random = np.random.default_rng(seed)
    x = random.random((800, 40)) * (1 + np.arange(800) // 20)[:, None]
    assert found(x, stratum=x.astype(int)) == []
    assert len(found(x)) == 1


@given(SEEDS)
def test_walkers_count_by_their_weight(seed):
    x = np.hstack([walks(seed), walks(seed + 1, 0.5)])
    assert found(x, weight=np.repeat([1e-9, 1], 40)) == []
    assert len(found(x, weight=np.repeat([1, 1e-9], 40))) == 1


def pair(wall):
    """A particle that is bound near 0, cannot pass below it, and is free from 1 up to `wall`."""

    def energy(x):
        return jnp.sum(
            50 * jnp.minimum(x, 0) ** 2 - 3 * jnp.exp(-8 * x**2) + 50 * jnp.maximum(x - wall, 0) ** 2
        )

    return {
        "seed": 1,
        "system": {"energy": energy},
        "dynamics": {"integrator": "brownian", "kT": 1, "timestep": 0.002, "friction": 1, "frame": 0.02},
        "cvs": {"d": {"position": 0}},
        "basins": {
            "A": {"range": {"d": [1, np.inf]}, "start": [1.1]},
            "B": {"range": {"d": [-np.inf, 0.1]}, "start": [0.0]},
        },
        "strata": {"d": {"range": [0, 1.1], "count": 4}},
        "sampling": {"method": "paper"},
        "stop": {"iterations": 150},
    }


def test_an_unbound_pair_keeps_the_interval_of_parting_and_loses_that_of_binding(tmp_path):
    free = neus_jax.run(pair(wall=1e9), tmp_path, report=False)
    assert "d keeps spreading" in free.warnings[0] and "[walls]" in free.warnings[0]
    without = {name for name, each in free.estimates.items() if each.low is None and each.value}
    assert without == {"flux_ab", "flux_ba", "rate_ab", "p_last_a"}
    assert free.summary()["missing"]["rate_ab"] == "d has no steady state"
    assert (
        free.convergence[-1].estimates["rate_ab"].low
        is free.surfaces["d"].current["ab"]["closed"].low
        is None
    )
    assert free.rate_ba.low is not None


def test_a_guided_run_of_the_unbound_pair_is_warned_of_too(tmp_path):
    changes = {"sampling.method": "guided", "stop.iterations": 50}
    free = neus_jax.run(pair(wall=1e9), tmp_path, overrides=changes, report=False)
    assert free.rate_ab.reason == "d has no steady state" and free.rate_ba.low is not None


def test_a_confined_run_that_is_still_waking_its_strata_is_not_warned_of(tmp_path):
    strata = {"d": {"range": [0, 20], "count": 40}}
    neus_jax.run(pair(wall=20) | {"strata": strata, "stop": {"iterations": 52}}, tmp_path, analyze=False)
    for iterations in (8, 16, 32, 52):
        assert not any("spreading" in each for each in analyze_log(SegmentLog(tmp_path, iterations)).warnings)


def test_imported_trajectories_that_drift_apart_are_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("neus_jax.api.imports.analyze", lambda run: neus_jax.analyze(run, report=False))
    basins = {"A": {"range": {"x": [4, np.inf]}}, "B": {"range": {"x": [0, 1]}}}
    results = neus_jax.import_segments({"x": np.abs(walks(0, frames=4000)).T}, {"basins": basins}, tmp_path)
    assert "x keeps spreading" in results.warnings[0] and "in the simulation" in results.warnings[0]
    assert results.rate_ab.low is None and results.rate_ba.low is not None


def test_a_drift_that_transitions_follow_spares_the_rates(tmp_path):
    """The state flips at random, wherever the centre of mass has got to."""
    state = np.cumsum(np.random.default_rng(0).random(20_000) < 0.05) % 2
    points = np.column_stack([state, np.arange(len(state))])
    results = analyze_log(forests.trajectory_log(tmp_path, points, state + 1, (X, Axis("center"))))
    (warning,) = results.warnings
    assert "center keeps spreading" in warning and "no interval" not in warning
    assert results.rate_ab.low is not None and results.rate_ba.low is not None


def test_finding_the_far_half_of_a_basin_late_is_not_spreading(tmp_path):
    """B lies on both sides of A, and ever more of the trips go to the left."""
    trips = np.where(np.random.default_rng(0).random(2000) < np.linspace(0, 0.5, 2000), -2, 1)
    x = np.column_stack([0 * trips, trips]).ravel()
    results = analyze_log(forests.trajectory_log(tmp_path, x[:, None], np.where(x == 0, IN_A, IN_B), (X,)))
    assert not any("spreading" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("bounded", "A wall would cut off real states"),
        ("walled", "walls.center"),
        ("forceless", "No wall can act"),
    ],
)
def test_a_new_wall_is_not_advised_where_it_is_no_remedy(tmp_path, kind, words):
    state = np.cumsum(np.random.default_rng(0).random(20_000) < 0.05) % 2
    points = np.column_stack([state, np.arange(len(state))])
    log = forests.trajectory_log(tmp_path, points, state + 1, (X, Axis("center")))
    (warning,) = analyze_log(log, AnalysisOptions(confinement={"center": kind})).warnings
    assert words in warning and "confine it" not in warning
