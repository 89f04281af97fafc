import numpy as np
import pytest

from neus_jax.sampling.paper.state import Counts, next_renewal, window_start


def windows(burn_in, iterations):
    """The iterations that count at each renewal, when each iteration has a slot of its own."""
    counts, renewal = Counts(), 1
    counts.open_epoch(0, burn_in)
    for done in range(1, iterations + 1):
        counts.add(np.array([done - 1]), np.ones(1), np.ones(1), done)
        if done == renewal:
            counts.forget_before(window_start(done, burn_in))
            yield done, np.flatnonzero(counts.table(done).sum(axis=0)[0]).tolist()
            counts.open_epoch(done, burn_in)
            renewal = next_renewal(done, burn_in)


@pytest.mark.parametrize("burn_in", [0, 1, 7])
def test_a_burn_in_follows_the_papers_rule(burn_in):
    for done, counted in windows(burn_in, 30):
        first = max(1, min(done - burn_in, burn_in))
        assert [iteration + 1 for iteration in counted] == list(range(first, done + 1))


def test_by_default_the_latest_half_counts():
    for done, counted in windows(None, 500):
        assert counted == list(range(counted[0], done))
        assert 0.47 * done - 1 <= counted[0] <= done / 2
