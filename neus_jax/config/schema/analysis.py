"""The `[analysis]` table, from a config or from a run's copy of it."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
)

from neus_jax.analysis.network.pair import Pair, state_names
from neus_jax.analysis.options import AnalysisOptions, Surface
from neus_jax.config.document import fold, lookup, read_document, with_overrides
from neus_jax.config.schema import values as v
from neus_jax.config.schema.table import Table, parse
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.inputs import CONFIG_FILE, Finder


def _one_grid(grids: Any) -> Any:
    """Read a plain list of names, such as `["phi", "psi"]`, as a list of one grid."""
    return [grids] if isinstance(grids, list) and grids and all(isinstance(x, str) for x in grids) else grids


def _as_basin(name: str) -> str:
    """A config may spell A and B in either case."""
    return name.strip().upper() if fold(name) in ("a", "b") else name


def _pair(value: Any) -> tuple[tuple[str, ...], ...]:
    """Two sides, each a state or a list of states. In text, as in `"A,B+C"`, a plus sign joins those of a side."""
    if isinstance(value, str):
        value = [[name.strip() for name in side.split("+")] for side in value.split(",")]
    sides = (
        [side if isinstance(side, list | tuple) else [side] for side in value]
        if isinstance(value, list | tuple)
        else []
    )
    if len(sides) != 2 or not all(side and all(isinstance(x, str | int) for x in side) for side in sides):
        raise ValueError(
            'is not a pair; name two states, as in ["A", "B"], or two lists, as in ["A", ["B", "C"]]'
        )
    return tuple(tuple(dict.fromkeys(_as_basin(str(name)) for name in side)) for side in sides)


class SurfaceTable(Table):
    cv: v.CVName
    at: Annotated[list[v.CVValue], v.ONE_OR_MORE]
    within: dict[v.CVName, v.Interval] = {}


class BindingTable(Table):
    bound: Annotated[str, AfterValidator(_as_basin)]


class AnalysisTable(Table):
    between: Annotated[Any, PlainValidator(_pair)] = None
    grids: Annotated[list[list[v.CVName]], BeforeValidator(_one_grid)] = []
    bins: dict[v.CVName, v.Count] | int | None = None
    ranges: dict[v.CVName, v.Interval] = {}
    burn_in: v.NotNegative | None = None
    estimator: Annotated[str, v.choice("closed", "traceback")] | None = None
    current: Annotated[str, v.choice("lines", "increments")] | None = None
    lag: v.Time | None = None
    surfaces: dict[str, SurfaceTable] = {}
    channels: dict[str, SurfaceTable] = {}
    paths: v.Index | None = None
    binding: BindingTable | None = None

    @field_validator("bins", mode="plain")
    @classmethod
    def _one_or_each(cls, bins: Any, info: ValidationInfo) -> Any:
        wanted: Any = dict[v.CVName, v.Count] if isinstance(bins, dict) else v.Count
        return TypeAdapter(wanted).validate_python(bins, context=info.context)

    def options(self) -> AnalysisOptions:
        given: dict[str, Any] = self.given() | {"grids": tuple(map(tuple, self.grids))}
        for key in ("surfaces", "channels"):
            tables = getattr(self, key)
            given[key] = {name: Surface(s.cv, tuple(s.at), s.within) for name, s in tables.items()}
        given["between"] = self.between and Pair(*self.between)
        given["binding"] = self.binding and self.binding.bound
        return AnalysisOptions(**given)


def stored_options(
    run: Path, overrides: Mapping[str, Any] = {}, added: tuple[Axis, ...] = ()
) -> AnalysisOptions:
    """The options that a run was given, with those of `overrides` that are not None.

    A `lag` given here as a number is in the run's time unit. The options may also name the `added` CVs.
    """
    info = read_info(run)
    axes, has_units = (*info.axes, *added), info.time_unit == "ps"
    changes = {key: value for key, value in overrides.items() if value is not None}
    if has_units and isinstance(changes.get("lag"), int | float):
        changes["lag"] = f"{changes['lag']} ps"
    for key in {"surfaces", "channels"} & set(changes):
        changes[key] = {name: asdict(s) if isinstance(s, Surface) else s for name, s in changes[key].items()}
    stored = lookup(read_document(run / CONFIG_FILE), "analysis") if (run / CONFIG_FILE).is_file() else None
    context = v.Context(has_units, [axis.name for axis in axes], Finder(run), {})
    options = parse(AnalysisTable, with_overrides(stored or {}, changes), context, "analysis").options()
    options.check(axes, info.mapped, info.frame_time)
    check_between(options, info)
    return options


def check_between(options: AnalysisOptions, info: RunInfo) -> None:
    """Refuse a pair that a run cannot answer for."""
    if options.between:
        options.between.check(state_names(info))
        if info.ensemble.recycled and options.between != Pair():
            raise InputError("analysis.between: a recycled run holds only paths from A to B; leave it out.")
