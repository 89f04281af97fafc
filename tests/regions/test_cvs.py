"""CVs against MDTraj and against geometry worked by hand."""

import jax
import jax.numpy as jnp
import mdtraj
import numpy as np
import pytest

from neus_jax.committor.neural import Features, NeuralCommittor
from neus_jax.regions import cvs
from neus_jax.regions.axis import Axis

ATOMS, LANES = 9, 40


@pytest.fixture(scope="module")
def frames():
    topology = mdtraj.Topology()
    residue = topology.add_residue("X", topology.add_chain())
    for _ in range(ATOMS):
        topology.add_atom("C", mdtraj.element.carbon, residue)
    return mdtraj.Trajectory(np.random.default_rng(0).normal(size=(LANES, ATOMS, 3)), topology)


def measure(cv, positions, momenta=None):
    """Walkers are on the first axis here."""
    state = {"position": positions, "momentum": positions if momenta is None else momenta}
    batch = {name: np.moveaxis(np.asarray(array, np.float32), 0, -1) for name, array in state.items()}
    return np.asarray(jax.jit(cvs.CVs([cv]).evaluate)(batch))[:, 0]


def test_dihedrals_angles_and_distances_match_mdtraj(frames):
    expected = np.degrees(mdtraj.compute_dihedrals(frames, [[4, 1, 7, 2]]))[:, 0]
    np.testing.assert_allclose(measure(cvs.dihedral("d", [4, 1, 7, 2]), frames.xyz), expected, atol=2e-3)
    expected = np.degrees(mdtraj.compute_angles(frames, [[4, 1, 7]]))[:, 0]
    np.testing.assert_allclose(measure(cvs.angle("a", [4, 1, 7]), frames.xyz), expected, atol=2e-3)
    expected = mdtraj.compute_distances(frames, [[4, 1]])[:, 0]
    np.testing.assert_allclose(measure(cvs.distance("r", [4, 1]), frames.xyz), expected, rtol=1e-5)


def test_rmsd_matches_mdtraj_and_allows_no_reflection(frames):
    atoms = [0, 2, 3, 5, 8]
    cv = cvs.rmsd("r", atoms, frames.xyz[0, atoms])
    expected = mdtraj.rmsd(frames[1:], frames[0], atom_indices=atoms)
    np.testing.assert_allclose(measure(cv, frames.xyz[1:]), expected, rtol=1e-4)
    turned, mirrored = measure(cv, [frames.xyz[0][:, [1, 2, 0]] + 3, -frames.xyz[0]])
    assert turned < 1e-5
    assert mirrored > 0.1


def test_rmsd_in_a_plane():
    square = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], float)
    turned_and_doubled = np.sqrt(2) * square @ [[1, 1], [-1, 1]]
    assert measure(cvs.rmsd("r", range(4), square), [turned_and_doubled]) == pytest.approx(1, rel=1e-5)


def test_radius_of_gyration(frames):
    np.testing.assert_allclose(
        measure(cvs.gyration("g", range(ATOMS)), frames.xyz), mdtraj.compute_rg(frames), 1e-5
    )
    dumbbell = cvs.gyration("g", [0, 1], masses=np.array([1, 3]))
    assert measure(dumbbell, [[[0, 0], [4, 0]]]) == pytest.approx(np.sqrt(3))


def test_contacts_follow_the_rational_switch(frames):
    pairs = np.array([[0, 1], [0, 5], [3, 4]])
    x = mdtraj.compute_distances(frames, pairs).astype(float) / 2
    expected = ((1 - x**6) / (1 - x**12)).sum(axis=1)
    np.testing.assert_allclose(measure(cvs.contacts("c", pairs, 2.0), frames.xyz), expected, rtol=1e-5)


def test_distances_in_a_box_take_the_nearest_image():
    assert measure(cvs.distance("r", [0, 1], box=[10, 20]), [[[1, 1], [8, 17]]]) == pytest.approx(5)


def test_elements_index_the_flattened_array_and_functions_may_read_momenta():
    positions = np.arange(12).reshape(2, 3, 2)
    assert measure(cvs.position("x", 3), positions).tolist() == [3, 9]
    assert measure(cvs.momentum("p", 3), positions, -positions).tolist() == [-3, -9]
    assert measure(cvs.function("f", lambda x, scale=2: scale * x[0, 1]), positions).tolist() == [2, 14]
    assert measure(cvs.function("f", lambda x, p: x[0, 1] * p[0, 1]), positions, -positions).tolist() == [
        -1,
        -49,
    ]


def test_periodic_values_stay_below_the_upper_end():
    values = measure(cvs.position("a", 0, period=360), [[180], [-180.00002], [190], [-180]])
    assert ((values >= -180) & (values < 180)).all()
    assert values[2] == -170


SQUARE = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]], float)


def every_kind():
    random = np.random.default_rng(1)
    features = Features(("t", "r"), dihedrals=((0, 1, 2, 3),), distances=((0, 1),), position_shape=(4, 3))
    network = NeuralCommittor(features, [(random.normal(size=(3, n)), np.zeros(n)) for n in (3, 1)])
    return cvs.CVs(
        [
            cvs.position("position", 4, period=50),
            cvs.distance("distance", [0, 1], box=30),
            cvs.angle("angle", [0, 1, 2]),
            cvs.dihedral("dihedral", [0, 1, 2, 3]),
            cvs.gyration("gyration", range(4), np.arange(1, 5)),
            cvs.contacts("contacts", np.array([[0, 1], [0, 3]]), 2.0),
            cvs.contacts("sharp", np.array([[0, 1]]), 0.01, power=50),
            cvs.rmsd("rmsd", range(4), SQUARE),
            cvs.function("function", lambda x: x[0] @ x[3]),
            cvs.CV(Axis("q"), lambda state: network(None, jnp.moveaxis(state["position"], -1, 0))),
        ]
    )


@pytest.fixture(scope="module")
def gradients():
    """From one position, the gradient of each kind of CV: [4, 3, cvs]."""
    kinds = every_kind()
    own = np.eye(len(kinds.members), dtype=np.float32)  # lane n has the energy −cv n
    force = jax.jit(lambda batch: kinds.force(lambda values: -(own * values).sum(axis=1), batch))
    return lambda position: np.asarray(force(np.repeat(np.float32(position)[..., None], len(own), axis=-1)))


def test_the_force_of_each_kind_matches_finite_differences(gradients):
    evaluate, step = jax.jit(every_kind().evaluate), 2.0**-8
    moves = step * np.eye(12).reshape(4, 3, 12)
    # The stretched square has two equal singular values, where the SVD has no derivative.
    tilted = np.array([[0, 0, 0.3], [0, 0, -0.3]] * 2)
    for position in [*np.random.default_rng(2).normal(size=(3, 4, 3)), 1.5 * SQUARE + tilted]:
        up, down = (evaluate({"position": np.float32(position[..., None] + by)}) for by in (moves, -moves))
        expected = np.reshape((up - down) / (2 * step), (4, 3, -1))
        error = np.abs(gradients(position) - expected).max(axis=(0, 1))
        assert (error <= 2e-3 * np.abs(expected).max(axis=(0, 1))).all()


def test_the_force_is_finite_where_a_cv_has_no_gradient(gradients):
    line = np.outer(np.arange(4), [1, 0, 0])
    assert np.isfinite(gradients(SQUARE)).all()
    assert np.isfinite(gradients(line)).all()
    assert not gradients(line)[..., 2:4].any()  # the angle and the dihedral
    collapsed = np.delete(gradients(np.zeros((4, 3))), 2, axis=-1)  # the angle itself is undefined
    assert np.isfinite(collapsed).all()
    assert not collapsed[..., 1].any()


def test_a_cv_that_the_energy_ignores_adds_no_force():
    members = [cvs.function("norm", jnp.linalg.norm), cvs.momentum("p", 0), cvs.position("y", 1)]
    force = jax.jit(lambda batch: cvs.CVs(members).force(lambda values: 3 * values[:, 2], batch))
    assert force(np.zeros((2, 1), np.float32)).tolist() == [[0], [-3]]
