"""Check neus-jax on this machine's GPUs, or else on its CPU, and write one file that says what happened.

    python -m experiments.gpu_check [FILE] [--only CHECK ...] [--minutes 9.5]

Each check has a process of its own, so that one which crashes or hangs spoils no other. The file is written again
after each. It names the devices and the versions of the packages, and holds no path, user name or host name.
"""

import argparse
import json
import os
import platform
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from getpass import getuser
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np

import neus_jax as neus

Found = dict[str, Any]
PACKAGES = re.compile("neus|jax|nvidia|openmm|llvmlite|numpy|scipy|orbax", re.IGNORECASE)
RESUMED = {
    "sampling.replicas": 2,
    "sampling.survey": False,
    "stop.steps": 6e6,
    "sampling.checkpoint": "0.5 s",
}
FILES = ("log/segments.bin", "log/frames.bin", "log/index.bin", "positions.bin")


def devices(folder: Path) -> Found:
    """JAX must see a GPU if the driver does."""
    import jax

    listed = ""
    with suppress(OSError):
        query = ["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv,noheader"]
        done = subprocess.run(query, capture_output=True, text=True)
        listed = done.stdout if done.returncode == 0 else ""
    return {
        "passed": not listed or jax.default_backend() != "cpu",
        "jax": [device.device_kind for device in jax.devices()],
        "driver": listed.splitlines(),
        "processor": f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        "packages": {each.name: each.version for each in distributions() if PACKAGES.search(each.name)},
    }


def forces(folder: Path) -> Found:
    """The RMS errors of the jax-md step and of the kernel, against OpenMM's Reference platform."""
    from openmm import app

    from oracles import water
    from oracles.peptide import FORCEFIELD, write_peptide
    from oracles.stepping import step_forces

    peptide, files = write_peptide(folder / "peptide.pdb", 2), water.forcefield("tip3p")
    box = water.write_box(folder / "box.pdb", "tip3p", (1.9,) * 3, "ions")
    in_solvent = app.ForceField(FORCEFIELD, "implicit/obc2.xml").createSystem(
        app.PDBFile(str(peptide)).topology, constraints=app.HBonds
    )
    in_water = water.system_of(app.PDBFile(str(box)).topology, files, 0.9)
    cases = {
        "implicit solvent": (
            peptide,
            {"forcefield": [FORCEFIELD], "implicit_solvent": "obc2"},
            in_solvent,
            1e-4,
        ),
        "water": (box, {"forcefield": files, "cutoff": 0.9}, in_water, 1e-3),
    }
    found: Found = {"passed": True}
    for name, (structure, keys, system, tolerance) in cases.items():
        positions, *ours = step_forces(structure, **keys)
        true = water.converged_forces(system, positions)
        errors = [float(np.linalg.norm(each - true) / np.linalg.norm(true)) for each in ours]
        found[name] = dict(zip(("jax-md", "kernel"), errors, strict=False))
        found["passed"] &= all(error < tolerance for error in errors)
    return found


def compared(estimate: neus.Estimate, true: float) -> Found:
    """It passes within twice the half-width of its 95% interval, which is four standard errors or more."""
    if estimate.low is None:
        return {"passed": False, "estimate": str(estimate), "true": true}
    miss, width = np.log(estimate.value / true), np.log(estimate.high / estimate.low)
    return {"passed": bool(abs(miss) < width < 1), "estimate": str(estimate), "true": true}


def rates(folder: Path) -> Found:
    """Each method's flux on a model with an exact answer."""
    from oracles import well
    from oracles.lattice import Lattice

    lattice, found = Lattice(size=13, beta=2.0), {}
    on_lattice = lattice.config((4, 3)) | {"stop": {"iterations": 250}}
    cases = {
        "guided": (on_lattice | {"strata": {"x": "auto", "y": "auto"}}, lattice.exact.flux),
        "paper": (on_lattice, lattice.exact.flux),
        "equilibrium": (well.config(0.15, 2e7), well.solve(0.15).estimates["flux_ab"]),
    }
    for method, (config, true) in cases.items():
        changes = {"sampling.method": method, "sampling.replicas": 1, "sampling.survey": False}
        found[method] = compared(
            neus.run(config, folder / method, overrides=changes, report=False).flux_ab, true
        )
    return {"passed": all(each["passed"] for each in found.values())} | found


def resume(folder: Path) -> Found:
    """A run of the dipeptide that is killed after a checkpoint must end with the bits of one that is left alone."""
    config, killed, whole = (
        neus.init("alanine-dipeptide", folder / "config"),
        folder / "killed",
        folder / "whole",
    )
    script = f"import sys, neus_jax; neus_jax.run(*sys.argv[1:], overrides={RESUMED}, analyze=False)"
    slowly = "import time; " + script.replace("analyze=", "progress=lambda _: time.sleep(0.5), analyze=")
    with subprocess.Popen([sys.executable, "-c", slowly, config, killed]) as process:
        while process.poll() is None and not any(
            each.name.isdecimal() for each in killed.glob("checkpoints/[1-9]?*")
        ):
            time.sleep(0.02)
        process.kill()
    at = neus.status(killed)
    last = [neus.run(config, out, overrides=RESUMED, analyze=False) for out in (killed, whole)]
    different = [name for name in FILES if (killed / name).read_bytes() != (whole / name).read_bytes()]
    moments = {"killed at iteration": at.iterations, "iterations": last[1].iterations}
    return {
        "passed": at.state == "killed" and not different,
        "different": different,
        "step": last[1].step,
    } | moments


def openmm(folder: Path) -> Found:
    """The platform that a run would choose, against the Reference platform."""
    from oracles.openmm_platform import check_platform

    return check_platform(folder)


def speed(folder: Path) -> Found:
    """Guided NEUS on the dipeptide for 200 iterations, with as many replicas as fill the devices."""
    changes = {"stop.steps": None, "stop.iterations": 200, "sampling.survey": False}
    last = neus.run(
        neus.init("alanine-dipeptide", folder / "config"), folder / "run", overrides=changes, analyze=False
    )
    return {
        "passed": last.state == "finished",
        "steps a second": round(last.timed_steps / last.seconds),
        "useful lanes": round(last.steps / last.lane_steps, 3),
    } | {name: getattr(last, name) for name in ("replicas", "devices", "step")}


def example(folder: Path) -> Found:
    """The example `alanine-dipeptide` to its report, against a separate program's flux."""
    from experiments.seeded import DIPEPTIDE

    results = neus.run(neus.init("alanine-dipeptide", folder / "config"), folder / "run")
    seconds = {"seconds of sampling": round(neus.status(folder / "run").seconds, 1)}
    return compared(results.flux_ab, DIPEPTIDE["flux_ab"]) | seconds | {"warnings": list(results.warnings)}


CHECKS: dict[str, Callable[[Path], Found]] = {
    each.__name__: each for each in (devices, forces, speed, resume, rates, openmm, example)
}


def apart(command: list[str], result: Path, seconds: float) -> Found:
    """What a command writes to `result`, or else how it ended. All its processes are ended after so many seconds."""
    began = time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as printed:
        process = subprocess.Popen(command, stdout=printed, stderr=subprocess.STDOUT, start_new_session=True)
        try:
            fault = f"it ended with status {status}" if (status := process.wait(seconds)) else None
        except subprocess.TimeoutExpired:
            fault = f"it was stopped after {seconds:.0f} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        printed.seek(0)
        lines = [anonymous(line) for line in printed.read().splitlines()[-40:]]
    found = json.loads(anonymous(result.read_text())) if result.exists() else {}
    found |= {"passed": False, "fault": fault} if fault else {}
    return found | {"seconds": round(time.monotonic() - began, 1)} | ({"printed": lines} if lines else {})


def anonymous(text: str) -> str:
    """Without the folders of any path, or the names of this user and this host."""
    text = re.sub(r"(?<![\w.])/(?:[^/\s\"']+/)+", ".../", text)
    for name in (socket.gethostname(), getuser()):
        text = re.sub(rf"\b{re.escape(name)}\b", "...", text)
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path, nargs="?", default=Path("gpu-check.json"))
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--minutes", type=float, default=9.5, help="for all checks together")
    parser.add_argument("--within", choices=CHECKS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.within:
        args.file.write_text(json.dumps(CHECKS[args.within](args.file.parent), default=np.generic.item))
        return
    report, deadline = dict[str, Found](), time.monotonic() + 60 * args.minutes
    for number, name in enumerate(args.only):
        # One check may take a third of the time, so that one which hangs leaves some for the others.
        seconds = max(
            min(deadline - time.monotonic(), 60 * args.minutes / min(len(args.only) - number, 3)), 1
        )
        with tempfile.TemporaryDirectory() as folder:
            result = Path(folder, "result.json")
            command = [sys.executable, "-m", "experiments.gpu_check", str(result), "--within", name]
            report[name] = found = apart(command, result, seconds)
        args.file.write_text(json.dumps(report, indent=1, ensure_ascii=False) + "\n", "utf-8")
        print(f"{name:8} {'passed' if found['passed'] else 'FAILED'} in {found['seconds']:.0f} s", flush=True)
    print(f"Please send us {args.file}, whether or not all passed.")
    sys.exit(not all(found["passed"] for found in report.values()))


if __name__ == "__main__":
    main()
