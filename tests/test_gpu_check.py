"""`make gpu-check`, on the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


def checked(file, *arguments):
    command = [sys.executable, "-m", "experiments.gpu_check", file, *arguments]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert str(file) in done.stdout, done.stderr
    return done.returncode, json.loads(file.read_text())


def test_every_check_passes(tmp_path):
    status, report = checked(tmp_path / "found.json")
    assert (status, [name for name, each in report.items() if not each["passed"]]) == (0, []), report
    assert len(report) == 7 and 0 < report["resume"]["killed at iteration"] < report["resume"]["iterations"]


def test_the_quick_checks_pass(tmp_path):
    status, report = checked(tmp_path / "found.json", "--only", "devices", "forces", "openmm")
    assert status == 0 and all(each["passed"] for each in report.values()), report
    assert 0 < report["forces"]["water"]["kernel"] < 1e-3 and "jaxlib" in report["devices"]["packages"]


@pytest.mark.parametrize(("minutes", "fault"), [("0.01", "stopped after"), ("5", "ended with status")])
def test_a_check_that_hangs_or_crashes_is_reported_without_paths(tmp_path, monkeypatch, minutes, fault):
    monkeypatch.setenv("JAX_PLATFORMS", "none")
    hanging = "example" if fault == "stopped after" else "devices"
    status, report = checked(tmp_path / "found.json", "--only", hanging, "--minutes", minutes)
    assert status == 1 and fault in report[hanging]["fault"] and sys.prefix not in json.dumps(report)
