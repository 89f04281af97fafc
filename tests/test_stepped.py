"""The oracle of the gauntlet, against plain simulation, quadrature and Kramers's formula."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import pytest

from oracles import well
from oracles.gauntlet import disc, wells, x_in
from oracles.stepped import Model, solve

SIDES = {"a": x_in(-inf, -well.EDGE), "b": x_in(well.EDGE, inf)}
LOW_BARRIERS = {
    "a large Brownian step on a ring": Model(
        energy=lambda x: np.cos(2 * x) + 0.5 * np.sin(x + 1),
        period=2 * pi,
        a=x_in(3.0, -1.5),
        b=x_in(1.2, 1.7),
        timestep=0.1,
        steps_per_frame=3,
    ),
    "inertia on a ring": Model(
        energy=lambda x: 0.8 * np.cos(2 * x) + 0.4 * np.sin(x + 1),
        period=2 * pi,
        a=x_in(-2.0, -1.2),
        b=x_in(1.2, 1.9),
        integrator="langevin",
        friction=0.4,
        timestep=0.1,
        steps_per_frame=3,
    ),
    "discs in two dimensions": Model(
        energy=lambda x, y: 1.2 * wells(x) + 0.3 * x + 6 * (y - 0.3 * x) ** 2,
        a=disc(-1, -0.3, 0.4),
        b=disc(1, 0.3, 0.3),
        friction=2.0,
        timestep=0.02,
        steps_per_frame=4,
        reach=2.5,
    ),
    "a large Langevin step and a basin that a frame can skip": Model(
        energy=lambda x: wells(x) + 0.2 * x,
        a=x_in(-1.1, -0.8),
        b=x_in(0.7, inf),
        integrator="langevin",
        friction=1.0,
        kT=0.6,
        timestep=0.12,
        steps_per_frame=3,
    ),
}


def inside(model, basin, points):
    if "center" in basin:
        return np.hypot(*(points.T - list(basin["center"].values())).T) <= basin["radius"]
    low, high = basin["range"]["x"]
    if model.period:
        return (points[0] - low) % model.period <= (high - low) % model.period
    return (low <= points[0]) & (points[0] <= high)


def simulated(model, walkers=2000, frames=1200, burn_in=200):
    """The flux of each walker, and its share of frames that were last in A."""
    rng, step = np.random.default_rng(0), model.timestep
    x = np.zeros((len(model.names), walkers))
    p, memory = np.zeros_like(x), np.exp(-model.friction * step)
    last_a, crossings, time_a = np.zeros(walkers, bool), np.zeros(walkers), np.zeros(walkers)
    for frame in range(-burn_in, frames):
        for noise in rng.normal(0, np.sqrt(model.kT), (model.steps_per_frame, *x.shape)):
            if model.integrator == "brownian":
                x += step / model.friction * model.force(x) + np.sqrt(2 * step / model.friction) * noise
            else:
                p += step / 2 * model.force(x)
                x += step / 2 * p
                p = memory * p + np.sqrt(1 - memory**2) * noise
                x += step / 2 * p
                p += step / 2 * model.force(x)
        in_b = inside(model, model.b, x)
        crossings += (frame >= 0) * (last_a & in_b)
        last_a = inside(model, model.a, x) | (last_a & ~in_b)
        time_a += (frame >= 0) * last_a
    return {"flux_ab": crossings / (frames * step * model.steps_per_frame), "p_last_a": time_a / frames}


@pytest.mark.parametrize("name", LOW_BARRIERS)
def test_it_agrees_with_plain_simulation(name):
    exact = solve(LOW_BARRIERS[name])
    for key, values in simulated(LOW_BARRIERS[name]).items():
        error = values.std() / np.sqrt(len(values))
        assert error < 0.01 * exact[key]
        assert values.mean() == pytest.approx(exact[key], abs=3.5 * error)


@pytest.mark.parametrize("kT", [0.25, 0.04])
def test_a_small_step_gives_the_rates_of_quadrature_up_to_25_kT(kT):
    model = Model(energy=lambda x: well.energy([x]), kT=kT, timestep=5e-4, steps_per_frame=20, **SIDES)
    quadrature = well.solve(kT, frame=0.01).estimates
    for name, value in solve(model).items():
        assert value == pytest.approx(quadrature[name], rel=0.005)


def test_inertia_behind_a_high_barrier_gives_the_rate_of_kramers():
    """His formula is right to order kT over the barrier. The frequency is √200 in a well, and 10 on top."""
    model = Model(
        energy=lambda x: 25 * wells(x),
        integrator="langevin",
        friction=20.0,
        timestep=0.002,
        steps_per_frame=1,
        **SIDES,
    )
    kramers = (np.sqrt(10**2 + 100) - 10) / 10 * np.sqrt(200) / (2 * pi) * np.exp(-25)
    assert solve(model, refine=0.6)["rate_ab"] == pytest.approx(kramers, rel=1 / 25)


def test_a_grid_that_the_particle_would_leave_is_refused():
    with pytest.raises(ValueError, match="raise `reach`"):
        solve(replace(LOW_BARRIERS["discs in two dimensions"], reach=1.4))
