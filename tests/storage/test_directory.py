import pytest

from neus_jax.errors import InputError
from neus_jax.storage.directory import has_started, writing
from neus_jax.storage.locks import lock_state


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "config.toml"])
def test_a_folder_that_is_not_a_run_is_never_written_to(tmp_path, name):
    (tmp_path / name).write_text("mine")
    for target in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="not a run"), writing(target):
            pass
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_a_second_writer_is_refused_until_the_first_is_done(tmp_path):
    with writing(tmp_path):
        assert lock_state(tmp_path / "neus.lock") == "held"
        with pytest.raises(InputError, match="another process"), writing(tmp_path):
            pass
    assert lock_state(tmp_path / "neus.lock") == "free"


def test_a_run_killed_inside_its_first_checkpoint_has_not_started(tmp_path):
    unfinished = tmp_path / "checkpoints" / "0.orbax-checkpoint-tmp"
    unfinished.mkdir(parents=True)
    assert not has_started(tmp_path)
    unfinished.rename(unfinished.with_name("0"))
    assert has_started(tmp_path)
