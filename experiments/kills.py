"""Kill a run at random moments, and check that it ends exactly as one that was left alone.

python experiments/kills.py OUT [--kills 50] [--example muller-brown] [--steps 4e8]
"""

import argparse
import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import neus_jax

NEUS = str(Path(sys.executable).with_name("neus"))
EARLY_SHARE = 0.2
"""Of the kills, those that come during start-up; the others come once the log is growing."""


def start(config: Path, out: Path, steps: float) -> subprocess.Popen:
    """Checkpoints come so often that a good share of the kills land inside one."""
    settings = ["--set", f"stop.steps={steps}", "--set", "sampling.checkpoint=0.15 s"]
    return subprocess.Popen(
        [NEUS, "run", config, "--out", out, *settings], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def log_stamp(run: Path) -> tuple[int, int]:
    index = run / "log" / "index.bin"
    return (index.stat().st_mtime_ns, index.stat().st_size) if index.exists() else (0, 0)


def kill_once(config: Path, run: Path, steps: float, rng: random.Random, early: bool) -> str:
    """Returns what the run was doing, as far as its folder shows."""
    before = log_stamp(run)
    with start(config, run, steps) as process:
        seen = {before}
        # Resuming first cuts the log back, and then compiles: the second change is a new iteration.
        while not early and len(seen) < 3 and process.poll() is None:
            time.sleep(0.01)
            seen.add(log_stamp(run))
        time.sleep(rng.uniform(0, 4.0 if early else 0.8))
        process.kill()
    if process.returncode >= 0:
        sys.exit(f"the run ended by itself, with status {process.returncode}; if that is 0, raise --steps.")
    if log_stamp(run) == before:
        return "starting up"
    if any(not path.name.isdecimal() for path in (run / "checkpoints").iterdir()):
        return "writing a checkpoint"
    return "sampling or logging" if neus_jax.status(run).state == "killed" else "analysing"


def differences(run: Path, other: Path) -> list[str]:
    names = ["log/index.bin", "log/segments.bin", "log/frames.bin", "positions.bin", "results.json"]
    different = [name for name in names if (run / name).read_bytes() != (other / name).read_bytes()]
    for path in other.glob("*.npz"):
        with np.load(path) as theirs, np.load(run / path.name) as ours:
            different += [
                f"{path.name}:{key}" for key in theirs if ours[key].tobytes() != theirs[key].tobytes()
            ]
    return different


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--example", default="muller-brown")
    parser.add_argument("--steps", type=float, default=4e8)
    args = parser.parse_args()

    config, rng = neus_jax.init(args.example, args.out / "config"), random.Random(0)
    killed, whole = args.out / "killed", args.out / "whole"
    if start(config, whole, args.steps).wait():
        sys.exit("the uninterrupted run failed.")
    moments = Counter(
        kill_once(config, killed, args.steps, rng, early=number < 2 or rng.random() < EARLY_SHARE)
        for number in range(args.kills)
    )
    print(f"{args.kills} kills over {neus_jax.status(killed).iterations} iterations:", dict(moments))
    if start(config, killed, args.steps).wait():
        sys.exit("the killed run did not resume.")
    if different := differences(killed, whole):
        sys.exit(f"the runs differ in {', '.join(different)}.")
    print(
        f"log, positions, results and fields are identical after {neus_jax.status(killed).iterations} iterations"
    )


if __name__ == "__main__":
    main()
