import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from neus_jax.regions.axis import Axis
from neus_jax.regions.basins import Rectangle
from neus_jax.sampling.guided.companions import companions, torsion_angles
from neus_jax.sampling.guided.readings import Reader

READER = Reader((Axis("angle", 360.0), Axis("x")), (2, 0), 1, velocities=3)
UPDATED = jax.jit(lambda readings, cvs: READER.updated(readings, cvs, {}))
PHI, PSI, OMEGA = (4, 6, 8, 14), (6, 8, 14, 16), (0, 4, 6, 8)
BONDED_TO = [0, 0, 0, 0, 4, 4, 6, 6, 8, 8, 10, 10, 10, 8, 14, 14, 16, 16, 18, 18, 18]
"""For each of the dipeptide's atoms after the first, the earlier atom that it is bonded to."""
DIPEPTIDE_BONDS = np.column_stack([BONDED_TO, np.arange(1, 22)])


def read(frames):
    readings = READER.at_rest(frames[0])
    for cvs in frames[1:]:
        readings = UPDATED(readings, cvs)
    return np.asarray(readings)


def test_velocities_are_the_latest_changes_and_go_the_short_way_round():
    frames = np.float32([[[0.0, 9, 170]], [[1.0, 9, 178]], [[0.5, 9, -176]]])
    np.testing.assert_allclose(read(frames)[0], [-176, 0.5, 6, -0.5, 8, 1, 0, 0])


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_a_reversed_reading_is_the_reading_of_the_frames_in_the_opposite_order(seed):
    frames = np.random.default_rng(seed).uniform(-170, 170, (4, 5, 3)).astype(np.float32)
    np.testing.assert_allclose(READER.reversed(read(frames)), read(frames[::-1]), atol=1e-3)


def test_exploring_follows_the_cvs_in_which_another_basin_is_still_out_of_reach():
    box = Rectangle({"angle": (170, -170), "x": (1, np.inf)})
    reader = READER._replace(stratified=2, goals=((1, 0, box), (1, 1, box)))
    assert reader.leading(0, np.float32([[-175, 0], [20, 0.9]])) == [1]
    assert reader.leading(0, np.float32([[160, 2]])) == [0]
    assert reader.leading(0, np.float32([[-175, 0], [0, 2]])) == reader.leading(1, np.zeros((1, 2))) == [0, 1]


def test_the_dipeptide_has_its_amide_torsions_and_six_impropers_as_companions_and_none_is_redundant():
    found = companions([PHI, PSI], [PHI, PSI], DIPEPTIDE_BONDS)
    assert found[:2] == [OMEGA, (8, 14, 16, 18)] and [atoms[1] for atoms in found[2:]] == [4, 6, 8, 8, 14, 16]
    assert companions([PHI, PSI], [PHI, PSI, OMEGA], DIPEPTIDE_BONDS) == found[1:]
    position = np.random.default_rng(0).normal(size=(22, 3, 1)).astype(np.float32)
    slopes = jax.jit(jax.jacfwd(lambda at: torsion_angles([PHI, PSI, *found], at)))(position)
    assert np.linalg.matrix_rank(slopes.reshape(10, -1), rtol=1e-4) == 10


def test_a_cv_that_is_no_chain_of_bonds_has_no_companions():
    assert companions([(), (1, 5, 9, 19)], [], DIPEPTIDE_BONDS) == []
