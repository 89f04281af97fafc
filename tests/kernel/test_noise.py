"""The kernel's normal numbers."""

import numpy as np
import pytest
from scipy import stats

from neus_jax.dynamics.noise import threefry
from neus_jax.kernel.noise import Noise
from neus_jax.kernel.values import UINT
from tests.kernel.programs import kernel_of

ATOMS, DRAWS, LANES = 3, 2, 2**19
KEYS = np.stack([np.zeros(LANES), np.arange(LANES)]).astype(np.uint32)
"""As alike as keys can be."""


@pytest.fixture(scope="module")
def normals():
    def write(code, key):
        noise = Noise(code, key, ATOMS)
        return [[drawn[atom] for atom in range(ATOMS)] for drawn in (noise.draw() for _ in range(DRAWS))]

    return kernel_of(write, 2, UINT)(KEYS).astype(float)


def test_they_are_box_muller_pairs_of_the_published_generator(normals):
    s = list(np.concatenate(threefry(KEYS[:, None], np.arange(2, dtype=np.uint32)[:, None], 0)))

    def xoshiro128_plus():
        result, t = s[0] + s[3], s[1] << 9
        s[2] = s[2] ^ s[0]
        s[3] = s[3] ^ s[1]
        s[1] = s[1] ^ s[2]
        s[0] = s[0] ^ s[3]
        s[2] = s[2] ^ t
        s[3] = s[3] << 11 | s[3] >> 21
        return result

    for pair in normals[:8].reshape(4, 2, -1):
        uniform, angle = ((xoshiro128_plus() >> 1) + 0.5) / 2**31, xoshiro128_plus() * (2 * np.pi / 2**32)
        expected = np.sqrt(-2 * np.log(uniform)) * np.array([np.sin(angle), np.cos(angle)])
        np.testing.assert_allclose(pair, expected, atol=1e-4)


def test_they_are_standard_normal_and_independent_between_coordinates_steps_and_walkers(normals):
    assert stats.kstest(normals[:, ::8].ravel(), "norm").pvalue > 1e-4
    assert abs(normals.var() - 1) < 4 * np.sqrt(2 / normals.size)
    for values in (normals, normals**2):
        with_next_walker = np.concatenate([values[:, 1:], values[:, :-1]])
        correlations = np.corrcoef(with_next_walker) - np.eye(len(with_next_walker))
        assert np.abs(correlations).max() < 5 / np.sqrt(LANES)
