"""Sweeps against stand-ins for Slurm's programs."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from neus_jax.errors import RunError
from neus_jax.sweeps import slurm
from neus_jax.sweeps.task import Task

SBATCH = """
import json, os, sys
jobs = os.environ["JOBS"]
number = len(os.listdir(jobs)) + 1
if number > int(os.environ.get("MOST_JOBS", 99)):
    sys.exit("sbatch: error: QOSMaxSubmitJobPerUserLimit")
with open(f"{jobs}/{number}", "w") as file:
    json.dump({"script": open(sys.argv[1]).read(), "environment": dict(os.environ)}, file)
print("Submitted batch job", number)
"""


class Cluster:
    """Records what is submitted. Its queue is empty, so every task is lost, unless a test changes `squeue`."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "jobs").mkdir(parents=True)
        self.program("sbatch", SBATCH, f"{sys.executable} -S")
        self.program("scancel", f'echo "$@" > {folder}/cancelled')
        self.program("squeue", f"ls {folder}/jobs | wc -l >> {folder}/submitted-when-asked")
        self.program("scontrol", "exit 1")
        self.program("srun", "")

    def program(self, name, body, interpreter="/bin/sh"):
        (self.folder / name).write_text(f"#!{interpreter}\n{body}\n")
        (self.folder / name).chmod(0o755)

    def jobs(self):
        return [json.loads(path.read_text()) for path in sorted((self.folder / "jobs").iterdir())]

    def sweep(self, count, jobs=None, options=None, name="sweep"):
        (self.folder / name / "tasks").mkdir(parents=True)
        tasks = [Task(str(self.folder / name), str(n), "gone.toml", {}, "goal") for n in range(count)]
        slurm.run_on_slurm(tasks, jobs, options or {}, lambda: False)
        return tasks


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path / 'cluster'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JOBS", str(tmp_path / "cluster" / "jobs"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(slurm, "_QUEUE_SECONDS", 0)
    monkeypatch.setattr(slurm, "_POLL_SECONDS", 0)
    return Cluster(tmp_path / "cluster")


def test_an_array_carries_the_options_and_a_lost_task_fails(cluster):
    options = {"partition": "gpu", "cpus-per-task": 4, "exclusive": True, "requeue": False, "nice": 0}
    tasks = cluster.sweep(4, 3, options)
    (job,) = cluster.jobs()
    flags = set(re.findall("#SBATCH --(.*)", job["script"]))
    assert {"array=0-3%3", "partition=gpu", "cpus-per-task=4", "exclusive", "nice=0"} <= flags
    assert not any(flag.startswith(("time", "requeue")) for flag in flags)
    assert {task.ending().status for task in tasks} == {"failed"}


@pytest.mark.parametrize(
    ("config", "jobs", "arrays", "first_asked_after"),
    [
        ("MaxArraySize            = 3", None, ["0-2%3", "0-2%3", "0-1%2"], 3),
        ("MaxArraySize = 1001\nSchedulerParameters = bf_window=60,max_array_tasks=4", 2, ["0-3%2"] * 2, 1),
    ],
)
def test_arrays_keep_to_the_clusters_limit_and_together_to_jobs(
    cluster, config, jobs, arrays, first_asked_after
):
    cluster.program("scontrol", f"echo '{config}'")
    tasks = cluster.sweep(8, jobs)
    assert [re.search("--array=(.*)", job["script"])[1] for job in cluster.jobs()] == arrays
    assert int((cluster.folder / "submitted-when-asked").read_text().split()[0]) == first_asked_after
    assert all(task.ending() for task in tasks)


def test_inside_a_job_its_variables_are_hidden_and_the_users_stay(cluster, monkeypatch):
    outer = {"SLURM_JOB_ID": "5", "SLURM_CPU_BIND": "mask_cpu:0x1", "CUDA_VISIBLE_DEVICES": "3"}
    users = {"SLURM_CONF": "/opt/slurm.conf", "SBATCH_ACCOUNT": "lab"}
    for name, value in (outer | users).items():
        monkeypatch.setenv(name, value)
    cluster.sweep(2)
    seen = cluster.jobs()[0]["environment"]
    assert users.items() <= seen.items() and not outer.keys() & seen.keys()
    assert (outer | users).items() <= os.environ.items()


@pytest.mark.parametrize("name", ["50%a_%j", "a\\b it's #1", "kT[0.2] $x *"])
def test_slurms_files_land_in_the_sweep_whatever_its_name(cluster, name):
    cluster.sweep(2, name=name)
    output = re.search("--output='?([^'\n]*)", cluster.jobs()[0]["script"])[1]
    folder = cluster.folder / name / "tasks" / "slurm"
    assert not set(str(Path(output).parent)) & set("%\\")
    assert Path(output).parent.samefile(folder)
    assert (folder / "1_1_submitted.pkl").is_file()


def test_the_submitted_script_makes_its_task(cluster):
    tasks = cluster.sweep(2, name="100%j 'done'")
    cluster.program("srun", 'shift 5; exec "$@"')
    job = {"SLURM_JOB_ID": "2", "SLURM_ARRAY_JOB_ID": "1", "SLURM_ARRAY_TASK_ID": "1", "SLURM_NTASKS": "1"}
    subprocess.run(["bash", "-c", cluster.jobs()[0]["script"]], env=os.environ | job, check=True)
    assert "gone.toml" in tasks[1].ending().error and "Slurm ended it" in tasks[0].ending().error


def test_a_refused_array_cancels_those_before_it(cluster, monkeypatch):
    cluster.program("scontrol", "echo MaxArraySize = 2")
    monkeypatch.setenv("MOST_JOBS", "2")
    with pytest.raises(RunError, match="refused the array: QOSMaxSubmit"):
        cluster.sweep(6)
    assert (cluster.folder / "cancelled").read_text() == "1 2\n"


def test_a_sweep_does_not_wait_for_ever_on_a_queue_that_fails(cluster, monkeypatch):
    cluster.program("squeue", "exit 1")
    monkeypatch.setattr(slurm, "_SILENCE_SECONDS", 0.05)
    with pytest.raises(RunError, match="squeue keeps failing"):
        cluster.sweep(2)
