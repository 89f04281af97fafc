"""What the commands show: progress on standard error, and results on standard output."""

import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from neus_jax.storage.info import read_step
from neus_jax.storage.progress import Progress

if TYPE_CHECKING:
    from neus_jax.analysis.results import Results

Show = Callable[[float | None, str], None]
"""Takes the share that is done, if known, and a few words."""
_LOG_SECONDS = 30


@contextmanager
def progress_bar(title: str) -> Iterator[Show]:
    """A bar on a terminal. In a file, a line now and then."""
    if not sys.stderr.isatty():
        yield _log_lines(title)
        return
    from rich import console, progress

    columns = progress.TextColumn(title), progress.BarColumn(20), progress.TaskProgressColumn()
    words = progress.TextColumn("{task.description}", markup=False)
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, words, console=terminal, refresh_per_second=2) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, text: bar.update(
            task, description=text, completed=done, total=None if done is None else 1
        )


def _log_lines(title: str) -> Show:
    due, last = 0.0, ""

    def show(done: float | None, text: str) -> None:
        nonlocal due, last
        line = f"{title}{'' if done is None else f' {done:.0%}'}: {text}"
        if line != last and (time.monotonic() >= due or done == 1):
            due, last = time.monotonic() + _LOG_SECONDS, line
            print(line, file=sys.stderr, flush=True)

    return show


@contextmanager
def counting(title: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar for work that reports how many of its parts are done."""
    with progress_bar(title) as show:
        first: tuple[float, int] | None = None

        def count(done: int, total: int) -> None:
            nonlocal first
            first = first or (time.monotonic(), done)
            (since, before), text = first, f"{done:,} of {total:,}"
            if before < done < total:
                text += f", {duration((time.monotonic() - since) * (total - done) / (done - before))} left"
            show(done / max(total, 1), text)

        yield count


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def brief(progress: Progress) -> str:
    """One line for the progress bar."""
    if progress.state == "starting":
        return progress.activity or "starting"
    crossings, counts = (
        f"{progress.crossings_ab:,} + {progress.crossings_ba:,} crossings",
        progress.departures.values(),
    )
    if len(counts) > 2:
        crossings = f"{sum(counts):,} crossings from {sum(map(bool, counts))} of {len(counts)} states"
    left = progress.seconds_left if progress.state == "running" else None
    return f"{progress.steps / 1e6:,.1f}M steps, {crossings}" + (f", {duration(left)} left" if left else "")


def show_status(progress: Progress) -> None:
    resumes = "; the same `neus run` resumes it" if progress.state in ("stopped", "killed") else ""
    done = "" if progress.fraction is None else f", {progress.fraction:.0%} done"
    activity = f": {progress.activity}" if progress.activity else ""
    rows = {"state": f"{progress.state}{done}{resumes}{activity}"}
    rows |= {"iterations": f"{progress.iterations:,}", "steps": f"{progress.steps:,}"}
    if progress.strata:
        a, b, *others = progress.departures or ["A", "B"]
        rows["crossings"] = (
            f"{progress.crossings_ab:,} from {a} to {b}, {progress.crossings_ba:,} from {b} to {a}"
        )
        if others:
            rows["crossings"] = ", ".join(
                f"{count:,} from {name}" for name, count in progress.departures.items()
            )
        rows["strata reached"] = f"{progress.awake:,} of {progress.strata:,}"
        rows["replicas"] = f"{progress.replicas:,}"
    if progress.z_change is not None:
        rows["change in z"] = f"{progress.z_change:.3g}"
    if progress.relative_error is not None:
        rows["relative error"] = f"{progress.relative_error:.3g}"
    if progress.seconds > 0 and progress.lane_steps:
        rows["speed"] = (
            f"{progress.timed_steps / progress.seconds:,.0f} steps a second on {progress.devices} "
            f"device{'s' * (progress.devices > 1)}, {progress.steps / progress.lane_steps:.0%} of lanes busy"
        )
    if progress.step:
        rows["step"] = progress.step
    if progress.state == "running" and progress.seconds_left is not None:
        rows["time left"] = duration(progress.seconds_left)
    table(rows)
    for warning in progress.warnings:
        print(f"warning: {warning}")


def show_results(results: "Results", folder: Path) -> None:
    """A terminal gets the health in one line. A log file, which a script may search, gets each warning whole too."""
    from neus_jax.analysis.network.pair import Pair
    from neus_jax.analysis.results import BINDING, health
    from neus_jax.report.answer import Answer, verdict
    from neus_jax.report.states import state_rows

    for text in (str(Answer(results)), verdict(results.summary())[1]):
        print(_wrapped(text, sys.stdout))
    print()
    if len(results.states) > 2:
        columns(state_rows(results))
        print()
    if results.between != Pair() or len(results.states) > 2:
        a, b = results.between.labels
        print(
            f"Below, a is {a} and b is {b}.{' --between of `neus analyze` chooses others.' * (len(results.states) > 2)}"
        )
    time_unit, rate_unit = ("ps", "1/ps") if results.time_unit == "ps" else ("", "")
    rows = {}
    for name, estimate in results.estimates.items():
        unit = time_unit if "time" in name else "" if name == "p_last_a" else rate_unit
        rows[f"{name} [{unit}]" if unit else name] = str(estimate)
    if results.transmission.value is not None:
        rows["transmission"] = str(results.transmission)
    rows |= {f"{name} [{BINDING[name][1]}]": str(each) for name, each in (results.binding or {}).items()}
    print(f"{results.steps:,} steps in {results.iterations:,} iterations; 95% intervals in brackets")
    rows["health"] = health(results) + " The report has remedies." * bool(results.warnings)
    if step := read_step(folder):
        rows["step"] = str(step)
    table(rows | {"report": str(folder / "report.html")})
    sys.stdout.flush()
    whole = () if sys.stderr.isatty() else results.warnings
    for kind, texts in (("warning", whole), ("note", results.notes)):
        for text in texts:
            print(_wrapped(f"{kind}: {text}", sys.stderr), file=sys.stderr)


def _wrapped(text: str, stream: TextIO) -> str:
    return textwrap.fill(text, min(shutil.get_terminal_size().columns, 110)) if stream.isatty() else text


def table(rows: dict[str, str]) -> None:
    columns(list(rows.items()))


def columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
