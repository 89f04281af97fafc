"""How often the 95% intervals hold the exact values, over many seeds."""

import pytest
from scipy.stats import binom

from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.storage.log import SegmentLog
from oracles.coverage import coverage
from oracles.lattice import Lattice
from tests.runs import SMALL, sampled, small_problem

SEEDS = 24


@pytest.mark.parametrize("replicas", [1, 4])
def test_intervals_hold_the_exact_rates_and_are_not_too_wide(tmp_path, replicas):
    runs = [
        sampled(
            small_problem(),
            tmp_path / str(seed),
            iterations=120,
            seed=seed,
            replicas=replicas,
            keep_positions=0,
        )
        for seed in range(SEEDS)
    ]
    estimates, exact = [rate_estimates(weigh(SegmentLog(run))) for run in runs], Lattice(**SMALL).exact
    for name, true in (("flux_ab", exact.flux), ("rate_ab", exact.rate_ab), ("rate_ba", exact.rate_ba)):
        found = coverage([each[name] for each in estimates], true)
        assert found.held >= binom.ppf(0.001, SEEDS, 0.95)
        # Student's t with three degrees of freedom is 1.5 × as wide, and the scatter is known to 1/√(2 × seeds).
        assert found.width < 1.5 / (1 - 3 / (2 * SEEDS) ** 0.5)
        assert abs(found.bias) < 4 * found.scatter / SEEDS**0.5
