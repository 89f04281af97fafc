"""The Markov model on the basins, against transition path theory on the same chain by another solver."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse import csr_array

from neus_jax.analysis.network.model import Network
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.network.routes import main_routes
from neus_jax.analysis.network.times import path_times
from oracles.states import Jumps


def network_of(rates, density, pair=None):
    names = [f"s{i}" for i in range(len(rates))]
    return Network(names, (density[:, None] * rates)[..., None], density[:, None], pair)


def chain(fluxes, density):
    """States in a row, with the same flux both ways between neighbours."""
    return network_of(
        (np.diag(fluxes, 1) + np.diag(fluxes, -1)) / np.array(density)[:, None], np.array(density)
    )


@given(st.integers(4, 9), st.integers(0, 2**31))
def test_any_driven_network_has_the_exact_committors_flux_and_relaxation_times(count, seed):
    random, eye = np.random.default_rng(seed), np.eye(count, dtype=bool)
    linked = ((random.random((count, count)) < 0.4) | np.roll(eye, 1, axis=1)) & ~eye
    rates = linked * 10 ** random.uniform(-3, 0, linked.shape)
    jumps = Jumps(np.arange(count)[:, None], csr_array(rates), {f"s{i}": row for i, row in enumerate(eye)})
    pair = Pair(("s2", "s0"), ("s1",))
    network, exact = network_of(rates, jumps.density, pair), jumps.between(*pair)
    np.testing.assert_allclose(network.ahead[1, :, 0], exact.q_forward, atol=1e-9)
    np.testing.assert_allclose(network.behind[0, :, 0], exact.q_backward, atol=1e-9)
    np.testing.assert_allclose(network.pair_flux[:, 0], exact.estimates["flux_ab"], rtol=1e-8)
    assert network.pair_last[0, 0] == pytest.approx(exact.estimates["p_last_a"])
    decays = np.sort(-np.linalg.eigvals(rates - np.diag(rates.sum(axis=1))).real)[1:]
    np.testing.assert_allclose(network.processes[0][:, 0], 1 / decays, rtol=1e-6)
    routes = main_routes(network, 0)
    assert sum(flux[0] for _, flux in routes) == pytest.approx(exact.estimates["flux_ab"], rel=2e-3)
    assert all(linked[leg] for states, _ in routes for leg in pairwise(states))


def test_slow_barriers_beside_fast_ones_keep_their_digits():
    """Fluxes in a row add like conductances in series."""
    network = chain([1e-40, 0.1, 3e-40, 0.2], [0.4, 0.2, 0.2, 0.15, 0.05])
    assert network.pair == Pair(("s0",), ("s3",))  # the heavier of the two states at the far end
    assert network.pair_flux[0, 0] == pytest.approx(0.75e-40, rel=1e-12, abs=0)
    lumped = np.array([[-1, 1, 0], [1, -4, 3], [0, 3, -3]]) / np.array([[0.4], [0.4], [0.2]])
    np.testing.assert_allclose(network.processes[0][:, 0], 1e40 / np.sort(-np.linalg.eigvals(lumped))[1:])


def test_parallel_routes_share_the_flux_by_their_conductance():
    flux = np.zeros((4, 4))
    flux[0, 1], flux[1, 3], flux[0, 2], flux[2, 3] = 6, 3, 1, 1
    network = network_of(flux + flux.T, np.full(4, 0.25), Pair(("s0",), ("s3",)))
    shares = {states: each[0] / network.pair_flux[0, 0] for states, each in main_routes(network, 0)}
    assert shares == pytest.approx({(0, 1, 3): 0.8, (0, 2, 3): 0.2})


def test_a_path_through_two_states_takes_the_time_of_the_conditioned_chain():
    rates = np.array([[0, 1, 0, 0], [1, 0, 2, 0], [0, 2, 0, 1], [0, 0, 1, 0]]) * 1e-4
    network, ends = (
        network_of(rates, np.full(4, 0.25), Pair(("s0",), ("s3",))),
        np.add(np.argwhere(rates[:3, 1:]), (0, 1)),
    )
    weight = (network.flux * network.reactive[0])[*ends.T, 0]
    found = path_times(network, 0, ends, np.zeros(len(ends), int), weight, 1.0)
    inner = rates[1:3, 1:3] - np.diag(rates[1:3].sum(axis=1))
    q = np.linalg.solve(-inner, rates[1:3, 3])
    assert found.mean == pytest.approx(np.linalg.solve(-inner, q)[0] / q[0], rel=1e-3)
    assert (expm(inner * found.median) @ q)[0] / q[0] == pytest.approx(0.5, abs=0.005)
