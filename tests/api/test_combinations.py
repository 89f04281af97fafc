"""Every pair of features meets in some run, which gives a result or is refused by name."""

from itertools import combinations, product

import jax
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.engine.devices import Devices
from neus_jax.engine.openmm import pool
from neus_jax.storage.log import SegmentLog
from tests import peroxide

IN_A_BOX = ("water", "barostat")
FEATURES = {
    "method": ("guided", "paper", "equilibrium"),
    "engine": ("jax", "openmm"),
    "integrator": ("langevin", "brownian"),
    "surroundings": ("vacuum", "hct", "obc1", "obc2", "gbn", "gbn2", *IN_A_BOX),
    "walls": ("walled", "free"),
    "kernel": ("kernel", "no-kernel"),
    "devices": (1, 2),
}


def refusal(case):
    """The key that the message must name, or None if the manual says that this case runs."""
    if case["engine"] == "jax":
        return "system.engine" if case["surroundings"] == "barostat" else None
    return "dynamics.kernel" if case["kernel"] == "kernel" else None


def cost(case):
    """Roughly in seconds, which are mostly spent compiling."""
    if case["engine"] == "openmm":
        return 3 + 3 * (case["method"] == "equilibrium")
    return (
        5
        + 3 * (case["method"] == "equilibrium")
        + (case["kernel"] == "kernel") * (3 + 3 * (case["walls"] == "walled"))
    )


def covering_cases():
    """Chosen greedily, by new pairs for the cost. A pair is left to a refusal only if no case that runs has it."""
    cases = [dict(zip(FEATURES, values, strict=True)) for values in product(*FEATURES.values())]
    met, chosen = set(), []
    for group in ([case for case in cases if not refusal(case)], cases):
        pairs = [set(combinations(case.items(), 2)) for case in group]
        costs = np.array([cost(case) for case in group])
        while max(gains := [len(own - met) for own in pairs] / costs):
            met |= pairs[np.argmax(gains)]
            chosen.append(group[np.argmax(gains)])
    return chosen


def overrides(case):
    chosen = {
        "sampling.method": case["method"],
        "system.engine": case["engine"],
        "dynamics.kernel": case["kernel"] == "kernel",
        "stop.iterations": 12 if case["method"] == "equilibrium" else 3,
    }
    if case["integrator"] == "brownian":
        chosen |= {"dynamics.integrator": "brownian", "dynamics.friction": "1000 / ps"}
    if case["surroundings"] == "barostat":
        chosen |= {"dynamics.pressure": "1 bar", "system.cutoff": "0.5 nm"}  # so that the box may shrink
    elif case["surroundings"] not in ("vacuum", "water"):
        chosen["system.implicit_solvent"] = case["surroundings"]
    if case["engine"] == "openmm":
        chosen["system.platform"] = "Reference"
    is_costly = case["engine"] == "openmm" or case["surroundings"] in IN_A_BOX
    if is_costly and case["method"] == "equilibrium":  # an iteration has 1,600 frames
        chosen |= {"stop.iterations": 2, "dynamics.frame": "1 fs"}
    return chosen | ({"walls.d.upper": 0.27} if case["walls"] == "walled" else {})


@pytest.mark.parametrize("case", covering_cases(), ids=lambda case: "-".join(map(str, case.values())))
def test_a_combination_runs_and_is_analysed_or_is_refused_by_name(case, tmp_path, monkeypatch):
    monkeypatch.setattr(Devices, "of_run", lambda _: Devices(jax.devices()[: case["devices"]]))
    monkeypatch.setattr(pool, "cpu_workers", lambda: case["devices"])
    config, out = peroxide.config(tmp_path, waters=4 * (case["surroundings"] in IN_A_BOX)), tmp_path / "run"
    if key := refusal(case):
        with pytest.raises(neus.InputError, match=key):
            neus.run(config, out, overrides=overrides(case))
        assert not out.exists()
        return
    results, progress = neus.run(config, out, overrides=overrides(case), report=False), neus.status(out)
    step = (
        "OpenMM" if case["engine"] == "openmm" else "the kernel" if case["kernel"] == "kernel" else "jax-md"
    )
    assert (progress.state, progress.devices, progress.step.split(",")[0]) == (
        "finished",
        case["devices"],
        step,
    )
    assert results.iterations == overrides(case)["stop.iterations"]
    assert np.nansum(results.fields["theta",]["probability"]) == pytest.approx(1, abs=0.01)
    log = SegmentLog(out)
    theta, distance = log.read(0, log.iterations).frames["cvs"].T
    assert np.ptp(theta) > 5  # the slowest dynamics here, the Brownian, turns it by 5° RMS in one frame
    # The hydrogens are 0.181 nm apart in the cis form and 0.263 in the trans, and vibrate by 0.011 RMS.
    assert 0.181 - 0.066 < distance.min() < distance.max() < 0.263 + 0.066
