"""Strata cover every point, and have the supports that the config asks for."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.regions.strata import GridStrata, VoronoiStrata, even_windows, windows_at

PHI, X = AXES = (Axis("phi", 360.0, "deg"), Axis("x"))


def holders(strata, phi=0.0, x=0.0):
    values = np.array([phi, x], np.float32)
    return [k for k in range(strata.count) if strata.contains(k, values)]


def test_the_papers_strata():
    strata = GridStrata(AXES, [even_windows(PHI, 6, width=100)])
    assert [strata.center(k)["phi"] for k in range(6)] == [-150, -90, -30, 30, 90, 150]
    assert [holders(strata, phi) for phi in (159, 161, -161, -159, 30, 41)] == [
        [5],
        [0, 5],
        [0, 5],
        [0],
        [3],
        [3, 4],
    ]


def test_the_outermost_strata_reach_infinity():
    strata = GridStrata(AXES, [even_windows(X, 4, (0, 4))])
    assert [holders(strata, x=x) for x in (-1e30, 0.7, 0.8, 1.2, 1.3, 1e30)] == [
        [0],
        [0],
        [0, 1],
        [0, 1],
        [1],
        [3],
    ]


def test_strata_on_part_of_a_circle_overlap_behind_it():
    strata = GridStrata(AXES, [even_windows(PHI, 2, (0, 120))])
    assert [holders(strata, phi) for phi in (-100, -110, -130, -140)] == [[0], [0, 1], [0, 1], [1]]


def test_uneven_centres_reach_three_quarters_of_the_way_to_a_neighbour():
    strata = GridStrata(AXES, [windows_at(X, [5, 0, 1])])
    assert [holders(strata, x=x) for x in (0.2, 0.3, 0.8, 2.1, 3.9, 4.1)] == [
        [0],
        [0, 1],
        [1],
        [1, 2],
        [1, 2],
        [2],
    ]


def test_gaps_are_refused_also_across_the_seam():
    with pytest.raises(InputError, match=r"strata\.phi\.width: 20 leaves gaps between centres 30 apart"):
        even_windows(PHI, 12, width=20)
    with pytest.raises(InputError, match="centres 260 apart"):
        windows_at(PHI, [0, 50, 100], width=60)
    with pytest.raises(InputError, match="listed twice"):
        windows_at(PHI, [-10, 350])


def test_voronoi_cells_on_a_line_are_the_default_grid():
    cells = VoronoiStrata(AXES, [{"phi": phi} for phi in range(-150, 180, 60)])
    grid = GridStrata(AXES, [even_windows(PHI, 6)])
    for phi in np.arange(-179.5, 180, 7):
        assert holders(cells, phi) == holders(grid, phi)


def test_voronoi_distances_are_scaled():
    points, values = [{"phi": 0, "x": 0}, {"phi": 30, "x": 1}], np.array([10, 1], np.float32)
    assert VoronoiStrata(AXES, points).nearest(values) == 0
    assert VoronoiStrata(AXES, points, scale={"phi": 30}).nearest(values) == 1


centers = st.lists(st.integers(-180, 179), min_size=1, max_size=6, unique=True)


@st.composite
def any_strata(draw):
    count = draw(st.integers(1, 7))
    kinds = [
        lambda: GridStrata(AXES, [even_windows(PHI, count, width=360 / count), windows_at(X, draw(centers))]),
        lambda: GridStrata(
            AXES, [even_windows(X, count, (-99, 99), 198 / count), windows_at(PHI, draw(centers))]
        ),
        lambda: GridStrata(AXES, [even_windows(PHI, count, (100, 300))]),
        lambda: VoronoiStrata(
            AXES, [{"x": x, "phi": 7 * x} for x in draw(centers)], draw(st.sampled_from([0, 0.5]))
        ),
    ]
    return draw(st.sampled_from(kinds))()


VALUES = np.random.default_rng(0).integers(-360, 360, (2000, 2)).astype(np.float32) / 2


@given(any_strata())
def test_the_nearest_stratum_has_the_nearest_centre_and_contains_the_point(strata):
    nearest = strata.nearest(VALUES)
    assert nearest.dtype == np.int32
    assert strata.contains(nearest, VALUES).all()
    squared = np.array(
        [
            sum(
                axis.wrap(VALUES[:, n] - center[axis.name]) ** 2
                for n, axis in enumerate(AXES)
                if axis.name in center
            )
            for center in map(strata.center, range(strata.count))
        ]
    )
    np.testing.assert_allclose(
        squared[nearest, np.arange(len(VALUES))], squared.min(axis=0), rtol=1e-4, atol=1e-2
    )


@pytest.mark.parametrize(
    "strata",
    [
        GridStrata(AXES, [even_windows(X, 3, (-90, 90)), even_windows(PHI, 4)]),
        VoronoiStrata(AXES, [{"phi": 0, "x": 0}, {"phi": 170, "x": 20}, {"phi": -90, "x": -60}]),
    ],
)
def test_jit_gives_what_numpy_does(strata):
    k = np.arange(len(VALUES), dtype=np.int32) % strata.count
    np.testing.assert_array_equal(jax.jit(strata.contains)(k, VALUES), strata.contains(k, VALUES))
    np.testing.assert_array_equal(jax.jit(strata.nearest)(VALUES), strata.nearest(VALUES))
