import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.sampling.paper.allotment import draw


@given(st.integers(0, 10_000))
def test_each_entry_is_drawn_its_due_number_of_times_to_within_one(seed):
    rng = np.random.default_rng(seed)
    destination, fill = rng.integers(5, size=20), rng.integers(1, 6, size=20)
    flux = rng.random(20) * 10.0 ** (-30 * destination)
    walkers = rng.integers(1, 60, size=5) * np.isin(np.arange(5), destination)
    slot, entry = draw(destination, flux, fill, walkers, rng)
    assert np.array_equal(destination[slot], np.repeat(np.arange(5), walkers))
    assert np.all(entry < fill[slot])
    due = (walkers / np.bincount(destination, flux, 5).clip(1e-300))[destination] * flux / fill
    drawn = np.zeros((20, 5))
    np.add.at(drawn, (slot, entry), 1)
    assert np.all(np.abs(drawn - due[:, None])[np.arange(5) < fill[:, None]] < 1)


def test_a_light_source_is_drawn_at_its_rate():
    rng, trials = np.random.default_rng(0), 4000
    arguments = np.zeros(2, int), np.array([0.99, 0.01]), np.array([3, 3]), np.array([8])
    light = sum(draw(*arguments, rng)[0].sum() for _ in range(trials))
    assert abs(light - 0.08 * trials) < 4 * np.sqrt(0.08 * 0.92 * trials)


def test_a_stratum_whose_sources_have_no_weight_still_gets_walkers():
    destination, flux, fill = np.array([0, 1, 1]), np.array([1.0, 0, 0]), np.array([1, 1, 3])
    slot, entry = draw(destination, flux, fill, np.array([1, 4]), np.random.default_rng(0))
    assert list(zip(slot, entry, strict=True)) == [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2)]
