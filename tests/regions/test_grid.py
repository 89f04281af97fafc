import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import OFF_GRID, Grid, Landmarks

X, ANGLE = Axis("x"), Axis("angle", 360.0)
SPANS = {"line": (X, -100, 100), "circle": (ANGLE, -180, 180), "arc over the seam": (ANGLE, 120, 260)}


def grid_of(*kinds, bins=7):
    return Grid(tuple(SPANS[k][0] for k in kinds), tuple(np.linspace(*SPANS[k][1:], bins + 1) for k in kinds))


def test_bins_hold_their_lower_edge_and_the_last_holds_both():
    values = np.array([[-100.1], [-100], [-50], [99], [100], [100.1], [np.nan]])
    assert grid_of("line", bins=4).cells(values).tolist() == [OFF_GRID, 0, 1, 3, 3, OFF_GRID, OFF_GRID]


def test_angles_are_binned_at_any_image():
    assert grid_of("circle", bins=4).cells(np.array([[180], [-180], [359], [-271]])).tolist() == [0, 0, 1, 2]
    assert grid_of("arc over the seam").cells(np.array([[125], [-175], [-95]])).tolist() == [0, 3, OFF_GRID]


def test_cells_count_through_the_last_axis_first():
    grid = grid_of("line", "circle", "line", bins=3)
    assert grid.cells(grid.centers).tolist() == list(range(27))
    assert grid.centers[1].tolist() == pytest.approx([-200 / 3, -120, 0])


@given(st.lists(st.sampled_from(list(SPANS)), min_size=1, max_size=3), st.integers(0, 2**32), st.booleans())
def test_pieces_of_a_line_match_points_spread_along_it(kinds, seed, from_edges):
    rng, grid, points = np.random.default_rng(seed), grid_of(*kinds, bins=5), 4000
    start, moved = rng.uniform(-180, 180, (20, len(kinds))), rng.uniform(-500, 500, (20, len(kinds)))
    if from_edges:
        start = np.stack([rng.choice(edges, 20) for edges in grid.edges], axis=1)
    moved[:, 1:] *= rng.random((20, len(kinds) - 1)) < 0.7
    found = np.zeros((20, grid.size))
    for line, cell, share in grid.pieces(start, moved):
        np.add.at(found, (line, cell), share)
    cells = grid.cells(start[:, None] + moved[:, None] * (np.arange(points)[:, None] + 0.5) / points)
    expected = np.stack([np.bincount(row[row >= 0], minlength=grid.size) for row in cells]) / points
    np.testing.assert_allclose(found, expected, atol=3 / points)


def test_a_line_far_off_the_grid_takes_few_pieces():
    batches = list(grid_of("line").pieces(np.array([[-1e9]]), np.array([[2e9]])))
    assert len(batches) == 9
    assert sum(share.sum() for _, _, share in batches) == pytest.approx(1e-7)


def test_the_nearest_landmark_may_lie_across_the_seam():
    landmarks = Landmarks((ANGLE, X), np.array([[-179.0, -5], [150, -5], [175, 9]]), np.array([10.0, 1]))
    assert landmarks.cells(np.array([[175.0, -5], [160, -5], [-1e-20, 9]])).tolist() == [0, 1, 2]
