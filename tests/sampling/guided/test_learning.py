"""What a guide without a network learns from a made-up history."""

import numpy as np
import pytest

from neus_jax.regions.axis import Axis
from neus_jax.sampling.guided.guide import Guide
from neus_jax.sampling.guided.history import Moves
from neus_jax.sampling.guided.learning import learn
from neus_jax.sampling.guided.levels import Seen
from neus_jax.sampling.guided.readings import Reader


def round_trips():
    """A walker that lingers at x = -1 and at x = 1. It always goes out by y = -1, and comes back by y = 1."""
    random, points, basin = np.random.default_rng(0), [], []
    for side, sign in [(0, -1), (1, 1)] * 40:
        well = random.normal((sign, 0), (0.1, 0.5), (300, 2))
        path = random.normal([(x, sign) for x in sign * np.linspace(1, -1, 12)[:-1]], 0.05)
        points += [*well, *path]
        basin += [side] * (len(well) + len(path))
    points, basin, ones = np.float32(points), np.int8(basin), np.ones(len(basin) - 1)
    return Moves(ones, ones.astype(np.int32), basin[:-1], basin[1:], points[:-1], points[1:])


@pytest.mark.parametrize("reversible", [True, False])
def test_a_pass_that_only_the_other_direction_has_taken_is_learned_if_the_dynamics_is_reversible(reversible):
    reader, moves = Reader((Axis("x"), Axis("y")), (0, 1), 2, reversible=reversible), round_trips()
    ends = [Seen.of(reader, None, *each) for each in ((moves.before, moves.start), (moves.after, moves.end))]
    guide = learn(Guide.flat(reader, 2), reader, moves, ends)
    places = np.float32([(-1, 0), (-0.3, -1), (-0.3, 1)])
    well, own_pass, other_pass = guide.kind[guide.tree.cells(np.zeros(3, int), places)]
    assert own_pass > well
    assert (other_pass == own_pass) == reversible
