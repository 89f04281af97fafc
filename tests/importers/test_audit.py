"""An import checks what it assumes against the data."""

import h5py
import numpy as np
import pytest

import neus_jax
from neus_jax import InputError, import_segments, import_westpa
from neus_jax.storage.log import SegmentLog
from tests.ensemble import CONFIG, FRAMES, simulate, write_west

ITERATIONS, TAU = 30, 2.0
BASINS = {"basins": {"A": {"range": {"x": [-1, 1]}}, "B": {"range": {"x": [5, 9]}}}}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("neus_jax.api.imports.analyze", lambda run: neus_jax.analyze(run, report=False))


@pytest.fixture(scope="module")
def iterations():
    return simulate(ITERATIONS + 1)


@pytest.fixture
def west(iterations, tmp_path):
    return write_west(tmp_path / "west.h5", iterations)


def rewrite(west, name, change, source="pcoord"):
    with h5py.File(west, "a") as file:
        for group in file["iterations"].values():
            values = change(group[source][:])
            group.pop(name, None)
            group[name] = values


def frames_of(run):
    log = SegmentLog(run)
    return log.read(0, log.iterations).frames["cvs"]


def says(results, words):
    return any(words in warning for warning in results.warnings)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("skipped", [0, 1])
def test_every_frame_counts_once_whether_or_not_a_first_point_repeats(
    iterations, west, tmp_path, skipped, noise
):
    random = np.random.default_rng(0)
    rewrite(west, "pcoord", lambda x: (x + random.uniform(-noise, noise, x.shape))[:, skipped:])
    results = import_westpa(west, {**CONFIG, "import": {"frame": "0.5 ps"}}, tmp_path / "run")
    done = iterations[:-1]
    assert np.array_equal(
        frames_of(tmp_path / "run")[:, 0].round(), np.concatenate([e.paths[:, 1:].ravel() for e in done])
    )
    assert results.flux_ab.value == pytest.approx(np.mean([e.weights[e.recycled].sum() for e in done]) / TAU)
    assert not any(says(results, words) for words in ("jumps", "add up", "source", "No frame", "wider"))


def test_each_dataset_has_its_own_convention(west, tmp_path):
    rewrite(west, "auxdata/twice", lambda x: 2 * x[:, 1:, 0])
    import_westpa(west, CONFIG, tmp_path / "run", overrides={"cvs.y": {"auxdata": "twice"}})
    x, y = frames_of(tmp_path / "run").T
    assert np.array_equal(y, 2 * x)


def test_one_point_in_a_segment_is_its_end(iterations, west, tmp_path):
    rewrite(west, "auxdata/end", lambda x: x[:, -1, 0])
    rewrite(west, "pcoord", lambda x: x[:, [0, -1]])
    import_westpa(west, CONFIG, tmp_path / "run", overrides={"cvs.y": {"auxdata": "end"}})
    ends = np.concatenate([each.paths[:, -1] for each in iterations[:-1]])
    assert np.array_equal(frames_of(tmp_path / "run"), np.column_stack([ends, ends]))


def test_datasets_of_one_shape_that_were_saved_at_different_times_are_refused(west, tmp_path):
    rewrite(west, "auxdata/late", lambda x: x[:, 1:])
    rewrite(west, "pcoord", lambda x: x[:, [0, 1, 2, FRAMES]])
    with pytest.raises(
        InputError, match=r"cvs.x has 3 in the 4 points of pcoord; cvs.y has 4 in the 4 points"
    ):
        import_westpa(west, CONFIG, tmp_path / "run", overrides={"cvs.y": {"auxdata": "late"}})


def test_a_first_point_that_belongs_to_no_walker_is_warned_of(west, tmp_path):
    rewrite(west, "pcoord", lambda x: x * (np.arange(FRAMES + 1) > 0)[:, None])
    results = import_westpa(west, CONFIG, tmp_path / "run")
    assert says(results, "cvs.x jumps") and results.info.frame_time == TAU / FRAMES


def test_arrays_that_skip_the_parents_point_are_refused_under_a_large_offset(tmp_path):
    rows = (1e5 + np.random.default_rng(0).normal(size=120).cumsum()).reshape(30, 4)
    with pytest.raises(InputError, match="parent's last point"):
        import_segments({"x": rows}, BASINS, tmp_path, parents=np.arange(30) - 1)


@pytest.mark.parametrize(("endpoints", "expected"), [(True, ITERATIONS), (False, ITERATIONS - 1)])
def test_the_current_iteration_is_read_if_it_is_whole(west, tmp_path, endpoints, expected):
    """`w_multi_west` names its last iteration. A kill before resampling leaves one with no recycling marked."""
    with h5py.File(west, "a") as file:
        del file[f"iterations/iter_{ITERATIONS + 1:08d}"]
        file.attrs["west_current_iteration"] = ITERATIONS
        index = file[f"iterations/iter_{ITERATIONS:08d}/seg_index"]
        index["endpoint_type"] = index["endpoint_type"] * endpoints
    assert import_westpa(west, CONFIG, tmp_path / "run").iterations == expected


def test_a_recycled_walker_cannot_have_children(west, tmp_path):
    with h5py.File(west, "a") as file:
        file["iterations/iter_00000003/seg_index"]["endpoint_type"] = 3
    with pytest.raises(InputError, match="iter_00000004 continues a walker that was recycled"):
        import_westpa(west, CONFIG, tmp_path / "run")


@pytest.mark.parametrize(
    ("factor", "words"),
    [(lambda i: 3, "add up to 3, and not to 1"), (lambda i: 0.5 if i > 9 else 1, "from 0.5 to 1")],
)
def test_weights_should_add_up_to_one(iterations, tmp_path, factor, words):
    scaled = [each._replace(weights=each.weights * factor(i)) for i, each in enumerate(iterations)]
    assert says(import_westpa(write_west(tmp_path / "west.h5", scaled), CONFIG, tmp_path / "run"), words)


@pytest.mark.parametrize(
    ("parents", "weights", "warned"),
    [([-1, 0, 0], None, True), ([-1, 0, 0], [1, 0.5, 0.5], False), ([-1, 0, -1], None, False)],
)
def test_the_children_of_a_split_share_their_parents_weight(tmp_path, parents, weights, warned):
    results = import_segments(
        {"x": [[0, 3], [3, 6], [3, 0]]}, BASINS, tmp_path, parents=parents, weights=weights
    )
    assert says(results, "Weight is not conserved") == warned


def recycling(tmp_path, rows, config=BASINS, weights=None):
    """Each row is an iteration's only walker, and is recycled."""
    given = {"iterations": np.arange(len(rows)), "recycled": np.ones(len(rows)), "weights": weights}
    return import_segments({"x": rows}, config, tmp_path, **given)


def test_a_source_is_refused_if_nothing_lies_in_a_and_warned_of_if_paths_miss_a(tmp_path):
    with pytest.raises(InputError, match=r"no frame lies in basins.A.*start at x = 2 to 3"):
        recycling(tmp_path, [[2, 4, 6], [3, 4, 6]])
    assert says(
        recycling(tmp_path, [[2, 0, 6], *[[2, 4, 6]] * 3]), "75% of the recycled weight reached B without"
    )
    assert not says(recycling(tmp_path, [[2, 0, 6]] * 4), "source")


def test_a_basin_that_no_frame_lies_in_is_named_with_the_range_of_the_data(tmp_path):
    results = import_segments({"x": [0, 0.5, -0.25]}, BASINS, tmp_path)
    assert says(results, "No frame lies in basins.B: the frames span x = -0.25 to 0.5")
    assert not says(results, "basins.A")


def test_two_targets_need_a_union_and_channels_then_split_the_flux(tmp_path):
    rows = [[0, 3, 6], [0, -3, -6], [0, 3, 6], [0, 3, 6]]
    left, right = ({"range": {"x": span}} for span in ([-9, -5], [5, 9]))
    for a, b in ((left, right), (right, left)):
        with pytest.raises(InputError, match=r"basins\.B\.union.*channels.*source, at x = 0") as error:
            recycling(tmp_path, rows, {"basins": {"A": a, "B": b}})
        assert "swap" not in str(error.value)
    channels = {"left": {"cv": "x", "at": -4}, "right": {"cv": "x", "at": 4}}
    basins = {"A": BASINS["basins"]["A"], "B": {"union": [left, right]}}
    results = recycling(tmp_path, rows, {"basins": basins, "analysis": {"channels": channels}})
    assert results.flux_ab.value == pytest.approx(1 / 2)
    assert [results.channels[name]["ab"].value for name in channels] == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("skipped", [0, 1])
def test_a_basin_wider_than_the_target_is_given_its_own_flux_too(iterations, west, tmp_path, skipped):
    arrived, in_b = np.zeros(FRAMES), np.zeros(1, bool)
    for paths, weights, parents, _ in iterations[:-1]:
        in_b = (parents >= 0) & in_b[np.maximum(parents, 0)]
        for frame, x in enumerate(paths.T[1:]):
            arrived[frame] += weights[~in_b & (x > 10.5)].sum() / (ITERATIONS * TAU)
            in_b = (in_b | (x > 10.5)) & (x > 1.5)
    rewrite(west, "pcoord", lambda x: x[:, skipped:])
    results = import_westpa(west, CONFIG, tmp_path / "run", overrides={"basins.B.range.x": [10.5, 20]})
    assert says(results, f"into all of B, over all iterations, is {arrived.sum():.3g} per ps")
    assert says(results, f"first point, counts {arrived[1:].sum():.3g})") == bool(skipped)


def test_time_that_has_met_no_basin_is_warned_of_and_leaves_the_formulas_true(tmp_path):
    cycle, adrift = [0, 0, 0, 3, 6, 3] * 50 + [0], [3] * 301
    results = import_segments({"x": [cycle, adrift]}, BASINS, tmp_path, weights=[1, 9])
    assert says(results, "90.0% of the time has met no basin")
    value = {name: each.value for name, each in results.estimates.items()}
    assert (value["flux_ab"], value["p_last_a"]) == pytest.approx((1 / 6, 4 / 6))
    assert value["rate_ab"] == pytest.approx(value["flux_ab"] / value["p_last_a"])
    assert value["rate_ba"] == pytest.approx(value["flux_ba"] / (1 - value["p_last_a"]))
    fields = results.fields["x",]
    assert fields["probability"] == pytest.approx([3 / 60, 56 / 60, 1 / 60])
    assert np.nansum(fields["reactive_ab"]) / value["flux_ab"] == pytest.approx(value["path_time_ab"]) == 1
    assert not says(import_segments({"x": cycle}, BASINS, tmp_path), "met no basin")


@pytest.mark.parametrize(("from_a", "warned"), [(0.5, False), (0.9, True)])
def test_short_trajectories_from_uneven_starts_are_not_a_steady_state(tmp_path, from_a, warned):
    random = np.random.default_rng(0)
    flips = (random.random((1000, 33)) < 0.01).cumsum(axis=1)
    x = 6 * ((flips + (np.arange(1000) >= 1000 * from_a)[:, None]) % 2)
    assert says(import_segments({"x": x}, BASINS, tmp_path), "fluxes do not balance") == warned
