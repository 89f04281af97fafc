"""Checkpoints under any path, also those that release 0.1.0 left there."""

import errno
import shutil
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neus_jax.errors import RunError
from neus_jax.storage import checkpoint
from neus_jax.storage.directory import saved_iterations, writing

IDS = np.random.default_rng(0).integers(2**60, size=500)
ARRAYS = {"z": np.array([1e-100, 1.0]), "ids": IDS, "none": np.zeros((0, 3), np.int8)}
NAMES = ["kT[0.2]", "a\\b", "*?", "100%j%20", "{a} 'b\" |#", "gs://b", "å→", "x.__lock", "not\udcffutf8"]
RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1" / "checkpoints"


def assert_equal(found, expected):
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_a_checkpoint_keeps_types_and_empty_arrays_and_only_the_newest_two_stay(tmp_path):
    for iteration in (9, 10, 100):
        checkpoint.save(tmp_path, iteration, ARRAYS)
    assert saved_iterations(tmp_path) == [100, 10]
    assert_equal(checkpoint.load(tmp_path, 100), ARRAYS)


def test_a_process_other_than_the_first_saves_what_orbax_can_restore(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jax.process_index", lambda: 1)
        checkpoint.save(tmp_path, 7, ARRAYS)
    assert_equal(checkpoint.load(tmp_path, 7), ARRAYS)
    assert np.array_equal(ocp.PyTreeCheckpointer().restore(tmp_path / "checkpoints/7")["ids"], IDS)


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_a_path_is_only_text(tmp_path, name):
    run = tmp_path / name
    run.mkdir(parents=True)
    checkpoint.save(run, 1, ARRAYS)
    assert len(list(tmp_path.iterdir())) == 1
    assert_equal(checkpoint.load(run, 1), ARRAYS)


def test_a_released_checkpoint_reads_as_orbax_reads_it_wherever_it_is_moved(tmp_path):
    expected = ocp.PyTreeCheckpointer().restore(RELEASED / "40")
    run = tmp_path / "".join(NAMES)
    shutil.copytree(RELEASED, run / "checkpoints")
    found = checkpoint.load(run, 40)
    assert set(found) == {name for name in expected if name != "checksum" and not name.endswith(".shape")}
    assert all(np.array_equal(array, expected[name]) for name, array in found.items() if array.size)


@pytest.mark.parametrize("name", NAMES[:2])
def test_what_orbax_scattered_under_such_a_path_is_found(tmp_path, name):
    """The save is that of release 0.1.0, which gave orbax the path as it was."""
    arrays = {"z": ARRAYS["z"], "ids": ARRAYS["ids"]}
    tree = arrays | {"checksum": checkpoint._checksum(arrays)}
    checkpoint._checkpointer().save(tmp_path / name / "checkpoints" / "1", tree, force=True)
    assert_equal(checkpoint.load(tmp_path / name, 1), arrays)
    checkpoint.save(tmp_path / name, 2, ARRAYS)
    assert_equal(checkpoint.load(tmp_path / name, 1), arrays)


def test_a_save_that_cannot_be_read_back_is_an_error_and_the_earlier_ones_stay(tmp_path, monkeypatch):
    save = ocp.Checkpointer.save

    def lossy(self, path, *arguments, **options):
        save(self, path, *arguments, **options)
        shutil.rmtree(path / "ocdbt.process_0")

    with writing(tmp_path):
        for iteration in (1, 2):
            checkpoint.save(tmp_path, iteration, ARRAYS)
    monkeypatch.setattr(ocp.Checkpointer, "save", lossy)
    with pytest.raises(RunError, match="iteration 3 failed: it cannot be read") as caught, writing(tmp_path):
        checkpoint.save(tmp_path, 3, ARRAYS)
    assert caught.value.__cause__.errno == errno.EIO
    assert saved_iterations(tmp_path) == [2, 1]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = tmp_path_factory.mktemp("saved")
    checkpoint.save(run, 1, ARRAYS)
    return run


@settings(max_examples=40)
@given(st.integers(0, 100), st.floats(0, 1, exclude_max=True), st.sampled_from(["flip", "cut", "remove"]))
def test_any_damage_is_reported_or_harmless(saved, which, where, how):
    files = sorted(path for path in saved.rglob("*") if path.is_file() and path.stat().st_size)
    path = files[which % len(files)]
    whole = path.read_bytes()
    at = int(where * len(whole))
    path.write_bytes(whole[:at] + (bytes([whole[at] ^ 4]) + whole[at + 1 :] if how == "flip" else b""))
    if how == "remove":
        path.unlink()
    try:
        assert_equal(checkpoint.load(saved, 1), ARRAYS)
    except checkpoint.DamagedCheckpoint:
        pass
    finally:
        path.write_bytes(whole)
