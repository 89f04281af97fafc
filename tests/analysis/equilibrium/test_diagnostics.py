"""The bias acts on x alone, and y is a slow coordinate that it does not see."""

import jax.numpy as jnp
import numpy as np
import pytest

import neus_jax as neus
from oracles import well


def hidden(folder, energy, *, on="x", starts=((-1, -1), (1, 1)), steps=3e6, cvs="xy"):
    config = {
        "system": {"energy": lambda position: energy(*position)},
        "dynamics": {"integrator": "brownian", "kT": 1, "timestep": 2e-3, "friction": 1, "frame": 1e-2},
        "cvs": {name: {"position": "xy".index(name)} for name in cvs},
        "basins": {
            "A": {"range": {on: [-np.inf, -0.8]}, "start": starts[0]},
            "B": {"range": {on: [0.8, np.inf]}, "start": starts[1]},
        },
        "strata": {"x": {"range": [-1.2, 1.2], "count": 8}},
        "sampling": {"method": "equilibrium", "keep_positions": 0, "survey": False},
        "stop": {"steps": steps},
    }
    return neus.run(config, folder, report=False)


def warning(results, start):
    (found,) = [each for each in results.warnings if each.startswith(start)]
    return found


def test_walkers_that_never_cross_give_no_rate(tmp_path):
    results = hidden(tmp_path, lambda x, y: 25 * (y**2 - 1) ** 2 + 2 * x**2, on="y", steps=5e5)
    assert "missing from [strata]" in warning(results, "The biased walkers have not gone back and forth")
    assert all(estimate.value is None for estimate in results.estimates.values())
    assert np.isfinite(results.fields["x",]["free_energy"]).any()


def test_a_barrier_in_a_hidden_coordinate_makes_few_shots_reactive(tmp_path):
    results = hidden(tmp_path, lambda x, y: 4.5 * (y**2 - 1) ** 2 + (x - y) ** 2, on="y")
    assert "add it to [strata]" in warning(results, "Few shots are reactive")


@pytest.mark.parametrize(("cvs", "evidence"), [("x", "their reactive shots"), ("xy", "in y in")])
def test_walkers_on_two_sides_of_a_hidden_gate_disagree(tmp_path, cvs, evidence):
    results = hidden(
        tmp_path, lambda x, y: (5 + 2 * jnp.tanh(3 * y)) * (x**2 - 1) ** 2 + 20 * (y**2 - 1) ** 2, cvs=cvs
    )
    assert evidence in warning(results, "The biased walkers disagree")
    assert results.flux_ab.value > 0 and results.flux_ab.low is None


def test_a_hidden_coordinate_that_relaxes_during_the_run_parts_its_halves(tmp_path):
    def energy(x, y):  # y slides down a slope of 100 kT, and the barrier in x falls as it goes
        return (7 - 0.04 * y) * (x**2 - 1) ** 2 - 5 * y

    results = hidden(tmp_path, energy, starts=((-1, 0), (1, 0)), cvs="x", steps=1.3e6)
    assert warning(results, "The halves of the run disagree")
    assert results.rate_ab.low is None


def test_a_run_too_short_for_round_trips_has_no_interval(tmp_path):
    results = neus.run(well.config(0.125, 5e6), tmp_path, report=False)
    assert warning(results, "The biased walkers have hardly gone back and forth")
    assert results.flux_ab.reason == "the biased walkers made too few round trips"


def test_frames_so_long_that_paths_jump_the_slab_are_caught(tmp_path):
    results = neus.run(well.config(0.2, 2e7, timestep=0.004, frame=4.0), tmp_path, report=False)
    assert "shorter dynamics.frame" in warning(results, "Paths jump the slab")
    assert results.flux_ab.low is None


def test_a_walker_that_can_drift_away_has_no_steady_state(tmp_path):
    config = well.config(1, 4e6, timestep=0.005, frame=0.05) | {
        "system": {"energy": lambda x: 3 * jnp.exp(-4 * x[0] ** 2)}
    }
    results = neus.run(config, tmp_path, report=False)
    assert "[walls]" in warning(results, "There is no steady state")
    assert results.flux_ab.low is None
