"""One writer at a time, with and without flock, across hosts, users and releases."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock, Timeout

import neus_jax
from neus_jax.errors import InputError
from neus_jax.storage import locks
from neus_jax.storage.directory import writing
from neus_jax.storage.locks import lock_state, locked

FAILURES = ["ENOSYS", "ENOLCK", "EOPNOTSUPP"]
OTHER_HOST = "4321\nnode17\n99\n"
NOBODY = 65534
HOLDER = """
import errno, fcntl, pathlib, sys
failure, release, path = sys.argv[1:]
def fail(*_):
    raise OSError(getattr(errno, failure), failure)
if failure:
    fcntl.flock = fail
from filelock import FileLock
from neus_jax.storage.locks import locked
with FileLock(path) if release == "0.1.0" else locked(pathlib.Path(path), "busy"):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "neus.lock"


def break_flock(monkeypatch, failure):
    def fail(*_):
        raise OSError(getattr(errno, failure), failure)

    if failure:
        monkeypatch.setattr(fcntl, "flock", fail)


@contextmanager
def holder(path, failure="", release=""):
    """Another process holds the lock, and is killed at the end. Release 0.1.0 used filelock's `FileLock`."""
    command = [sys.executable, "-W", "ignore", "-c", HOLDER, failure, release, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.kill()


def refusal(path):
    try:
        with locked(path, "busy.", seconds=0):
            return None
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("failure", "release"), [("", ""), ("", "0.1.0"), ("ENOSYS", "0.1.0"), *((each, "") for each in FAILURES)]
)
def test_a_live_writer_keeps_others_out_and_a_killed_one_does_not(path, monkeypatch, failure, release):
    break_flock(monkeypatch, failure)
    with holder(path, failure, release):
        assert lock_state(path) != "free"
        assert refusal(path).startswith("busy.")
    assert lock_state(path) == "free"
    assert refusal(path) is None
    assert lock_state(path) == "free"


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("failure", ["", "ENOSYS"])
def test_the_released_lock_is_kept_out_too(path, monkeypatch, failure):
    break_flock(monkeypatch, failure)
    with locked(path, "busy"), pytest.raises(Timeout):
        FileLock(path, blocking=False).acquire()


@pytest.mark.parametrize(("theirs", "ours"), [("", "ENOLCK"), ("ENOSYS", "")])
def test_hosts_with_and_without_flock_keep_each_other_out(path, monkeypatch, theirs, ours):
    break_flock(monkeypatch, ours)
    with holder(path, theirs):
        assert f"remove {path}" in refusal(path)


@pytest.mark.parametrize("failure", ["", *FAILURES])
def test_another_hosts_marker_is_left_and_named(tmp_path, path, monkeypatch, failure):
    break_flock(monkeypatch, failure)
    (tmp_path / ".neus-run").touch()
    path.write_text(OTHER_HOST)
    assert refusal(path).endswith(f"remove {path}")
    assert neus_jax.status(tmp_path).warnings[0].endswith(f"remove {path}")
    assert path.read_text() == OTHER_HOST
    path.unlink()
    assert refusal(path) is None


def test_a_flock_that_other_hosts_cannot_see_is_backed_by_a_marker(tmp_path, path, monkeypatch):
    device, mounts = tmp_path.stat().st_dev, tmp_path / "mountinfo"
    mounts.write_text(
        f"36 25 {os.major(device)}:{os.minor(device)} / /scratch rw - lustre mgs:/fs rw,localflock\n"
    )
    monkeypatch.setattr(locks, "_MOUNTS", mounts)
    with locked(path, "busy"):
        assert path.read_text().startswith(f"{os.getpid()}\n")
        with pytest.raises(Timeout):
            FileLock(path, blocking=False).acquire()
    assert not path.exists()


@pytest.fixture
def public_run():
    """Pytest's own folders are closed to other users."""
    if os.geteuid():
        pytest.skip("only root can become another user")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        run = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-1", Path(folder, "run"))
        progress = run / "progress.json"
        progress.write_text(progress.read_text().replace('"finished"', '"running"'))
        neus_jax.status(run)  # imports what it needs, from a checkout that the other user may not read
        yield run


@contextmanager
def another_user():
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)


@pytest.mark.parametrize("failure", ["", "ENOSYS"])
def test_a_user_who_cannot_write_sees_whether_a_run_is_alive(public_run, monkeypatch, failure):
    break_flock(monkeypatch, failure)
    with holder(public_run / "neus.lock", failure), another_user():
        assert neus_jax.status(public_run).state == "running"
    with another_user():
        assert neus_jax.status(public_run).state == "killed"


@pytest.mark.parametrize("failure", ["", "ENOSYS"])
def test_a_user_who_shares_the_folder_takes_the_lock_only_after_its_owner(public_run, monkeypatch, failure):
    break_flock(monkeypatch, failure)
    public_run.chmod(0o777)
    with holder(public_run / "neus.lock", failure), another_user():
        assert refusal(public_run / "neus.lock").startswith("busy.")
    with another_user(), writing(public_run):
        assert lock_state(public_run / "neus.lock") != "free"
