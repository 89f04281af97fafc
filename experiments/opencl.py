"""The OpenMM engine on OpenCL, against the Reference platform: each kind of wall and bias, and whole runs.

    python -m experiments.opencl OUT [vacuum] [cube] [slanted] [membrane] [runs]

OpenCL shares most of its code with CUDA and HIP, and runs on a CPU with PoCL: see docs/openmm.md. The figures go to
`OUT/opencl.json`. It exits with 1 if any result differs.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import neus_jax as neus
from oracles import dimer
from oracles.openmm_platform import SETTINGS, compare_cvs, dimer_among_solvent

RUNS = {
    "guided": {"stop": {"steps": 100_000}, "strata.d.count": None},
    "equilibrium": {"stop": {"iterations": 15}, "dynamics.pressure": "100 bar"},
}
BRUTE_FORCE_ERROR = 0.02


def forces(out: Path, setting: str) -> Iterator[dict]:
    for name, found in compare_cvs(out, setting, "OpenCL"):
        errors = "  ".join(
            f"{part} {found.forces[part]:.0e} {found.energies[part]:.0e}" for part in found.forces
        )
        print(f"{setting:9}{name:21}{errors}{'' if found.passed else '  DIFFERS'}", flush=True)
        yield {"setting": setting, "cv": name, "passed": found.passed} | found._asdict()


def runs(out: Path) -> Iterator[dict]:
    """A run passes if both its rates are within three standard errors of brute force."""
    exact = dimer.brute_force()
    print(f"brute force: {exact[0]:.3f} and {exact[1]:.3f} / ps")
    for method, overrides in RUNS.items():
        for platform in ("Reference", "OpenCL"):
            results = neus.run(
                dimer_among_solvent(platform),
                out / f"{method}-{platform}",
                overrides=overrides | {"sampling.method": method, "analysis": {"bins": 8, "paths": 0}},
                report=False,
            )
            rates = np.array([(x.value, x.low, x.high) for x in (results.rate_ab, results.rate_ba)])
            errors = np.hypot(np.log(rates[:, 2] / rates[:, 1]) / 4, BRUTE_FORCE_ERROR)
            passed = bool((np.abs(np.log(rates[:, 0] / exact)) < 3 * errors).all())
            shown = " and ".join("{:.3f} [{:.3f}, {:.3f}]".format(*rate) for rate in rates)
            print(f"{method} on {platform}: {shown}{'' if passed else '  DIFFERS'}", flush=True)
            yield {"method": method, "platform": platform, "passed": passed, "rates": rates.tolist()}


def main(out: Path, parts: list[str]) -> bool:
    out.mkdir(parents=True, exist_ok=True)
    print("Each pair of figures is the relative error of the forces, and then of the energy.")
    rows = [row for part in parts for row in (runs(out) if part == "runs" else forces(out, part))]
    (out / "opencl.json").write_text(json.dumps(rows, indent=1))
    return all(row["passed"] for row in rows)


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - {*SETTINGS, "runs"}:
        sys.exit(__doc__)
    sys.exit(not main(Path(sys.argv[1]), sys.argv[2:] or [*SETTINGS, "runs"]))
