import numpy as np
import pytest

from neus_jax.analysis.equilibrium.samples import burn_in_iterations


@pytest.mark.parametrize(
    ("crossings", "frozen", "asked", "first"),
    [
        (1 / 16, 40, None, 64),  # slow walkers need 24 iterations for 1.5 crossings
        (1.0, 40, None, 50),  # a quarter of the learning, however fast they cross
        (0.0, 40, None, 80),  # a third of the rest, however slowly
        (1.0, 160, None, 80),  # still learning
        (1.0, 40, 0.1, 40),
        (1.0, 40, 0.5, 80),
    ],
)
def test_the_burn_in_lasts_until_the_walkers_have_settled_under_a_fixed_bias(crossings, frozen, asked, first):
    assert burn_in_iterations(np.full(160, crossings), frozen, asked) == first
