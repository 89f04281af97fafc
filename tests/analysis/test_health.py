"""Each warning is given for a run that has its fault, and not for one that is healthy."""

from dataclasses import replace

import numpy as np
import pytest

from neus_jax.analysis.diagnostics import sampling_findings
from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.weights.rates import Rates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.regions.axis import Axis
from neus_jax.storage.log import SegmentLog
from oracles.paper_formulas import LATTICE, on_sites
from tests.analysis import forests
from tests.analysis.forests import A, B, Segment
from tests.runs import lattice_problem, sampled

X = (Axis("x"),)


def says(warnings, words):
    return any(words in warning for warning in warnings)


def sampling_warnings(weighting):
    return [each.warning for each in sampling_findings(Rates(weighting))]


def test_a_healthy_run_is_quiet(closed, traced):
    assert closed.warnings == closed.notes == traced.warnings == ()


def test_a_run_without_crossings_analyses_and_says_so(healthy_log):
    results = analyze_log(SegmentLog(healthy_log.run, 2))
    assert says(results.warnings, "not yet connected")
    assert says(results.warnings, "no crossings from A to B")
    assert all(each.value is None and "no crossings" in each.reason for each in results.estimates.values())
    assert np.nansum(results.fields["x", "y"]["probability"]) == pytest.approx(1)
    assert results.paths == () and results.path_times == {}


def hops(folder, chance_back):
    """Two strata, one for each last basin. One walker in 4 crosses from A, and `chance_back` from B."""
    segments = []
    for iteration in range(48):
        for walker in range(8):
            for stratum, (x, basin, chance) in enumerate([(0, A, 0.25), (1, B, chance_back)]):
                to = 1 - stratum if walker < 8 * chance else stratum
                segments.append(
                    Segment(iteration, -1, 1.0, basin, [(x,), (to,)], [basin, to + 1], stratum, to)
                )
    return forests.write_log(folder, segments, X, weights="stratified")


def test_crossings_one_way_give_a_rate_but_no_flux(tmp_path):
    results = analyze_log(hops(tmp_path / "one-way", 0))
    assert says(results.warnings, "not yet connected")
    assert says(results.warnings, "no crossings from B to A") and not says(results.warnings, "from A to B")
    assert results.flux_ab.value is results.p_last_a.value is results.rate_ab.low is None
    both_ways = analyze_log(hops(tmp_path / "both", 0.5))
    assert both_ways.warnings == ()
    assert both_ways.flux_ab.value == pytest.approx(0.25 * 2 / 3)
    assert both_ways.p_last_a.value == pytest.approx(2 / 3)


def test_crossings_from_seeds_that_nothing_leads_to_do_not_connect_the_basins(tmp_path):
    stays = [(0, A, 0, A, 0, 0), (3, B, 3, B, 2, 2)]
    seeds = [(2, A, 3, B, 1, 2), (1, B, 0, A, 3, 0)]
    segments = [
        Segment(i, -1, 1.0, last, [(x,), (end,)], [last * (stratum % 2 == 0), label], stratum, to)
        for i in range(48)
        for x, last, end, label, stratum, to in stays + seeds
    ]
    results = analyze_log(forests.write_log(tmp_path, segments, X, weights="stratified", strata=2))
    assert says(results.warnings, "not yet connected") and not says(results.warnings, "drifting")
    assert all(each.value is None for each in results.estimates.values())


@pytest.mark.parametrize(("late", "drifts"), [(0.02, False), (0.04, True)])
def test_drift(tmp_path, late, drifts):
    state = np.cumsum(np.random.default_rng(0).random(60_000) < np.repeat([0.02, late], 30_000)) % 2
    log = forests.trajectory_log(tmp_path, state[:, None], state + 1, X)
    results = analyze_log(log)
    assert says(results.warnings, "still drifting") == drifts
    assert all((results.estimates[name].low is None) == drifts for name in ("flux_ab", "rate_ab", "rate_ba"))


@pytest.mark.parametrize(("heavy", "warns"), [(5, False), (100, True)])
def test_a_guided_rate_that_one_arrival_decides_gets_no_interval(tmp_path, heavy, warns):
    """One walker crosses each way in each iteration. That from A is once `heavy` times as heavy as the others."""
    segments = [
        Segment(iteration, -1, weight, x + 1, [(x,), (to,)], [x + 1, to + 1], x, to)
        for iteration in range(48)
        for x in (0, 1)
        for to, weight in ((x, 1.0), (1 - x, 1e-3 * (heavy if (iteration, x) == (40, 0) else 1)))
    ]
    results = analyze_log(forests.write_log(tmp_path, segments, X, weights="guided"))
    assert says(results.warnings, "A→B rate is uncertain by more than a factor 3") == warns
    assert (results.rate_ab.low is None) == (results.flux_ab.low is None) == warns
    assert results.rate_ba.low is not None


def bushes(folder, trunks, *, seeded=0):
    """40 crossings that descend from `trunks` roots, of which the first `seeded` lie outside the basins."""
    roots = [
        Segment(0, -1, 1.0, A, [(int(i < seeded),), (2,)], [A * (i >= seeded), 0]) for i in range(trunks)
    ]
    twigs = [Segment(1, i % trunks, 1.0, A, [(2,), (3,)], [0, B]) for i in range(40)]
    return analyze_log(forests.write_log(folder, roots + twigs, X))


@pytest.mark.parametrize(("trunks", "few"), [(2, True), (20, False)])
def test_few_ancestors(tmp_path, trunks, few):
    results = bushes(tmp_path, trunks)
    assert results.ancestry["ab"].ancestors == pytest.approx(trunks)
    assert says(results.warnings, "Few independent ancestors") == few


@pytest.mark.parametrize(("seeded", "shallow"), [(10, True), (1, False)])
def test_ancestry_that_ends_at_seeds(tmp_path, seeded, shallow):
    results = bushes(tmp_path, 20, seeded=seeded)
    assert results.ancestry["ab"].complete == pytest.approx(1 - seeded / 20)
    assert says(results.warnings, "too shallow") == shallow


def test_ancestry_that_grows_too_slowly(growing):
    assert says(growing.warnings, "too shallow for the length of the B→A paths")
    assert growing.path_time_ba.low is None


@pytest.mark.parametrize(("beta", "evidence"), [(2.0, "a climb of about"), (8.0, "no new stratum")])
def test_one_stratum_is_too_coarse_whether_a_few_walkers_cross_it_or_none(tmp_path, beta, evidence):
    problem = lattice_problem((1, 1), size=LATTICE["size"], beta=beta)
    run = sampled(problem, tmp_path, iterations=50, walkers=512, replicas=1, max_frames=2)
    assert says(sampling_warnings(weigh(SegmentLog(run))), "too coarse for their free-energy range")
    assert says(sampling_warnings(weigh(SegmentLog(run))), evidence)


def test_a_poor_model_spoils_the_current_and_parts_the_estimators(healthy_log):
    def too_eager(cvs, rows):
        return np.where(cvs[:, 0] < 5, 0.4, 0.0)

    results = analyze_log(healthy_log, on_sites(LATTICE["size"]), too_eager)
    warnings = results.warnings
    assert results.path_time_ab.low is None and "disagrees with the flux" in results.path_time_ab.reason
    assert says(warnings, "current through the surface x disagrees with the flux")
    assert says(warnings, "two committor estimators disagree")


@pytest.mark.parametrize(("current", "disagrees"), [("increments", True), ("lines", False)])
def test_a_lag_longer_than_the_crossing_spoils_only_the_papers_increments(tmp_path, current, disagrees):
    x = np.tile(np.r_[0, 0, 0, 1:10, 10, 10, 10, 9:0:-1], 96)
    x = np.append(x, 0)
    log = forests.trajectory_log(tmp_path, x[:, None], (x == 0) * A + (x == 10) * B, X)
    results = analyze_log(log, AnalysisOptions(lag=20, current=current))
    assert results.surfaces["x"].ratio["ab"]["increments"].value == pytest.approx(10 / 40)
    assert says(results.warnings, "disagrees with the flux") == disagrees


@pytest.mark.parametrize("estimator", ["closed", "traceback"])
def test_few_ancestors_cost_the_intervals_however_narrow_those_look(tmp_path, estimator):
    """One walker lingers outside A, and at every iteration two of its copies reach B."""
    segments = [Segment(0, -1, 1.0, A, [(0,), (1,)], [A, 0])]
    for i in range(1, 48):
        trunk = max(len(segments) - 3, 0)
        segments += [Segment(i, trunk, 1.0, A, [(1,), (x,)], [0, B * (x == 2)]) for x in (1, 2, 2)]
    log = forests.write_log(tmp_path, segments, X, weights="recycled")
    results = analyze_log(log, AnalysisOptions(estimator=estimator))
    assert says(results.warnings, "Few independent ancestors")
    for estimate in (results.flux_ab, results.rate_ab, results.convergence[-1].estimates["rate_ab"]):
        assert estimate.value > 0 and estimate.low is None and "ancestors" in estimate.reason


def there_and_back(folder, back, reversible, cycles=96):
    """One trajectory, whose paths take 5 frames from A to B and `back` to return, each give or take one."""
    random, x = np.random.default_rng(0), [0.0]
    for _ in range(cycles):
        up, down = (np.linspace(0, 1, n + 2 + random.integers(-1, 2))[1:] for n in (5, back))
        x += [*up, *[1] * random.integers(9), *(1 - down), *[0] * random.integers(9)]
    x = np.array(x)
    log = forests.trajectory_log(folder, x[:, None], (x == 0) * A + (x == 1) * B, X)
    log.info = replace(log.info, reversible=reversible, engine="jax")
    return log


@pytest.mark.parametrize(
    ("back", "reversible", "warns"), [(8, True, True), (8, False, False), (5, True, False)]
)
def test_path_times_must_be_equal_only_if_the_dynamics_is_reversible(tmp_path, back, reversible, warns):
    results = analyze_log(there_and_back(tmp_path, back, reversible))
    assert says(results.warnings, "path times differ between the directions") == warns
    assert (results.path_time_ab.low is None) == (results.path_time_ba.low is None) == warns
    assert results.flux_ab.low is not None and results.notes == ()


@pytest.mark.parametrize(
    ("above", "reversible", "warns"),
    [((0.1, 0.9), True, True), ((0.1, 0.9), False, False), ((0.5, 0.5), True, False)],
)
def test_both_directions_must_take_the_same_pathways_if_the_dynamics_is_reversible(
    tmp_path, above, reversible, warns
):
    """`above` is the chance, for each direction, that a path goes by y = 90 and not by y = -90."""
    random, x, points = np.random.default_rng(0), np.linspace(0, 1, 12)[1:], [(0, 0)]
    for _ in range(96):
        for along, chance in zip((x, 1 - x), above, strict=True):
            points += [
                (each, random.normal(y, 20))
                for y in [90 if random.random() < chance else -90]
                for each in along
            ]
            points += points[-1:] * random.integers(9)
    cvs, axes = np.array(points), (*X, Axis("y", 360.0))
    log = forests.trajectory_log(tmp_path, cvs, (cvs[:, 0] == 0) * A + (cvs[:, 0] == 1) * B, axes)
    log.info = replace(log.info, reversible=reversible, engine="jax")
    results = analyze_log(log)
    assert says(results.warnings, "take different pathways: y is from") == warns
    assert (results.rate_ab.low is None) == (results.rate_ba.low is None) == warns


@pytest.mark.parametrize("reversible", [True, False])
def test_a_noisy_reversible_run_is_advised_the_equilibrium_method(tmp_path, reversible):
    results = analyze_log(there_and_back(tmp_path, 5, reversible, cycles=8))
    assert results.flux_ab.low is None
    assert says(results.notes, 'sampling.method = "equilibrium"') == reversible
