import jax
import numpy as np
import pytest

from neus_jax.dynamics.markov import markov
from neus_jax.errors import InputError
from tests.dynamics.batches import assert_mean, frames


def test_an_integer_chain_gets_a_fresh_ordinary_key_at_every_step():
    dynamics = markov(
        lambda key, count: count + jax.random.poisson(key, 0.5, (1,)), steps_per_frame=8, timestep=0.25
    )
    counts = frames(dynamics, np.int32([0]), 4000, 1)["position"]
    assert counts.dtype == np.int32 and dynamics.frame_time == 2
    assert_mean(counts, 4)
    assert_mean((counts - 4) ** 2, 4)


@pytest.mark.parametrize("step", [lambda key, x: x + 0.5, lambda key, x: x[:1]])
def test_a_step_that_would_be_rounded_or_changes_shape_is_refused(step):
    with pytest.raises(InputError, match=r"int32\[2\]"):
        frames(markov(step), np.int32([0, 0]), 2, 1)
