import numpy as np
import pytest

from neus_jax.analysis.diagnostics import cliff_notes
from neus_jax.analysis.results import Fields
from neus_jax.regions.axis import Axis

EDGES = np.arange(-8.5, 9)
X, Y = np.meshgrid(*[np.arange(-8.0, 9)] * 2, indexing="ij")
BOWL = 0.5 * X**2 + 0.2 * Y**2


def notes(energy):
    return list(cliff_notes([Fields((Axis("x"), Axis("y")), (EDGES, EDGES), {"free_energy": energy})]))


@pytest.mark.parametrize(("beyond", "where"), [(X > 3, "x = 3, y = 0"), (Y < -4, "x = 0, y = -4")])
def test_a_wall_that_heavy_walkers_never_climbed_is_noted_with_its_place(beyond, where):
    (note,) = notes(BOWL + 10 * beyond)
    assert where in note


@pytest.mark.parametrize("energy", [4 * BOWL, np.where(X > 3, np.nan, BOWL), BOWL + 10 * (X > 6)])
def test_steep_smooth_walls_empty_bins_and_the_far_fringe_are_not(energy):
    assert notes(energy) == []
