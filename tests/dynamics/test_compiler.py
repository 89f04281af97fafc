import os

import pytest

from neus_jax.dynamics import compiler

OURS = "--xla_backend_extra_options=-small-loop-cost=2000"
THEIRS = "--xla_backend_extra_options=-unroll-count=2"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", OURS),
        ("--xla_dump_to=x", f"--xla_dump_to=x {OURS}"),
        (THEIRS, THEIRS),
        ("flags.txt", "flags.txt"),
    ],
)
def test_the_users_xla_flags_are_kept_and_ours_is_added_once(before, after, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", before)
    monkeypatch.setattr(compiler, "entry_points", lambda group: [])
    monkeypatch.setattr(compiler, "_NEWEST_TRIED", (99, 0))
    compiler.interleave_loops()
    compiler.interleave_loops()
    assert os.environ["XLA_FLAGS"] == after


def test_a_jaxlib_newer_than_those_tried_gets_no_llvm_option(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(compiler, "_NEWEST_TRIED", (0, 9))
    compiler.interleave_loops()
    assert os.environ["XLA_FLAGS"] == ""
