"""Measure neus-jax beside its peers, and print Markdown tables. Run it on an idle machine."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import boxes, sections, water
from benchmarks.bench import Bench, Skipped

SECTIONS = {
    "dipeptide": sections.dipeptide,
    "profile": sections.profile,
    "answer": sections.answer,
    "peptide": sections.peptide,
    "solvent": sections.solvent,
    "boxes": boxes.boxes,
    "water": water.speed,
    "large": water.large,
    "scaling": sections.scaling,
    "commands": sections.commands,
    "westpa": sections.westpa,
    "width": sections.width,
    "processes": sections.processes,
    "cuda": sections.cuda,
    "gpu": sections.gpu,
}


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every run's length")
    parser.add_argument(
        "--out", type=Path, help="keep the runs in this folder; measurements found there are reused"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("neus-jax", "jax", "jax-md", "openmm"))
    print(
        f"{processor()}, {len(os.sched_getaffinity(0))} cores; Python {platform.python_version()}, {packages}"
    )
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments.out or Path(scratch), arguments.scale)
        for name in arguments.sections or SECTIONS:
            print(f"\n### {SECTIONS[name].__doc__}\n", flush=True)
            try:
                for line in SECTIONS[name](bench):
                    print(line, flush=True)
            except Skipped as reason:
                print(f"Skipped: {reason}")


if __name__ == "__main__":
    main()
