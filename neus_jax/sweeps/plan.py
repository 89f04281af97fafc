"""`sweep`: a run for each value of some config keys and each seed."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from neus_jax.analysis.results import ESTIMATES
from neus_jax.api.arguments import require_count
from neus_jax.config.builders.fingerprint import require_resumable
from neus_jax.config.code import Code
from neus_jax.config.document import INLINE_FILE, fold, plain_copy
from neus_jax.config.load import Config, Source, load_config, log, stored_method
from neus_jax.errors import InputError, suggestion
from neus_jax.report import canvas
from neus_jax.report.sweep import activation_figure, sweep_figure
from neus_jax.sampling.facts import MethodFacts
from neus_jax.sampling.interrupts import Interrupts
from neus_jax.sampling.methods import DEFAULT, THOROUGH
from neus_jax.storage.directory import claim, disk_errors
from neus_jax.storage.locks import locked
from neus_jax.sweeps import launch
from neus_jax.sweeps.slurm import require_slurm, run_on_slurm
from neus_jax.sweeps.table import (
    ACTIVATION_FIGURE,
    ACTIVATION_FILE,
    Sweep,
    compare,
    is_estimate,
    pairs_of,
    row_of,
    write_tables,
)
from neus_jax.sweeps.task import TASKS, Ending, Task, perform
from neus_jax.sweeps.temperatures import activations

MAX_RUNS = 10_000
_CLAIM = ".neus-sweep"


class PlannedSetting(NamedTuple):
    """The runs of one setting, by seed, and why its config cannot be used. If it cannot, `config` is another's."""

    varied: dict[str, Any]
    tasks: dict[int, Task]
    config: Config
    fault: InputError | None


def sweep(
    config: Source,
    out: str | PathLike[str],
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int = 1,
    overrides: Mapping[str, Any] | None = None,
    estimate: str = "flux_ab",
    jobs: int | None = None,
    slurm: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run every combination of the values in `vary`, by dotted key, with `seeds` seeds from the config's upward.

    Each run is a folder under `out`, and calling again finishes what is missing. `jobs` runs go at a time, here
    or, given a dict of sbatch options as `slurm`, as Slurm arrays. A run that fails is marked in the result's
    `rows`, and stops no other. Raises `StoppedEarly`, after saving, on a signal.
    """
    folder, interrupts = Path(out), Interrupts()
    if not is_estimate(str(estimate)):
        raise InputError(f"estimate: {estimate!r} is not known; {suggestion(str(estimate), ESTIMATES)}")
    jobs = None if jobs is None else require_count("jobs", jobs, 1)
    seeds = require_count("seeds", seeds, 1)
    plan = _plan(config, folder, _settings(vary or {}, seeds), seeds, overrides or {})
    states = list(plan[0].config.basins)
    for name in estimate.split(".")[1 : 2 if estimate.startswith("states.") else 3] if states else ():
        if name not in states:
            raise InputError(f"estimate: {name!r} is not a state; {suggestion(name, states)}")
    tasks = [task for each in plan for task in each.tasks.values()]
    in_process = any(_has_functions([task.config, task.overrides]) for task in tasks)
    if slurm is not None:
        if in_process:
            raise InputError('a Python function cannot be sent to Slurm; name it as "file.py:name".')
        require_slurm()

    def poll() -> bool:
        if progress:
            progress(sum(task.file(".json").exists() for task in tasks), len(tasks))
        return interrupts.cause is not None

    with interrupts.listening(), interrupts.waiting(), _claimed(folder):
        pending = _pending(plan)
        if in_process:
            _run_here(pending, poll, interrupts)
        elif pending and slurm is not None:
            run_on_slurm(pending, jobs, slurm, poll)
        elif pending:
            launch.run_locally(pending, jobs, poll)
        poll()
        result = _summarize(folder, plan, estimate)
    if interrupts.cause is not None:
        raise interrupts.error()
    if all((ending := task.ending()) and ending.bad_input for task in tasks):
        raise InputError(result.rows[0]["error"])
    return result


def _settings(vary: Mapping[str, Iterable[Any]], seeds: int) -> list[dict[str, Any]]:
    lists = {}
    for key, values in vary.items():
        listed = (
            plain_copy(list(values)) if isinstance(values, Iterable) and not isinstance(values, str) else []
        )
        if not listed:
            raise InputError(f"vary: {key} has no list of values; give one, as in {key}=45,60,100.")
        lists[key] = [value for n, value in enumerate(listed) if value not in listed[:n]]
    if (runs := seeds * prod(map(len, lists.values()))) > MAX_RUNS:
        raise InputError(f"vary and seeds ask for {runs:,} runs; the limit is {MAX_RUNS:,}.")
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def _plan(
    config: Source, folder: Path, settings: list[dict[str, Any]], seeds: int, overrides: Mapping[str, Any]
) -> list[PlannedSetting]:
    """Refuse, before anything is written, a sweep with no usable setting or one that contradicts its runs."""
    source = plain_copy(config) if isinstance(config, Mapping) else str(Path(config).absolute())
    loaded = [_try_loading(config, {**overrides, **varied}) for varied in settings]
    if method := _common_method(loaded, folder, list(settings[0])):
        named = {**overrides, "sampling.method": method.name}
        again = [_try_loading(config, {**named, **varied}) for varied in settings]
        if any(isinstance(each, Config) for each in again):
            overrides, loaded = named, again
            log.warning(
                f"this sweep runs {method.title}, since the config names none and {DEFAULT.title} would "
                "ignore a key that it sets or varies. Set sampling.method to choose."
            )
    usable = [each for each in loaded if isinstance(each, Config)]
    if not usable:
        raise next(each for each in loaded if isinstance(each, InputError))
    for warning in dict.fromkeys(text for each in usable for text in each.ignored):
        log.warning(warning)
    plan, spelt = [], Counter[str]()
    for varied, each in zip(settings, loaded, strict=True):
        # A setting that cannot be loaded still gets its rows, with the seeds of one that can.
        known, tasks = each if isinstance(each, Config) else usable[0], {}
        goal = repr(({**dict(known.stop), "wall_seconds": None}, known.analysis.options()))
        shown = {key: _without_content(value) for key, value in varied.items()}
        # Different values can have one name, as two objects of a class do. The later ones are numbered.
        spelt[_name(shown)] += 1
        repeat = f"-{spelt[_name(shown)]}" if spelt[_name(shown)] > 1 else ""
        for seed in range(known.seed, known.seed + seeds):
            changes = {key: plain_copy(value) for key, value in {**overrides, **varied, "seed": seed}.items()}
            name = _name({**shown, "seed": seed}) + repeat
            tasks[seed] = Task(str(folder.absolute()), name, source, changes, goal)
        if known is each:
            require_resumable(known, {seed: folder / task.name for seed, task in tasks.items()})
        plan.append(PlannedSetting(shown, tasks, known, each if isinstance(each, InputError) else None))
    return plan


def _common_method(loaded: list[Config | InputError], folder: Path, varied: list[str]) -> MethodFacts | None:
    """The method for all the settings, if some would take the default and should not.

    A sweep that has begun keeps its method. A new one needs a method that reads the keys which it varies.
    """
    implied = {each.method for each in loaded if isinstance(each, Config) and not each.names_method}
    if DEFAULT not in implied:
        return None
    if others := implied - {DEFAULT}:
        return others.pop()
    if begun := {stored_method(run) for run in folder.glob("[!.]*/")} - {None}:
        return THOROUGH if begun == {THOROUGH.name} else None
    return THOROUGH if any(fold(key.split(".")[0]) == "strata" for key in varied) else None


def _try_loading(config: Source, overrides: Mapping[str, Any]) -> Config | InputError:
    try:
        return load_config(config, overrides)
    except InputError as error:
        return error


def _name(keys: Mapping[str, Any]) -> str:
    """A folder's name that depends on nothing but its own keys and values, so that a sweep can be widened."""
    texts = {key.replace("*", "all"): _as_text(value) for key, value in keys.items()}
    whole = "_".join(f"{key}={text}" for key, text in texts.items())
    safe = re.sub(r"[^A-Za-z0-9_.=+-]+", "-", whole)[:120]
    return safe if safe == whole else f"{safe}_{zlib.crc32(whole.encode(errors='surrogateescape')):08x}"


def _without_content(value: Any) -> Any:
    """An OpenMM object travels as a file's name and text, of which tables and folder names show only the name."""
    inline = INLINE_FILE.fullmatch(value) if isinstance(value, str) else None
    return inline[1] if inline else value


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(Code.from_callable(value)) if callable(value) else str(value).replace(" ", "")


def _has_functions(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_functions, value.values() if isinstance(value, dict) else value))
    return callable(value)


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    if folder.is_file() or (any(folder.glob("[!.]*")) and not (folder / _CLAIM).is_file()):
        raise InputError(
            f"{folder} is not empty and is not a sweep, so it is left alone; give --out a new folder."
        )
    with disk_errors(folder):
        claim(folder, _CLAIM)
        (folder / TASKS).mkdir(exist_ok=True)
        refusal = f"another sweep is writing {folder}; wait for it, or give --out another."
        with locked(folder / TASKS / "sweep.lock", refusal):
            yield


def _pending(plan: list[PlannedSetting]) -> list[Task]:
    """The runs still to make, ordered by seed, so that a sweep that stops early has tried every setting."""
    pending = []
    for each in plan:
        if each.fault:
            log.warning(f"skipping {_name(each.varied)}: {each.fault}")
        for seed, task in each.tasks.items():
            if each.fault:
                task.record(Ending("failed", str(each.fault), bad_input=True))
            elif not task.is_finished():
                task.file(".json").unlink(missing_ok=True)
                pending.append((seed, task))
    return [task for _, task in sorted(pending, key=lambda pair: pair[0])]


def _run_here(tasks: list[Task], poll: launch.Poll, interrupts: Interrupts) -> None:
    """One after another, since a function cannot be sent to another process."""
    for task in tasks:
        if poll():
            return
        with interrupts.waiting(0):  # it may wait for a lock; the run itself then listens for signals
            perform(task)
        if (ending := task.ending()) and ending.status == "stopped":
            interrupts.cause = f"the end of {task.name}, which met a signal or its wall time"


def _summarize(folder: Path, plan: list[PlannedSetting], estimate: str) -> Sweep:
    groups = [
        (each.varied, [row_of(task, each.varied, seed) for seed, task in each.tasks.items()]) for each in plan
    ]
    result = compare(
        folder, groups, estimate, all(each.config.physics == plan[0].config.physics for each in plan)
    )
    loaded = [(each.config, *group) for each, group in zip(plan, groups, strict=True) if not each.fault]
    if len(pairs_of(result.rows)) < 2:
        result = replace(result, activations=activations(loaded))
    write_tables(result)
    canvas.save(sweep_figure(result.settings, result.best, estimate), folder)
    if result.activations:
        canvas.save(activation_figure(result.activations), folder)
    else:  # an earlier call may have varied the temperature
        figure = folder / ACTIVATION_FIGURE
        for stale in (folder / ACTIVATION_FILE, figure, figure.with_suffix(".svg")):
            stale.unlink(missing_ok=True)
    return result
