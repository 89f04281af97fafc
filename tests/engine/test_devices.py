import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.engine.devices import Devices


@given(st.integers(1, 4), st.integers(1, 30), st.integers(0, 1000))
def test_taking_from_spread_arrays_equals_indexing_the_whole(count, picks, seed):
    devices, rng = Devices(jax.devices()[:count]), np.random.default_rng(seed)
    arrays = [rng.random((12, 5, 2), np.float32), rng.integers(99, size=(12, 5), dtype=np.int8)]
    rows, columns = rng.integers(12, size=picks), rng.integers(5, size=picks)
    for taken, whole in zip(devices.take(devices.spread(arrays), rows, columns), arrays, strict=True):
        np.testing.assert_array_equal(taken, whole[rows, columns], strict=True)
