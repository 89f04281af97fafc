from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.regions.axis import Axis
from neus_jax.regions.basins import Basins, Ellipse, Rectangle
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh
from neus_jax.sampling.equilibrium.ridges import Bands, Ridges
from neus_jax.storage.log import CORE, zone_depth, zone_label

AXES = [Axis(name, 360.0) for name in "abcde"]
MESHES = [Mesh(Grid((axis,), (np.linspace(-180, 180, 289),))) for axis in AXES]
WELLS = [150, -120], [40, 80]
CORNERS = list(product((0, 1), repeat=len(AXES)))


@given(st.lists(st.sampled_from(CORNERS), min_size=2, max_size=8, unique=True), st.integers(0, 99))
def test_no_slow_walk_changes_sides_outside_the_core(corners, seed):
    """Most boxes hold no basin, one well lies across the seam, and the free energy is noise."""
    shapes = (
        [Rectangle({axis.name: WELLS[n] for axis, n in zip(AXES, each, strict=True)})] for each in corners
    )
    basins, random = Basins(AXES, dict(enumerate(shapes))), np.random.default_rng(seed)
    slab = Ridges.unknown(Bands.between(basins.extents(), MESHES))
    slab.moves[:, 4] = 1
    slab.redraw(list(random.normal(size=(len(AXES), 288))))
    moves = (
        np.eye(len(AXES))[random.integers(len(AXES), size=400).repeat(50)]
        * random.choice([-2, 2], 400).repeat(50)[:, None]
    )
    walk = AXES[0].wrap(np.cumsum(moves, axis=0))
    labels = basins.label(walk)
    zones = slab.zones_at(walk, labels)
    changes = np.flatnonzero(np.diff(zone_label(zones)))
    assert (
        len(changes)
        and (np.minimum(zone_depth(zones[changes]), zone_depth(zones[changes + 1])) == CORE).all()
    )
    assert (slab.outlook(walk).side[labels > 0] == labels[labels > 0] - 1).all()


def test_basins_that_overlap_along_every_cv_have_no_ridge_between_them():
    discs = {name: [Ellipse({"a": place, "b": place}, 20.0)] for name, place in (("A", 0), ("B", 30))}
    assert Bands.between(Basins(AXES, discs).extents(), MESHES) is None
