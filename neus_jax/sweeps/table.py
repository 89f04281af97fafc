"""What a sweep found: a row for each run, and the error and cost of each setting."""

import csv
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

from scipy.special import fdtri, stdtrit

from neus_jax.analysis.activation import Activation
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.results import ARROWS, ESTIMATES, RESULTS_FILE, Estimate
from neus_jax.config.schema.table import show
from neus_jax.errors import RunError, StoppedEarly
from neus_jax.numerics.constants import NORMAL_95
from neus_jax.report.sweep import Setting
from neus_jax.storage.files import read_json, replacing
from neus_jax.sweeps.task import Ending, Task

Row = dict[str, Any]
SUMMARY_FILE, SETTINGS_FILE = "summary.csv", "settings.csv"
ACTIVATION_FILE, ACTIVATION_FIGURE = "activation.csv", "figures/activation.png"
_SEEDS_FOR_SCATTER = 4
_FREEDOM_OF_A_RUN = 7
"""A run's own interval usually compares eight groups of its data."""
ENDS = {"": "value", "_low": "low", "_high": "high"}


@dataclass(frozen=True)
class Sweep:
    """`rows` is `summary.csv`, and `settings` is `settings.csv`. `str` gives what `neus sweep` prints."""

    folder: Path
    estimate: str
    rows: list[Row]
    settings: list[Setting]
    errors_from: str
    same_physics: bool = True
    activations: tuple[Activation, ...] = ()
    """The fits over temperature: one for each combination of the other varied keys that change the physics."""

    @property
    def activation(self) -> dict[str, dict[str, Estimate]] | None:
        """The `energy`, `enthalpy` and `entropy` of each direction, if the sweep has exactly one fit."""
        return self.activations[0].estimates if len(self.activations) == 1 else None

    @property
    def best(self) -> Setting | None:
        """The setting with the least error² × cost, if all estimate the same thing and it wins beyond the noise."""
        return self._verdict()[0]

    def _verdict(self) -> tuple[Setting | None, str]:
        """A squared error is itself uncertain, so two are compared by an F test at the 2.5% level."""
        ranked = sorted(
            (each for each in self.settings if each.inefficiency is not None), key=attrgetter("inefficiency")
        )
        if not self.same_physics:
            return None, "not compared, as the settings differ in their physics"
        if not ranked:
            return None, "none, as no setting has an error yet"
        least, *others = ranked
        for other in others:
            margin = fdtri(other.freedom, least.freedom, 0.975)
            if not (other.inefficiency or 0) > margin * (least.inefficiency or 0):
                return (
                    None,
                    f"none, as {least.label} and {other.label} differ by less than the noise; add seeds",
                )
        return least, least.label

    def raise_failures(self) -> None:
        """`RunError` if a run failed, and otherwise `StoppedEarly` if one is unfinished."""
        if failed := [row for row in self.rows if row["status"] == "failed"]:
            causes = "".join(f"\n  {row['run']}: {row['error']}" for row in failed[:10])
            raise RunError(
                f"{len(failed)} of {len(self.rows)} runs failed; the same command retries them.{causes}"
            )
        if left := sum(row["status"] != "finished" for row in self.rows):
            raise StoppedEarly(
                f"{left} of {len(self.rows)} runs are unfinished; the same command finishes them."
            )

    def __str__(self) -> str:
        table = [["setting", "runs", f"{self.estimate} (95%)", "error", "steps", "error² × steps"]]
        for each in self.settings:
            interval = f" ({each.low:.3g} to {each.high:.3g})" if each.low else ""
            numbers = (_text(each.error, ".1%"), _text(each.cost, ".3g"), _text(each.inefficiency, ".3g"))
            table.append([each.label, str(each.runs), _text(each.value, ".3g") + interval, *numbers])
        lines, verdict = _aligned(table), self._verdict()[1]
        lines.append(f"The error is that of one run, from {self.errors_from}. Least error² × cost: {verdict}")
        if len(pairs := pairs_of(self.rows)) > 1:
            lines.append(
                f"warning: The runs chose different pairs for A and B ({'; '.join(pairs)}), so those estimates are not "
                "compared. Give each run to `neus analyze --between`, and then give this command again."
            )
        elif pairs and pairs != ["A,B"]:
            lines.append(f"A and B stand for {pairs[0].replace(',', ' and ')}.")
        lines.append(f"Each run is a row of {self.folder / SUMMARY_FILE}")
        for fit in self.activations:
            lines += ["", *_activation_lines(fit)]
        if self.activations:
            lines.append(f"See {self.folder / ACTIVATION_FILE} and {self.folder / ACTIVATION_FIGURE}")
        return "\n".join(lines)


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _activation_lines(fit: Activation) -> list[str]:
    table = [
        [
            f"activation, {_label(fit.varied)}" if fit.varied else "activation",
            *(f"{ARROWS[way]} (95%)" for way in fit.estimates),
        ]
    ]
    for name, unit in fit.units.items():
        table.append(
            [f"{name} [{unit}]" if unit else name, *(str(each[name]) for each in fit.estimates.values())]
        )
    return [*_aligned(table), *(f"warning: {each}" for each in fit.warnings)]


def _label(varied: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_cell(value)}" for key, value in varied.items())


def _text(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def row_of(task: Task, varied: Mapping[str, Any], seed: int) -> Row:
    ending = task.ending() or Ending("missing")
    results = read_json(task.run / RESULTS_FILE) if ending.status == "finished" else {}
    row = {"run": task.name, **varied, "seed": seed, "status": ending.status}
    row |= {key: results.get(key) for key in ("steps", "iterations")}
    row |= {name + end: results.get(name, {}).get(key) for name in ESTIMATES for end, key in ENDS.items()}
    if results and (len(results.get("states", ())) > 2 or Pair.of(results.get("between")) != Pair()):
        row["between"] = ",".join("+".join(side) for side in results["between"])
        row |= {name + end: each[key] for name, each in _of_network(results) for end, key in ENDS.items()}
    return row | {"warnings": len(results["warnings"]) if results else None, "error": ending.error}


def _of_network(results: Mapping[str, Any]) -> Iterator[tuple[str, Row]]:
    """The estimates of a network that have a value, by their paths in `results.json`."""
    for table in ("states", "rates", "fluxes"):
        for name, row in results[table].items():
            for key, each in row.items():
                if is_estimate(path := f"{table}.{name}.{key}") and each["value"] is not None:
                    yield path, each


def is_estimate(name: str) -> bool:
    """Whether settings can be compared on this. It must be positive, so a free energy will not do."""
    return name in ESTIMATES or bool(
        re.fullmatch(r"(rates|fluxes)\..+\..+|states\..+\.(population|lifetime)", name)
    )


def pairs_of(rows: Iterable[Row]) -> list[str]:
    """The different pairs that finished runs took for A and B."""
    return list(dict.fromkeys(row.get("between") or "A,B" for row in rows if row["status"] == "finished"))


def compare(
    folder: Path, groups: Sequence[tuple[dict[str, Any], list[Row]]], estimate: str, same_physics: bool
) -> Sweep:
    """All settings get their errors the same way: from the seeds' scatter if there are enough seeds."""
    every = [row for _, rows in groups for row in rows]
    wanted = [*(key for row in every for key in row), *(estimate + end for end in ENDS)]
    blank = dict.fromkeys(
        sorted(wanted, key=lambda key: key in ("warnings", "error"))
    )  # runs may differ in their states
    hidden = {estimate: None} if estimate in ESTIMATES and len(pairs_of(every)) > 1 else {}
    finished = [[blank | row | hidden for row in rows if row["status"] == "finished"] for _, rows in groups]
    usable = [rows for rows in finished if rows and all(row[estimate] for row in rows)]
    seeds = max(map(len, usable), default=0)
    has_intervals = all(row[f"{estimate}_low"] for rows in usable for row in rows)
    by_scatter = seeds >= _SEEDS_FOR_SCATTER or (seeds > 1 and not has_intervals)
    settings = [
        _setting(varied, rows, estimate, by_scatter)
        for (varied, _), rows in zip(groups, finished, strict=True)
    ]
    source = "the scatter between seeds" if by_scatter else "the runs' own intervals"
    return Sweep(folder, estimate, [blank | row for row in every], settings, source, same_physics)


def _setting(varied: dict[str, Any], rows: list[Row], estimate: str, by_scatter: bool) -> Setting:
    label = _label(varied) or "the config"
    values, count = [row[estimate] for row in rows], len(rows)
    setting = Setting(
        varied, label, count, cost=statistics.fmean(row["steps"] for row in rows) if rows else None
    )
    if not values or not all(values):  # the mean of only those runs that crossed would be biased
        return setting
    mean = statistics.fmean(values)
    if by_scatter and count > 1:
        error, factor = statistics.stdev(values) / mean, float(stdtrit(count - 1, 0.975))
    elif not by_scatter and all(row[f"{estimate}_low"] for row in rows):
        widths = [
            math.log(row[f"{estimate}_high"] / row[f"{estimate}_low"]) / (2 * NORMAL_95) for row in rows
        ]
        error, factor = math.sqrt(statistics.fmean(width**2 for width in widths)), NORMAL_95
    else:
        return setting._replace(value=mean)
    freedom = count - 1 if by_scatter else count * _FREEDOM_OF_A_RUN
    spread = math.exp(factor * error / math.sqrt(count))
    return setting._replace(value=mean, low=mean / spread, high=mean * spread, error=error, freedom=freedom)


def write_tables(sweep: Sweep) -> None:
    _write(sweep.folder / SUMMARY_FILE, sweep.rows)
    rows = []
    for each in sweep.settings:
        estimate = {sweep.estimate + end: getattr(each, key) for end, key in ENDS.items()}
        price = {"relative_error": each.error, "steps": each.cost, "error2_cost": each.inefficiency}
        rows.append({**each.varied, "runs": each.runs, **estimate, **price, "best": each is sweep.best})
    _write(sweep.folder / SETTINGS_FILE, rows)
    if sweep.activations:
        _write(
            sweep.folder / ACTIVATION_FILE,
            [row for each in sweep.activations for row in _activation_rows(each)],
        )


def _activation_rows(fit: Activation) -> Iterator[Row]:
    for way, estimates in fit.estimates.items():
        for name, each in estimates.items():
            row = {**fit.varied, "direction": way, "estimate": name, "unit": fit.units[name]}
            yield row | asdict(each) | {"warnings": " ".join(fit.warnings)}


def _write(path: Path, rows: list[Row]) -> None:
    with (
        replacing(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])


def _cell(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else show(value, limit=None)
