"""Bins, dividing surfaces and the committor model, in any number of CVs, periodic or not."""

import numpy as np
import pytest

from neus_jax.analysis.options import AnalysisOptions, Surface
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from tests.analysis import forests
from tests.analysis.forests import A, B, Segment

ANGLE = Axis("phi", 360.0, "deg")


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """A fair walk on 12 angles, with A astride the seam, B at 75° and 105°, and three CVs of noise."""
    rng = np.random.default_rng(0)
    phi = (np.cumsum(rng.choice([-30, 30], 40_000)) + 15) % 360 - 180
    points = np.column_stack([phi, rng.random((len(phi), 3))])
    labels = (np.abs(phi) > 160) * A + (np.abs(phi - 90) < 20) * B
    axes = (ANGLE, Axis("a"), Axis("b"), Axis("c"))
    return forests.trajectory_log(tmp_path_factory.mktemp("ring"), points, labels, axes)


def test_a_periodic_cv_is_divided_by_two_lines_whose_channels_share_the_flux(ring):
    """The ways round take 2 and 8 steps, and a fair walk splits its flux inversely to their lengths."""
    channels = {"short": Surface("phi", (140,)), "long": Surface("phi", (0,))}
    results = analyze_log(ring, AnalysisOptions(bins=12, channels=channels))
    surface = results.surfaces["phi"]
    assert surface.divides and surface.surface.at == (-45, 135)
    for direction in ("ab", "ba"):
        assert surface.ratio[direction]["traceback"].value == pytest.approx(1)
        share = results.channels["long"][direction]
        assert abs(share.value - 0.2) < share.high - share.low < 0.1
    fields = results.fields["phi",]
    assert fields.edges[0][[0, -1]].tolist() == [-180, 180]
    assert fields["current_ab"][5, 0] > 0 > fields["current_ab"][10, 0]


def test_a_lone_channel_keeps_its_own_share_and_one_line_does_not_divide_a_circle(ring):
    line = {"long": Surface("phi", (0,))}
    results = analyze_log(ring, AnalysisOptions(channels=line, surfaces=line))
    assert not results.surfaces["long"].divides and results.warnings == ()
    share = results.channels["long"]["ab"]
    assert abs(share.value - 0.2) < share.high - share.low < 0.1


def test_a_grid_of_three_cvs_sums_to_that_of_one(ring):
    options = AnalysisOptions(grids=(("a", "phi", "b"), ("phi",)), bins={"a": 3, "phi": 12, "b": 2})
    fine, coarse = analyze_log(ring, options).fields.values()
    assert fine["current_ab"].shape == (3, 12, 2, 3)
    for name in ("probability", "reactive_ba"):
        np.testing.assert_allclose(fine[name].sum(axis=(0, 2)), coarse[name])
    area = np.diff(fine.edges[0])[0] * np.diff(fine.edges[2])[0]
    np.testing.assert_allclose(fine["current_ab"][..., 1].sum(axis=(0, 2)) * area, coarse["current_ab"][:, 0])


def test_a_range_across_the_seam_shows_the_same_bins(ring):
    whole = analyze_log(ring, AnalysisOptions(bins=12)).fields["phi",]
    part = analyze_log(ring, AnalysisOptions(bins=6, ranges={"phi": (90, 270)})).fields["phi",]
    for name in ("probability", "q_forward", "current_ab", "paths"):
        np.testing.assert_allclose(part[name], whole[name][[9, 10, 11, 0, 1, 2]])


def test_a_bin_without_data_is_nan(ring):
    fields = analyze_log(ring, AnalysisOptions(grids=(("a",),), bins=4, ranges={"a": (0, 4)})).fields["a",]
    for values in fields.arrays.values():
        assert np.isnan(values[1:]).all()
    assert fields["probability"][0] == pytest.approx(1)


def test_a_cell_without_data_takes_the_value_of_its_neighbour(tmp_path):
    ends = [(1, 0, A, 1.0), (4, 0, A, 1.0), (4, 9, B, 3.0), (2, 5, 0, 1.0)]
    segments = [
        Segment(0, -1, weight, A, [(start,), (end,)], [0, label]) for start, end, label, weight in ends
    ]
    fields = analyze_log(forests.write_log(tmp_path, segments, (Axis("x"),))).fields["x",]
    assert fields["q_forward"][5] == pytest.approx(0.75)


def test_the_model_works_on_more_cvs_than_bins_can_cover(tmp_path):
    """Single steps of a fair walk from 0 to 4, each site a corner in five CVs: nothing can be traced."""
    axes, corners, labels = tuple(Axis(name) for name in "vwxyz"), np.tri(5), [A, 0, 0, 0, B]
    steps = [(i, j) for i in range(5) for j in (i - 1, i + 1) if 0 <= j < 5]
    order = np.random.default_rng(0).permutation(steps * 200)
    segments = [Segment(0, -1, 1.0, A, [corners[i], corners[j]], [labels[i], labels[j]]) for i, j in order]
    log = forests.write_log(tmp_path, segments, axes, stratified=tuple("vwxyz"))
    q = analyze_log(log, AnalysisOptions(grids=(("w", "x", "y"),))).fields["w", "x", "y"]["q_forward"]
    assert [q[0, 0, 0], q[1, 0, 0], q[1, 1, 0]] == pytest.approx([0, 0.25, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grids": (("zeta", "a"),)}, r"analysis\.grids: 'zeta' is not a recorded CV.*phi, a, b, c"),
        ({"grids": (("a", "a"),)}, "different CVs"),
        ({"grids": (("phi", "a", "b", "c"),)}, "one, two or three"),
        ({"grids": (("a", "b", "c"),), "bins": 1000}, r"1,000,000,000 bins.*5,000\.0 GB"),
        ({"bins": {"Phi": 3}}, "did you mean phi"),
        ({"ranges": {"phi": (0, 400)}}, "longer than the period"),
        ({"ranges": {"a": (1, 0)}}, r"analysis\.ranges\.a"),
        ({"lag": 1.5}, "whole number of frames"),
        ({"lag": 0.0}, "whole number of frames"),
        ({"burn_in": 1.5}, r"analysis\.burn_in: 1\.5"),
        ({"channels": {"c": Surface("a", (1, 2, 3))}}, r"analysis\.channels\.c\.at"),
        ({"surfaces": {"s": Surface("a", (1,), {"a": (0, 1)})}}, r"analysis\.surfaces\.s\.within\.a"),
    ],
)
def test_bad_options_are_refused_by_name(ring, options, message):
    with pytest.raises(InputError, match=message):
        analyze_log(ring, AnalysisOptions(**options))
