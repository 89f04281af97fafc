import numpy as np
import pytest

from neus_jax.errors import InputError
from neus_jax.storage import checkpoint
from neus_jax.storage.directory import has_started, has_writer, saved_iterations, writing


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "config.toml"])
def test_a_folder_that_is_not_a_run_is_never_written_to(tmp_path, name):
    (tmp_path / name).write_text("mine")
    for target in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="not a run"), writing(target):
            pass
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_a_second_writer_is_refused_until_the_first_is_done(tmp_path):
    with writing(tmp_path):
        assert has_writer(tmp_path)
        with pytest.raises(InputError, match="another process"), writing(tmp_path):
            pass
    assert not has_writer(tmp_path)


def test_a_checkpoint_keeps_types_and_empty_arrays_and_only_the_newest_two_stay(tmp_path):
    arrays = {"z": np.array([1e-100, 1.0]), "ids": np.array([2**40]), "none": np.zeros((0, 3), np.int8)}
    for iteration in (9, 10, 100):
        checkpoint.save(tmp_path, iteration, arrays)
    assert saved_iterations(tmp_path) == [100, 10]
    loaded = checkpoint.load(tmp_path, 100)
    assert loaded.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[name], array, strict=True)


def test_a_run_killed_inside_its_first_checkpoint_has_not_started(tmp_path):
    unfinished = tmp_path / "checkpoints" / "0.orbax-checkpoint-tmp"
    unfinished.mkdir(parents=True)
    assert not has_started(tmp_path)
    unfinished.rename(unfinished.with_name("0"))
    assert has_started(tmp_path)
