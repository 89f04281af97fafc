"""Weights, rates and their intervals, on logs whose answers are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.results import Estimate
from neus_jax.analysis.weights.intervals import (
    linear_estimate,
    positive_estimate,
    share_estimate,
    standard_error,
)
from neus_jax.analysis.weights.rates import precision, rate_estimates
from neus_jax.analysis.weights.tally import burn_in_iterations
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import SegmentLog
from tests.analysis import forests
from tests.analysis.forests import A, B, Segment

X = (Axis("x"),)


def means_without_each(sample):
    return np.array([sample.mean(), *((sample.sum() - sample) / (len(sample) - 1))])


@given(st.integers(0, 2**32), st.integers(4, 12), st.sampled_from([1.0, 1e-200]))
def test_the_jackknife_of_a_mean_is_students_interval(seed, groups, unit):
    sample = np.random.default_rng(seed).normal(size=groups)
    found = linear_estimate(means_without_each(sample) * unit)
    expected = stats.ttest_1samp(sample, 0).confidence_interval()
    assert (found.low / unit, found.high / unit) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("spread", [0.5, 1.0])
def test_a_long_tailed_interval_holds_the_mean_of_lognormal_groups_where_a_symmetric_one_falls_short(spread):
    samples = np.random.default_rng(0).lognormal(-(spread**2) / 2, spread, (1000, 8))

    def too_low_and_high(**options):
        found = [positive_estimate(means_without_each(each), **options) for each in samples]
        return np.mean([(each.high < 1, each.low > 1) for each in found], axis=0)

    stretched, symmetric = too_low_and_high(long_tailed=True), too_low_and_high()
    assert stretched.sum() < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(samples))
    assert stretched[0] < 0.6 * symmetric[0] and stretched[1] == symmetric[1]


def test_intervals_respect_the_range_of_their_quantity():
    values = means_without_each(np.array([0.001, 0.002, 0.001, 5.0, 0.5, 0.001]))
    assert linear_estimate(values).low < 0 < positive_estimate(values).low
    share = share_estimate(np.ones(7), values)
    assert 0 < share.low < share.value < share.high < 1


def test_an_interval_is_withheld_with_its_reason():
    assert "one part" in positive_estimate(means_without_each(np.array([0, 0, 0, 1.0]))).reason
    assert "too few iterations" in positive_estimate(np.array([1.0])).reason
    assert np.isnan(standard_error(np.array([1.0])))


def test_weighted_time_adds_up_to_one_and_the_burn_in_weighs_nothing(healthy_log):
    log = SegmentLog(healthy_log.run, 30)
    segments = log.read(0, 30).segments
    weights = weigh(log).of(segments)
    assert weights @ segments["length"] * log.info.frame_time == pytest.approx(1)
    assert ((weights > 0) == (segments["iteration"] >= 10)).all()


def test_a_point_of_the_convergence_series_is_the_analysis_of_that_prefix(healthy_log, closed):
    assert closed.convergence[-1].estimates["flux_ab"] == closed.flux_ab
    point = closed.convergence[7]
    prefix = SegmentLog(healthy_log.run, point.iterations)
    assert point.steps == prefix.frames
    expected = rate_estimates(weigh(prefix))["rate_ba"]
    assert (point.estimates["rate_ba"].value, point.estimates["rate_ba"].low) == pytest.approx(
        (expected.value, expected.low)
    )


def test_the_relative_error_is_infinite_until_there_are_intervals(healthy_log, closed):
    assert precision(SegmentLog(healthy_log.run, 2)).error == math.inf
    assert precision(healthy_log, burn_in=10_000).error == math.inf
    widest = max(
        math.log(closed.estimates[name].high / closed.estimates[name].value)
        for name in ("flux_ab", "rate_ab", "rate_ba")
    )
    assert precision(healthy_log).error == pytest.approx(widest / stats.t.ppf(0.975, 7))


def test_a_burn_in_that_leaves_nothing_is_refused(healthy_log):
    with pytest.raises(InputError, match=r"analysis\.burn_in: 300 leaves none of the 300"):
        weigh(healthy_log, 300)


def test_a_ladder_of_strata_gives_a_rate_of_1e_minus_100(tmp_path):
    """From each of 25 rungs one part in 10,000 climbs, and the rest falls to the bottom, which is A."""
    rungs, segments = 25, []
    for k in range(rungs):
        up = (k + 1, B, rungs) if k == rungs - 1 else (k + 1, 0, k + 1)
        for (x, label, to), weight in ((up, 1e-4), ((0, A, 0), 1 - 1e-4)):
            segments.append(Segment(0, -1, weight, A, [(k,), (x,)], [A * (k == 0), label], k, to))
    segments.append(Segment(0, -1, 1.0, B, [(rungs,), (0,)], [B, A], rungs, 0))
    results = analyze_log(forests.write_log(tmp_path, segments, X, weights="stratified", strata=rungs))
    fields = results.fields["x",]
    assert results.flux_ab.value == pytest.approx(1e-100 * (1 - 1e-4), rel=1e-9, abs=0)
    np.testing.assert_allclose(fields["q_forward"][1:], 1e-4 ** np.arange(rungs - 1.0, -1, -1), rtol=1e-9)
    np.testing.assert_allclose(fields["free_energy"], np.arange(rungs + 1) * np.log(1e4), atol=1e-9)
    np.testing.assert_allclose(fields["current_ab"][1:-1, 0], results.flux_ab.value, rtol=1e-6)


def test_a_recycled_run_reports_only_what_it_supports(tmp_path):
    """Its source lies outside A, and no walker knows a last basin."""
    segments = []
    for i in range(0, 48, 2):
        segments.append(Segment(i, -1, 1.0, 0, [(1,), (2,)], [0, 0]))
        segments.append(Segment(i + 1, i, 1.0, 0, [(2,), (3,)], [0, B]))
    results = analyze_log(forests.write_log(tmp_path, segments, X, weights="recycled"))
    assert results.flux_ab.value == results.rate_ab.value == pytest.approx(0.5)
    assert results.path_time_ab.value == pytest.approx(1)
    for name in ("flux_ba", "rate_ba", "p_last_a", "path_time_ba"):
        assert results.estimates[name].value is None and "recycled" in results.estimates[name].reason
    for name in ("free_energy", "q_backward", "reactive_ba", "current_ba"):
        assert np.isnan(results.fields["x",][name]).all()
    assert results.warnings == ()


def test_frames_of_unknown_last_basin_count_toward_neither(tmp_path):
    x = np.array([1, 1, 1, 1, 0, 0, 1, 2, 2])
    log = forests.trajectory_log(tmp_path, x[:, None], (x == 0) * A + (x == 2) * B, X, pieces=2)
    results = analyze_log(log, AnalysisOptions())
    assert results.crossings == {"ab": 1, "ba": 0}
    assert results.rate_ab.value == pytest.approx(1 / 3)
    assert results.fields["x",]["q_backward"].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("version", "connected", "first"),
    [(3, 0, 200), (3, 60, 200), (3, 150, 300), (3, 400, 500), (4, 30, 125), (4, 60, 180), (4, 200, 500)],
)
def test_a_guided_burn_in_waits_for_the_basins_to_connect(version, connected, first):
    info = RunInfo((), (), 1.0, 1, "reduced", 1, weights="guided", format=version)
    assert burn_in_iterations(info, 1000, None, connected) == first
    assert burn_in_iterations(info, 1000, 0.1, connected) == 100


def test_a_value_that_is_not_a_number_is_no_estimate():
    assert positive_estimate(np.full(9, np.nan), "too few shots") == Estimate(reason="too few shots")
