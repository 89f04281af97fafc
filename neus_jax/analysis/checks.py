"""Warnings from the checks that follow an analysis: shooting tests and neural fits.

They are derived from the files that those checks leave, so every later analysis of the run repeats them.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtrc

from neus_jax.analysis.diagnostics import add_cv, run_longer
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.results import RESULTS_FILE
from neus_jax.storage.files import read_json, write_json
from neus_jax.storage.info import RunInfo

COMMITTOR_ERROR = 0.1
"""A committor whose RMS error is larger than this gets a warning."""
_SIGNIFICANCE = 0.001
"""Shots contradict a committor only if an exact one would miss them so widely with less than this probability."""
_BY_SHOTS, _BY_FIT = "Shots contradict the committor", "A neural fit contradicts the grid committor"
_HARM = (
    "The rates do not assume an exact committor, but a slow coordinate that is not stratified can bias them."
)

Check = Mapping[str, Any]
"""The content of `fit.json` or of a `shooting-<name>.json`."""


def check_files(*folders: Path) -> list[Path]:
    """The checks stored in any of `folders`. One in a later folder replaces an earlier one of the same name."""
    patterns = "fit.json", "shooting-*.json"
    paths = (path for folder in folders for pattern in patterns for path in sorted(folder.glob(pattern)))
    return list({path.name: path for path in paths}.values())


def with_check_warnings(warnings: Iterable[str], info: RunInfo, *folders: Path) -> list[str]:
    """`warnings`, with those of the checks now in `folders` in place of those of earlier checks."""
    found = (check_warning(read_json(path), info) for path in check_files(*folders))
    return [*(each for each in warnings if not each.startswith((_BY_SHOTS, _BY_FIT))), *filter(None, found)]


def refresh_warnings(info: RunInfo, run: Path, folder: Path) -> dict[str, Any]:
    """Bring the warnings in the `results.json` of `folder` up to date with the checks, and return its content."""
    if not (path := folder / RESULTS_FILE).is_file():
        return {"warnings": with_check_warnings((), info, run, folder)}
    results = read_json(path)
    results["warnings"] = with_check_warnings(results["warnings"], info, run, folder)
    write_json(path, results)
    return results


def check_warning(check: Check, info: RunInfo) -> str | None:
    return _shooting_warning(check, info) if "hits" in check else _fit_warning(check, info)


def beyond_noise(predicted: np.ndarray, hits: np.ndarray, shots: int) -> bool:
    """Whether the shots miss the predictions by more than binomial noise explains.

    With p = hits / shots and an exact q, the statistic (p − q)² − p(1 − p)/(shots − 1) has mean 0 and variance
    2 q²(1 − q)² / (shots (shots − 1)). Its sum over the states is compared with a shifted χ² of those moments.
    """
    measured, spread = hits / shots, np.maximum(predicted * (1 - predicted), 1e-12)
    excess = np.sum((measured - predicted) ** 2 - measured * (1 - measured) / (shots - 1))
    shift, variance = spread.sum() / shots, 2 * np.sum(spread**2) / (shots * (shots - 1))
    scale = variance / (2 * shift)
    return bool(excess > 0 and chdtrc(shift / scale, (excess + shift) / scale) < _SIGNIFICANCE)


def _shooting_warning(check: Check, info: RunInfo) -> str | None:
    name, predicted, hits = check["name"], np.array(check["predicted"]), np.array(check["hits"])
    if check["error"] <= COMMITTOR_ERROR or not beyond_noise(predicted, hits, check["shots"]):
        return None
    mean, expected = check["mean"], predicted.mean()
    is_biased = mean["low"] is not None and not mean["low"] <= expected <= mean["high"]
    if name == "neural":
        remedy = "Fit it again with more --inputs, or on a longer run."
    elif set(info.stratified) - set(name.split("-")) and name != "-".join(info.stratified):
        remedy = (
            "That grid leaves out stratified CVs, so first shoot one that has them, or a neural committor."
        )
    elif is_biased and abs(mean["value"] - expected) > check["error"] / 2:
        remedy = (
            f"Much of that is a bias of the map. {run_longer(info)}, or use more --bins, and shoot again."
        )
    else:
        remedy = (
            f"States in one bin differ in their fate, so the map of q+ is only an average. {_HARM} Use more --bins "
            f"if they are coarse, or find the missing coordinate with `neus fit` and {add_cv(info)}."
        )
    (low, high), target = check["between"], Pair.of(check.get("pair")).labels[1]
    return (
        f"{_BY_SHOTS} ({name}): where its q+ is {low:g} to {high:g}, it is off by {check['error']:.2f} RMS beyond "
        f"the shots' own noise, and {mean['value']:.0%} of them reach {target} against a predicted {expected:.0%}. "
        f"{remedy}"
    )


def _fit_warning(check: Check, info: RunInfo) -> str | None:
    """Both errors contain the same noise, so the difference of their squares is a lower bound on the grid's own."""
    gain = check["grid_error"] ** 2 - check["held_out_error"] ** 2
    if gain <= COMMITTOR_ERROR**2:
        return None
    rises = check["importance"].items()
    leads = [name for name, rise in rises if name not in info.stratified and rise > COMMITTOR_ERROR / 10][:3]
    remedy = f"The network relies on {', '.join(leads)}. {_HARM} If it is such a coordinate, {add_cv(info)}. "
    return (
        f"{_BY_FIT}: it predicts held-out outcomes so much better that the grid's q+ is off by at least "
        f"{gain**0.5:.2f} RMS. {remedy if leads else ''}`neus analyze --committor neural` uses the network instead."
    )
