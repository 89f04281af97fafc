import errno
import gc
import shutil
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from neus_jax.dynamics.base import CONSTRAINTS_BROKEN
from neus_jax.dynamics.markov import markov
from neus_jax.errors import RunError
from neus_jax.storage import checkpoint, log_files
from neus_jax.storage.directory import saved_iterations, writing
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.progress import read_progress
from tests.runs import files_limited_to, log_bytes, sampled, small_problem


def run_to(folder, iterations, **settings):
    return sampled(small_problem(), folder, iterations=iterations, replicas=2, **settings)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return log_bytes(run_to(tmp_path_factory.mktemp("whole"), 30))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run_to(run_to(tmp_path_factory.mktemp("original"), 10), 20)


@pytest.fixture
def run(original, tmp_path):
    """A run with checkpoints at iterations 10 and 20, in a folder other than the one it was made in."""
    return shutil.copytree(original, tmp_path / "run")


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x10
    path.write_bytes(content)


def flip_throughout(path):
    """Not every bit of the store matters, and its layout depends on timing, so a single flip may change no array."""
    for offset in range(0, size := path.stat().st_size, size // 64):
        flip(path, offset)


def largest_file(folder):
    return max(
        (path for path in (folder / "ocdbt.process_0").rglob("*") if path.is_file()),
        key=lambda p: p.stat().st_size,
    )


def test_what_a_kill_leaves_mid_log_and_mid_checkpoint_is_dropped(run, whole):
    (run / "checkpoints" / "20").rename(run / "checkpoints" / "20.orbax-checkpoint-tmp")
    for name in ("segments.bin", "frames.bin", "index.bin"):
        with (run / "log" / name).open("ab") as file:
            file.write(b"torn")
    assert SegmentLog(run).iterations == 20
    assert log_bytes(run_to(run, 30)) == whole
    assert sorted(path.name for path in (run / "checkpoints").iterdir()) == ["10", "30"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: largest_file(folder).write_bytes(b""),
        lambda folder: flip_throughout(largest_file(folder)),
        lambda folder: (folder / "_METADATA").write_text("{"),
        lambda folder: shutil.rmtree(folder / "ocdbt.process_0"),
        lambda folder: (folder / "manifest.ocdbt").unlink(),
    ],
)
def test_a_damaged_newest_checkpoint_falls_back_with_one_warning(run, whole, damage, caplog, capfd, recwarn):
    damage(run / "checkpoints" / "20")
    assert log_bytes(run_to(run, 30)) == whole
    gc.collect()  # an abandoned asyncio task complains when it is collected
    (notice,) = read_progress(run).warnings
    assert (caplog.messages, capfd.readouterr().err, recwarn.list) == ([notice], "", [])
    assert "iteration 20 is damaged" in notice
    assert "fell back to the checkpoint of iteration 10" in notice


def test_a_run_resumes_under_a_path_full_of_special_characters(tmp_path, whole):
    run = tmp_path / "kT[0.2] a\\b *?%j {x} 'å\" |#" / "run"
    assert log_bytes(run_to(run_to(run, 10), 30)) == whole
    assert read_progress(run).warnings == ()


def test_damage_to_the_log_after_the_older_checkpoint_is_made_good(run, whole):
    flip(run / "log" / "frames.bin", -3)
    assert log_bytes(run_to(run, 30)) == whole


@pytest.mark.parametrize(
    "damage",
    [lambda run: flip(run / "log" / "frames.bin", 3), lambda run: shutil.rmtree(run / "checkpoints")],
)
def test_a_run_with_no_good_state_is_left_as_it_is(run, damage):
    damage(run)
    before = log_bytes(run)
    with pytest.raises(RunError, match="cannot resume"):
        run_to(run, 30)
    assert log_bytes(run) == before


def test_a_disk_that_fills_during_the_log_gets_a_message_and_resumes(run, whole):
    size = max(path.stat().st_size for path in run.rglob("*.bin")) + 5000
    with pytest.raises(RunError, match="disk is full"), files_limited_to(size), writing(run):
        run_to(run, 30)
    assert read_progress(run).state == "failed"
    assert log_bytes(run_to(run, 30)) == whole


def test_a_disk_that_fills_during_a_checkpoint_keeps_the_older_ones(run, whole, caplog, capfd):
    # One array that cannot be compressed, since how the small ones are spread over files depends on timing.
    arrays = checkpoint.load(run, 20) | {"noise": np.random.default_rng(0).random(4000)}
    with pytest.raises(RunError, match="disk is full"), files_limited_to(8000), writing(run):
        checkpoint.save(run, 25, arrays)
    gc.collect()
    assert (caplog.messages, capfd.readouterr().err) == ([], "")
    assert saved_iterations(run) == [20, 10]
    assert log_bytes(run_to(run, 30)) == whole
    assert {path.name for path in (run / "checkpoints").iterdir()} == set(map(str, saved_iterations(run)))


def test_no_checkpoint_is_saved_ahead_of_a_log_that_did_not_reach_the_disk(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(log_files.LogWriter, "sync", full)
    with pytest.raises(RunError, match="disk is full"), writing(run):
        run_to(run, 30)
    assert saved_iterations(run) == [20, 10]


def drifting(step):
    problem = small_problem()
    return replace(problem, dynamics=markov(step), starts=problem.starts[:1].astype("float32"))


def broken_beyond_nine():
    problem = drifting(lambda key, x: x + jnp.array([0, 0.25]))
    health = lambda state: jnp.where(state["position"][1] > 9, CONSTRAINTS_BROKEN, 0)  # noqa: E731
    return replace(problem, dynamics=replace(problem.dynamics, health=health))


@pytest.mark.parametrize(
    ("problem", "fault"),
    [
        (
            lambda: drifting(lambda key, x: jnp.where(x[1] >= 9, jnp.nan, x + jnp.array([0, 0.25]))),
            "turned NaN",
        ),
        (broken_beyond_nine, "broke its constraints"),
    ],
)
def test_a_failed_walker_stops_the_run_and_the_last_good_state_stays(tmp_path, problem, fault):
    with pytest.raises(RunError, match=rf"stratum \d+ \(.*x.*\) {fault}.* by step \d+ .*timestep"):
        sampled(problem(), tmp_path, iterations=50)
    kept = SegmentLog(tmp_path)
    assert 0 < kept.iterations == saved_iterations(tmp_path)[0]
    assert kept.read(0, kept.iterations).frames["cvs"][:, 1].max() <= 9
    assert read_progress(tmp_path).state == "failed"
