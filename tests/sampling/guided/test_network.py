import jax
import numpy as np
import pytest

from neus_jax.dynamics.compiler import compiler_options
from neus_jax.sampling.guided.network import BATCH, Network

COUNT = 500 * BATCH


@pytest.fixture(scope="module")
def fit():
    """Lognormal outcomes in three basins. The features have any units; one is constant, and one is idle."""
    random = np.random.default_rng(0)
    basin, (x, v, idle) = random.integers(3, size=COUNT), random.normal(size=(3, COUNT))
    mean = np.choose(basin, [3 * x + v - 8, -2 * x - 20, np.abs(v) - 4])
    features = np.float32([1e4 * x + 1e5, 1e-4 * v, np.full(COUNT, 0.1), idle])
    outcome = np.float32(mean + 0.8 * random.normal(size=COUNT))
    return Network.untrained(4, 3).fitted(basin, features, np.arange(COUNT), outcome), basin, features, mean


def test_a_fit_finds_the_logarithm_of_the_mean_and_not_the_mean_logarithm(fit):
    network, basin, features, mean = fit
    error = network(basin, features) - (mean + 0.8**2 / 2)
    assert abs(error.mean()) < 0.08 and error.std() < 0.15


def test_the_compiled_network_is_the_fitted_one_to_the_same_bits_at_any_width(fit):
    network, basin, features, _ = fit
    compiled = jax.jit(Network.__call__, compiler_options=compiler_options())
    narrow, wide = (compiled(network, basin[:n], features[:, :n]) for n in (8, 107))
    np.testing.assert_allclose(wide, network(basin[:107], features[:, :107]), atol=1e-4)
    assert (narrow == wide[:8]).all()
