"""`status`: the progress and health of a run, without disturbing it."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from neus_jax.storage.directory import LOCK_FILE, is_claimed, is_run
from neus_jax.storage.files import read_json
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.locks import lock_state, stale_advice
from neus_jax.storage.progress import Progress, read_progress


def status(run: str | PathLike[str]) -> Progress:
    """How far the run in the folder `run` has come, with the warnings of its latest analysis."""
    run = Path(run)
    lock = lock_state(run / LOCK_FILE) if is_claimed(run) else "free"
    doubts = (f"The run may have ended. {stale_advice(run / LOCK_FILE)}",) if lock == "unknown" else ()
    if is_claimed(run) and not is_run(run):
        return Progress(state="killed" if lock == "free" else "starting", warnings=doubts)
    info = read_info(run)
    results = read_json(run / "results.json") if (run / "results.json").is_file() else None
    progress = read_progress(run) or Progress(strata=info.basin_count * info.strata, replicas=info.replicas)
    if info.imported and results:
        done = {key: results[key] for key in ("iterations", "steps")}
        return Progress(state="finished", fraction=1.0, warnings=tuple(results["warnings"]), **done)
    if progress.state in ("starting", "running") and lock == "free":
        progress = replace(progress, state="killed", seconds_left=None)
    elif progress.state in ("starting", "running"):
        progress = replace(progress, warnings=(*doubts, *progress.warnings))
    return replace(
        progress, warnings=tuple(dict.fromkeys([*progress.warnings, *_warnings(progress, results, info)]))
    )


def _warnings(progress: Progress, results: dict | None, info: RunInfo) -> list[str]:
    if results and results["iterations"] == progress.iterations:
        return results["warnings"]
    warnings = []
    counts = progress.departures or {"A": progress.crossings_ab, "B": progress.crossings_ba}
    names, stuck = list(counts), [name for name, count in counts.items() if not count]
    among = " and ".join(names) if len(names) == 2 else "the states"
    if progress.iterations and stuck == names:
        warnings.append(
            f"No walker has crossed between {among} yet. If this lasts, start a new run with {info.ensemble.finer}."
        )
    elif progress.iterations and stuck:
        target = names[1 - names.index(stuck[0])] if len(names) == 2 else "another"
        warnings.append(
            f"{among if len(names) == 2 else 'The states'} are not yet connected: no walker has crossed from "
            f"{' or '.join(stuck)} to {target}. Let the run go on."
        )
    if results:
        warnings += [f"At iteration {results['iterations']}: {warning}" for warning in results["warnings"]]
    return warnings
