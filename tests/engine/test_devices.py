import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.engine.devices import Devices, _rounded_up


@given(st.integers(1, 4), st.integers(1, 30), st.integers(0, 1000), st.booleans())
def test_taking_from_spread_arrays_equals_indexing_the_whole(count, picks, seed, on_cpu):
    devices, rng = Devices(jax.devices()[:count]), np.random.default_rng(seed)
    devices.on_cpu = on_cpu
    arrays = [rng.random((12, 5, 2), np.float32), rng.integers(99, size=(12, 5), dtype=np.int8)]
    rows, columns = rng.integers(12, size=picks), rng.integers(5, size=picks)
    for taken, whole in zip(devices.take(devices.spread(arrays), rows, columns), arrays, strict=True):
        np.testing.assert_array_equal(taken, whole[rows, columns], strict=True)


@given(st.integers(0, 2**30))
def test_a_gpu_sends_at_most_a_quarter_more_than_is_asked_for(count):
    assert count <= _rounded_up(count) <= max(1.25 * count, count + 1024)
