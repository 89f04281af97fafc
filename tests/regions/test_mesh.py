import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh

MESH = Mesh(Grid((Axis("phi", 360.0), Axis("d")), (np.linspace(-180, 180, 13), np.linspace(1, 3, 9))))


def marked(*cells):
    table = np.zeros((12, 8), bool)
    table[tuple(np.transpose(cells))] = True
    return table.ravel()


@given(st.integers(0, 2**31))
def test_the_spline_is_scipys_across_the_seam_and_constant_off_the_grid(seed):
    random = np.random.default_rng(seed)
    table, values = random.normal(size=(12, 8)), random.uniform([-400, 0], [400, 4], (50, 2))
    padded = np.pad(np.pad(table, [(0, 0), (2, 2)], "edge"), [(24, 24), (0, 0)], "wrap")
    places = [(values[:, 0] + 180) / 30 + 23.5, (values[:, 1].clip(1, 3) - 1) * 4 + 1.5]
    expected = map_coordinates(padded, places, order=2, prefilter=False)
    np.testing.assert_allclose(MESH.spline(table.ravel(), values), expected, atol=1e-12)
    np.testing.assert_allclose(
        MESH.spline(jnp.asarray(table.ravel()), jnp.asarray(values)), expected, atol=1e-4
    )


def test_distances_and_connections_go_round_a_period_and_not_round_an_edge():
    distances = MESH.distances(marked((0, 0)), np.array([2.0, 1.0])).reshape(12, 8)
    assert (distances[11, 0], distances[0, 7], distances[8, 0]) == (0.5, 7, 2)
    assert MESH.connects(marked((0, 0), (11, 1)), marked((0, 0)), marked((11, 1)))
    assert not MESH.connects(marked((0, 0), (0, 7)), marked((0, 0)), marked((0, 7)))
