from dataclasses import replace

import mdtraj
import numpy as np
import pytest

from neus_jax.committor.neural import NeuralCommittor, choose_features, load_committor
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo
from tests.butane import BUTANE

INFO = RunInfo((Axis("phi", 360.0, "deg"), Axis("d")), ("phi",), 0.1, 100, "ps", 1, position_shape=(5, 3))
RANDOM = np.random.default_rng(0)
POSITIONS = (BUTANE.positions + RANDOM.normal(0, 0.03, (6, 5, 3))).astype("f4")
VALUES = RANDOM.uniform(-180, 180, (6, 2)).astype("f4")


def test_dihedrals_and_distances_match_mdtraj():
    features = choose_features(["dihedrals", "distances"], INFO, BUTANE)
    assert features.dihedrals == ((0, 1, 2, 3), (4, 1, 2, 3))
    assert features.names[:3] == ("C1(0)–C2(1)–C3(2)–C4(3)", "H2(4)–C2(1)–C3(2)–C4(3)", "C1(0)–C2(1)")
    assert len(features.distances) == 6

    trajectory = mdtraj.Trajectory(POSITIONS, mdtraj.Topology.from_openmm(BUTANE.topology()))
    angles = mdtraj.compute_dihedrals(trajectory, features.dihedrals)
    expected = np.hstack(
        [np.cos(angles), mdtraj.compute_distances(trajectory, features.distances), np.sin(angles)]
    )
    assert np.asarray(features.encode(VALUES[:, :0], POSITIONS)) == pytest.approx(expected, abs=1e-5)
    assert features.owners.tolist() == [*range(8), 0, 1]


def test_a_periodic_cv_has_no_seam():
    features = choose_features(["phi", "d"], INFO, None)
    below, above = np.asarray(features.encode(np.array([[179.999, 2], [-180, 2]]), None))
    assert below == pytest.approx(above, abs=1e-4)


@pytest.mark.parametrize(
    ("inputs", "shape", "message"),
    [
        (["dihedral"], (5, 3), "did you mean dihedrals"),
        (["dihedrals"], (5, 3), "needs a molecule's bonds"),
        (["distances"], (2,), "one row for each particle"),
        (["positions"], (), "this run has none"),
        (["distances"], (100, 3), "makes 4950 inputs"),
    ],
)
def test_inputs_that_a_run_cannot_give_are_refused(inputs, shape, message):
    with pytest.raises(InputError, match=message):
        choose_features(inputs, replace(INFO, position_shape=shape), None)


@pytest.fixture
def committor():
    features = choose_features(["phi", "d", "dihedrals"], INFO, BUTANE)
    shapes = (((7, 4), 4), ((4, 1), 1))
    return NeuralCommittor(
        features, [tuple(RANDOM.normal(0, 0.1, n).astype("f4") for n in each) for each in shapes]
    )


def test_a_saved_committor_loads_unchanged(committor, tmp_path):
    committor.save(tmp_path / "q.npz")
    loaded = load_committor(tmp_path / "q.npz")
    assert loaded.features == committor.features
    assert np.array_equal(loaded(VALUES, POSITIONS), committor(VALUES, POSITIONS))


def test_a_file_that_is_not_a_committor_is_refused(committor, tmp_path):
    committor.save(tmp_path / "whole.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "whole.npz").read_bytes()[:400])
    np.savez(tmp_path / "pickled.npz", header=np.array({}, object))
    replace(committor, layers=committor.layers[1:]).save(tmp_path / "mismatched.npz")
    for name in ("cut", "pickled", "mismatched"):
        with pytest.raises(InputError, match="damaged or is not a committor"):
            load_committor(tmp_path / f"{name}.npz")


def test_a_call_without_the_inputs_that_it_reads_is_refused(committor):
    with pytest.raises(InputError, match="reads positions of shape"):
        committor(VALUES)
    with pytest.raises(InputError, match="one column for each of"):
        committor(VALUES[:, :1], POSITIONS)
