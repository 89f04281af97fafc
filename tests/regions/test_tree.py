import jax.numpy as jnp
import numpy as np

from neus_jax.regions.axis import Axis
from neus_jax.regions.tree import evenly_filled, halved_boxes

RANDOM = np.random.default_rng(0)
POINTS = (RANDOM.normal(size=(20_000, 2)) * [1e-3, 1e3]).astype(np.float32)
LAST_B = RANDOM.random(len(POINTS)) < 0.25


def test_cells_share_points_evenly_whatever_their_scale_and_keep_the_last_basins_apart():
    tree = evenly_filled(LAST_B, POINTS, 64)
    cells, (of_a, of_b) = tree.cells(LAST_B, POINTS), tree.leaves()
    assert set(cells[~LAST_B]) == set(of_a) and set(cells[LAST_B]) == set(of_b)
    counts = np.bincount(cells)[of_a + of_b]
    assert len(POINTS) / 64 / 4 < counts.min() and counts.max() <= 1.4 * len(POINTS) / 64
    assert set(tree.column[np.isfinite(tree.cut)]) == {0, 1}


def test_a_point_lies_in_its_box_on_the_host_and_on_the_device():
    boxes = halved_boxes([Axis("x"), Axis("y")], LAST_B, POINTS, 50, 2**13)
    on_device = type(boxes.tree)(*map(jnp.asarray, boxes.tree)).cells(
        jnp.asarray(LAST_B), jnp.asarray(POINTS)
    )
    assert (np.asarray(on_device) == boxes.cell).all() and (boxes.last_b[boxes.cell] == LAST_B).all()
    offset = np.abs(POINTS - boxes.center[boxes.cell]) / boxes.span
    assert (4 * offset.prod(axis=1) <= 1.001 * boxes.volume[boxes.cell]).all()


def test_no_box_is_cut_finer_than_a_lattice():
    sites = RANDOM.integers(5, size=(5000, 1)).astype(np.float32)
    boxes = halved_boxes([Axis("x")], np.zeros(5000, bool), sites, 10, 2**10)
    assert len(set(boxes.cell)) == 5 and boxes.volume.min() * boxes.span[0] > 0.5
