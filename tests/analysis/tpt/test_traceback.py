"""Both estimators, the paths and the currents, against plain walks over small logs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neus_jax.analysis import frames
from neus_jax.analysis.options import AnalysisOptions, Surface
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.analysis.tpt import paths
from neus_jax.errors import RunError
from neus_jax.regions.axis import Axis
from neus_jax.storage.log import SegmentLog
from tests.analysis import forests
from tests.analysis.forests import SITES, A, B, Segment
from tests.runs import sampled, small_problem

ON_SITES = AnalysisOptions(grids=(("x",),), bins=SITES, ranges={"x": (-0.5, SITES - 0.5)}, burn_in=3)
TRACED = replace(ON_SITES, estimator="traceback")
SEEDS = st.integers(0, 2**32)
few = settings(max_examples=8)


def by_site(weights, size=SITES):
    return np.bincount([round(point[0]) for point in weights], list(weights.values()), size)


def assert_field(found, expected):
    scale = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(np.nan_to_num(found), np.nan_to_num(expected), rtol=1e-9, atol=1e-12 * scale)


def walked(log, burn_in=3, z=None):
    segments = forests.read_segments(log)
    weights = forests.segment_weights(segments, burn_in, log.info.frame_time, z)
    return segments, weights, *forests.traceback(segments, weights)


def assert_traceback(results, toward, reactive, flux, size=SITES):
    fields, frame_time = results.fields["x",], results.info.frame_time
    with np.errstate(invalid="ignore"):
        to_a, to_b = by_site(toward[A], size), by_site(toward[B], size)
        np.testing.assert_allclose(fields["q_forward"], to_b / (to_a + to_b), rtol=1e-9)
    for name, basin in (("ab", B), ("ba", A)):
        density, current, visits = np.zeros((3, size))
        for weight, points in reactive[basin]:
            xs = [round(point[0]) for point in points]
            np.add.at(density, xs[1:-1], weight * frame_time)
            visits[list(set(xs))] += 1
            for start, end in itertools.pairwise(xs):
                low, high = sorted((start, end))
                current[low:high] += weight * np.sign(end - start) / 2
                current[low + 1 : high + 1] += weight * np.sign(end - start) / 2
        assert_field(fields[f"reactive_{name}"], density)
        assert_field(fields[f"current_{name}"][:, 0], current)
        assert_field(fields[f"paths_{name}"], visits)
        assert (results.estimates[f"flux_{name}"].value or 0) == pytest.approx(flux[basin], rel=1e-9, abs=0)
        if reactive[basin]:
            mean = pytest.approx(density.sum() / flux[basin], rel=1e-9)
            assert results.estimates[f"path_time_{name}"].value == mean
            assert results.path_times[name].mean == mean


@given(seed=SEEDS, block=st.sampled_from([7, 40, 2**16]))
@settings(max_examples=15)
def test_traceback_equals_a_plain_walk_however_the_log_is_cut_into_blocks(tmp_path_factory, seed, block):
    log = forests.random_forest(tmp_path_factory.mktemp("forest"), seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "BLOCK_FRAMES", block)
        assert_traceback(analyze_log(log, TRACED), *walked(log)[2:])


@pytest.mark.parametrize("ring", [1, 4096])
def test_traceback_of_a_sampled_log_equals_a_plain_walk_whatever_the_ring_capacity(tmp_path, ring):
    log = SegmentLog(sampled(small_problem(), tmp_path, iterations=60, walkers=4, replicas=1, ring=ring))
    counts = np.zeros((2 * log.info.strata,) * 2)
    for segment in forests.read_segments(log):
        counts[segment.stratum, segment.destination] += segment.weight * (segment.iteration >= 30)
    totals = counts.sum(axis=1, keepdims=True)
    assert (totals[counts.sum(axis=0) > 0] > 0).all()
    z = np.linalg.matrix_power(counts / np.maximum(totals, 1e-300), 2**20)[totals.argmax()]
    options = replace(TRACED, bins=13, ranges={"x": (-0.5, 12.5)}, burn_in=30)
    expected = walked(log, 30, z)[2:]
    assert expected[1][A] and expected[1][B]
    assert_traceback(analyze_log(log, options), *expected, size=13)


def grid_committor(segments, weights):
    """The dense solution of the model's equation on the sites outside the basins."""
    flows = np.zeros((SITES, SITES))
    for segment, weight in zip(segments, weights, strict=True):
        for place, (x, _) in enumerate(segment.points[:-1]):
            later = zip(segment.points[place + 1 :], segment.labels[place + 1 :], strict=True)
            end = next((point for point, label in later if label), segment.points[-1])
            flows[round(x), round(end[0])] += weight
    inner = flows[1:-1]
    return [0, *np.linalg.solve(np.diag(inner.sum(axis=1)) - inner[:, 1:-1], inner[:, -1]), 1]


@given(seed=SEEDS, block=st.sampled_from([9, 2**16]), own_model=st.booleans())
@few
def test_closed_traceback_equals_its_three_rules(tmp_path_factory, seed, block, own_model):
    log = forests.random_forest(tmp_path_factory.mktemp("forest"), seed, iterations=20)
    segments, weights, *_ = walked(log)
    on_grid = grid_committor(segments, weights)

    def committor(cvs, rows):
        np.testing.assert_array_equal(log.frames_at(rows)["cvs"], cvs)
        return np.where(cvs[:, 1] > 0, cvs[:, 1].astype(float) / 180, np.nan)

    def model(point):
        return point[1] / 180 if own_model and point[1] > 0 else on_grid[round(point[0])]

    density, to_b, last_a, reactive = np.zeros((4, SITES))
    for index, (segment, weight) in enumerate(zip(segments, weights, strict=True)):
        last = segment.last_basin
        for place in range(1, len(segment.points)):
            x, last = round(segment.points[place][0]), segment.labels[place] or last
            value = forests.chance_of_b(segments, index, place, model)
            density[x] += weight
            to_b[x] += weight * value
            last_a[x] += weight * (last == A)
            reactive[x] += weight * value * (last == A)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "BLOCK_FRAMES", block)
        fields = analyze_log(log, ON_SITES, committor if own_model else None).fields["x",]
    assert_field(fields["probability"], density / density.sum())
    assert_field(fields["free_energy"], np.log(density.max() / density))
    assert_field(fields["q_forward"], to_b / density)
    assert_field(fields["q_backward"], last_a / density)
    assert_field(fields["reactive_ab"], reactive / density.sum())


@given(seed=SEEDS, lag=st.integers(1, 9))
@few
def test_the_papers_increments_equal_those_of_unwrapped_paths_clipped_at_their_ends(
    tmp_path_factory, seed, lag
):
    log = forests.random_forest(tmp_path_factory.mktemp("forest"), seed)
    expected = np.zeros(8)
    for weight, points in walked(log)[3][B]:
        angles = np.array(points)[:, 1]
        unwrapped = np.cumsum([0, *((np.diff(angles) + 180) % 360 - 180)])
        for t, angle in enumerate(angles):
            increment = unwrapped[min(t + lag, len(angles) - 1)] - unwrapped[max(t - lag, 0)]
            expected[int(angle + 180) // 45] += weight * increment / (2 * lag) / 45
    options = AnalysisOptions(grids=(("y",),), bins=8, burn_in=3, current="increments", lag=lag * 0.5)
    assert_field(analyze_log(log, options).fields["y",]["current_ab"][:, 0], expected)


@given(seed=SEEDS, lag=st.sampled_from([1, 2, 5, 1000]))
@few
def test_the_traced_current_through_every_dividing_surface_is_the_flux(tmp_path_factory, seed, lag):
    """Whatever the lag, and although some lineages begin at seeds between the basins."""
    log = forests.random_forest(tmp_path_factory.mktemp("forest"), seed, iterations=25)
    halves = {"up": Surface("x", (2.5,), {"y": (90, 270)}), "down": Surface("x", (2.5,), {"y": (-90, 90)})}
    options = replace(TRACED, grids=(("y", "x"),), lag=lag * 0.5, channels=halves)
    results = analyze_log(log, options)
    for name, sign in (("ab", 1), ("ba", -1)):
        if name in results.path_times:
            through = np.nansum(results.fields["y", "x"][f"current_{name}"][:, 1:-1, 1], axis=0) * 360 / SITES
            np.testing.assert_allclose(through, sign * results.estimates[f"flux_{name}"].value, rtol=1e-9)
            assert results.surfaces["x"].ratio[name]["traceback"].value == pytest.approx(1)
            assert sum(each[name].value for each in results.channels.values()) == pytest.approx(1)


@given(seed=SEEDS)
@few
def test_sample_paths_are_whole_and_drawn_in_proportion_to_their_weight(tmp_path_factory, seed):
    log = forests.random_forest(tmp_path_factory.mktemp("forest"), seed, seeds=False)
    _, _, _, reactive, flux = walked(log)
    results = analyze_log(log, replace(ON_SITES, paths=1000))
    for name, basin in (("ab", B), ("ba", A)):
        drawn = [path for path in results.paths if path.direction == name]
        for path in drawn:
            assert list(map(tuple, path.cvs.tolist())) in [points for _, points in reactive[basin]]
            np.testing.assert_array_equal(log.frames_at(path.frames[1:])["cvs"], path.cvs[1:])
        for weight, points in reactive[basin]:
            found = sum(path.weight for path in drawn if list(map(tuple, path.cvs.tolist())) == points)
            assert found == pytest.approx(weight / flux[basin], abs=1e-3)


def test_paths_too_long_to_trace_are_drawn_from_and_still_carry_the_flux(tmp_path, monkeypatch):
    trunk = Segment(0, -1, 1.0, A, [(0,)] + [(1 + t % 2,) for t in range(300)], [A] + [0] * 300)
    twigs = [Segment(1, 0, 1.0 + i, A, [(2,), (3,), (4,), (5,)], [0, 0, 0, B]) for i in range(50)]
    monkeypatch.setattr(paths, "_LEAST_BUDGET", 3000)
    results = analyze_log(forests.write_log(tmp_path, [trunk, *twigs], (Axis("x"),)), AnalysisOptions(lag=3))
    assert results.fields["x",]["paths"].max() == 3000 // 304
    np.testing.assert_allclose(results.fields["x",]["current_ab"][1:-1, 0], results.flux_ab.value)


def test_weights_of_1e_minus_100_keep_their_digits(tmp_path):
    log = forests.random_forest(tmp_path / "even", 3, iterations=25)
    segments = forests.read_segments(log)
    resting = [Segment(i, -1, 1e100, A, [(0, 0), (0, 0)], [A, A]) for i in range(25, 26)]
    light = forests.write_log(tmp_path / "light", segments + resting, log.info.axes, frame_time=0.5)
    found, expected = analyze_log(light, ON_SITES), analyze_log(log, ON_SITES)
    scale = found.flux_ab.value / expected.flux_ab.value
    assert 1e-102 < scale < 1e-96
    for name in ("reactive_ab", "current_ba"):
        assert_field(found.fields["x",][name] / scale, expected.fields["x",][name])
    assert_field(found.fields["x",]["q_forward"], expected.fields["x",]["q_forward"])


def test_a_parent_that_is_not_earlier_is_refused(tmp_path):
    loop = [Segment(0, 1 - i, 1.0, A, [(1,), (1,)], [0, 0]) for i in range(2)]
    with pytest.raises(RunError, match="segment 0 has parent 1"):
        analyze_log(forests.write_log(tmp_path, loop, (Axis("x"),)))
