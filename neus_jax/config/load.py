"""Reading and checking a config. This runs none of its code, and loads neither JAX nor OpenMM."""

import logging
import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from neus_jax.config.code import Code
from neus_jax.config.document import (
    INLINE_FILE,
    Document,
    fold,
    inline_structure,
    lookup,
    map_values,
    read_document,
    with_overrides,
)
from neus_jax.config.regions import check_basins, check_units, check_walls, make_strata
from neus_jax.config.schema import values as v
from neus_jax.config.schema.analysis import AnalysisTable
from neus_jax.config.schema.regions import (
    CV_NAMES,
    VORONOI,
    BasinsTable,
    CVTable,
    GridOrVoronoi,
    StrataTable,
    WallTable,
)
from neus_jax.config.schema.simulation import DynamicsTable, SamplingTable, StopTable, SystemTable
from neus_jax.config.schema.table import Fault, Table, parse
from neus_jax.errors import InputError
from neus_jax.numerics.constants import BOLTZMANN
from neus_jax.regions.axis import Axis
from neus_jax.regions.strata import Strata
from neus_jax.sampling.facts import MethodFacts
from neus_jax.sampling.methods import DEFAULT, EXPLORING, METHODS, OLDEST, THOROUGH
from neus_jax.sampling.settings import SamplingSettings
from neus_jax.storage.directory import has_started
from neus_jax.storage.inputs import CONFIG_FILE, Finder, digest, included_from_outside, read_manifest
from neus_jax.storage.survey import read_survey

Source = str | PathLike[str] | Mapping[str, Any]
"""The path of a TOML file, or its tables as a dict, in which functions may stand for "file.py:name"."""

FILE = "file "
"""The prefix of the value that stands for a file's content in `Config.fixed`."""
_MAY_CHANGE = (
    "stop",
    "analysis",
    "sampling.checkpoint_seconds",
    "sampling.survey",
    "system.include_dir",
    "system.platform",
)
_ONLY_SAMPLING = re.compile(
    r"seed|strata|sampling|cvs$|system.(engine|minimize)|dynamics.(kernel|frame)|basins.*start|system.start"
)
_MAY_BE_FOUND = ("cvs", "strata", "basins")
_NAMING_CVS = ("strata", "basins", "walls", "analysis")
Additions = Mapping[str, Mapping[str, Any]]
"""Entries for some of a config's tables, which it takes unless it has its own."""

log = logging.getLogger("neus_jax")


class Origin(NamedTuple):
    """A config before it is parsed, with its overrides applied."""

    name: str
    document: Document
    finder: Finder

    def context(self, has_units: bool) -> v.Context:
        cvs = lookup(self.document, "cvs")
        return v.Context(has_units, list(cvs) if isinstance(cvs, dict) else [], self.finder, {})


class Sourced(Table):
    """A whole config, which remembers where it came from."""

    _origin: Origin = PrivateAttr()
    _warnings: list[str] = PrivateAttr(default_factory=list)

    @property
    def origin(self) -> Origin:
        return self._origin

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._warnings)

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
            log.warning(message)


class Config(Sourced):
    seed: v.Index = 0
    system: SystemTable
    dynamics: DynamicsTable = Field(default_factory=DynamicsTable.model_construct)
    cvs: Annotated[dict[str, CVTable], Field(min_length=1), CV_NAMES] = {}
    basins: BasinsTable = {}
    walls: dict[v.CVName, WallTable] = {}
    strata: GridOrVoronoi = Field(default_factory=StrataTable.model_construct)
    sampling: SamplingTable = Field(default_factory=SamplingTable.model_construct)
    stop: StopTable
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)

    @property
    def is_molecule(self) -> bool:
        return self.system.structure is not None

    @property
    def missing(self) -> list[str]:
        """The tables that the survey must fill in before the config can be run."""
        return [table for table in _MAY_BE_FOUND if table not in self.model_fields_set]

    @property
    def starts(self) -> dict[str, Any]:
        """The starts that are given, as they were written, by their keys."""
        given = {f"basins.{name}.start": basin.start for name, basin in self.basins.items()}
        return {
            key: start
            for key, start in (given | {"system.start": self.system.start}).items()
            if start is not None
        }

    @property
    def method(self) -> MethodFacts:
        """The method that is named, or else the first that reads all the given keys of `[sampling]`."""
        if self.sampling.method:
            return METHODS[self.sampling.method]
        if self.missing:
            return EXPLORING
        return next(
            (each for each in METHODS.values() if self.sampling.model_fields_set <= each.keys), DEFAULT
        )

    @property
    def strata_keys(self) -> dict[str, Axis]:
        """The dotted keys that `[strata]` sets, each with a CV that it applies to."""
        if not self.strata.names:
            return {}
        tables: dict[str, Any] = self.strata.grid or {VORONOI: self.strata.voronoi}
        axes = self.axes | {VORONOI: self.axes[self.strata.names[0]]}
        return {f"strata.{name}.{key}": axes[name] for name, table in tables.items() for key in table.given()}

    @property
    def ignored(self) -> list[str]:
        """A warning that names the keys which have no effect on the method, if there are any."""
        method, given = self.method, self.sampling.given()
        keys = [
            key
            for key, axis in self.strata_keys.items()
            if key.split(".")[-1] not in method.strata_keys(axis)
        ]
        keys += sorted(
            f"sampling.{key}" for key in method.ignored_keys(SamplingSettings(**given), set(given))
        )
        other = f', or set sampling.method = "{THOROUGH.name}" to use' * (method is not THOROUGH)
        them = "them" if keys[1:] else "it"
        warning = f"{method.title} ignores {', '.join(keys)}; remove {them}{other and f'{other} {them}'}."
        return [warning] if keys else []

    def log_ignored(self) -> None:
        """An ignored key bears on no result, so this warning is not kept with the run."""
        for warning in self.ignored:
            log.warning(warning)

    @property
    def names_method(self) -> bool:
        return lookup(lookup(self.origin.document, "sampling"), "method") is not None

    @property
    def has_momentum(self) -> bool:
        return not self.system.is_chain and self.dynamics.integrator == "langevin"

    @property
    def kT(self) -> float:
        """The thermal energy in kJ/mol or reduced units, or 0 for a Markov chain."""
        return self.dynamics.kT or BOLTZMANN * (self.dynamics.temperature or 0)

    @property
    def functions(self) -> dict[str, Code]:
        """The user's functions, by dotted key."""
        return {key: value for key, value in _leaves("", self) if isinstance(value, Code)}

    @cached_property
    def included(self) -> dict[str, str]:
        """The digests of the files that a molecule's own files include or list, by name."""
        named = (self.system.topology, *self.system.forcefield, *self.system.parameters)
        files = [file for file in named if isinstance(file, Path)]
        return included_from_outside(files, self.system.include_dir)

    @property
    def time_unit(self) -> str:
        return "ps" if self.is_molecule else "reduced"

    @property
    def axes(self) -> dict[str, Axis]:
        return {name: self._axis(name, cv) for name, cv in self.cvs.items()}

    @property
    def independent_cvs(self) -> set[str]:
        """The CVs that can take any values together, as far as a config shows."""
        return {
            name for name, cv in self.cvs.items() if cv.kind in ("dihedral", "angle", "position", "momentum")
        }

    def _axis(self, name: str, cv: CVTable) -> Axis:
        if cv.kind in ("dihedral", "angle"):
            return Axis(name, 360.0 if cv.dihedral else None, "deg")
        period = None if cv.period is None else float(cv.period)
        if (
            cv.position is not None
            and period is None
            and self.system.box is not None
            and not self.is_molecule
        ):
            period = self._box_period(name, cv.position)
        unit = {"momentum": "Da nm/ps"} | dict.fromkeys(("distance", "position", "rmsd", "gyration"), "nm")
        return Axis(name, period, unit.get(cv.kind, cv.unit) if self.is_molecule else cv.unit)

    def _box_period(self, name: str, element: int) -> float:
        """The period that a model's box gives to one element of the position."""
        box = np.atleast_1d(self.system.box)
        if self.system.fractional:
            return 1.0
        shifts = np.abs(np.ravel(box[..., element % len(box)]))
        if np.count_nonzero(shifts) > 1:
            raise InputError(
                f"cvs.{name}.position: several edges of system.box shift this coordinate, so it has no one period; "
                "use a function, or fractional coordinates."
            )
        return float(shifts.max())

    @cached_property
    def built_strata(self) -> Strata:
        spans = {name: (0.0, 180.0) for name, cv in self.cvs.items() if cv.angle}
        spans |= {name: (0.0, 1.0) for name, cv in self.cvs.items() if cv.committor and not cv.logit}
        spans |= {name: (0.0, 1.0) for name, cv in self.cvs.items() if cv.native_contacts}
        return make_strata(self.strata, self.axes, spans, self.method)

    @property
    def fixed(self) -> dict[str, Any]:
        """What a run may not change, as plain values by dotted key.

        Defaults are left out, so that stating one, or a release that adds a key, changes nothing.
        """
        return ({"seed": self.seed} if self.seed else {}) | self._fixed_for_any_seed

    @property
    def physics(self) -> dict[str, Any]:
        """The fixed values that decide the true rates, and not only how well they are sampled."""
        return {key: value for key, value in self.fixed.items() if not _ONLY_SAMPLING.match(key)}

    @cached_property
    def _fixed_for_any_seed(self) -> dict[str, Any]:
        """This is cached apart from the seed, since a sweep copies one config for all its seeds."""
        defaults = {f"sampling.{key}": value for key, value in vars(SamplingSettings()).items()}
        if self.is_molecule and self.method.kept_frames:
            del defaults["sampling.keep_positions"]  # the default then depends on the molecule
        values = {
            key: _plain(x)
            for key, x in _leaves("", self)
            if key != "seed" and (key, x) not in defaults.items()
        }
        # These orders are those of the log's columns, of the strata's numbers and of the basins' labels.
        values |= {"cvs": list(self.cvs), "strata": list(self.strata.names)}
        return values if list(self.basins) == ["A", "B"] else values | {"basins": list(self.basins)}

    @model_validator(mode="after")
    def _dynamics_fit_the_system(self) -> Self:
        heat, wrong = ("temperature", "kT") if self.is_molecule else ("kT", "temperature")
        given = self.dynamics.model_fields_set
        if self.system.is_chain:
            for key in sorted(given - {"timestep", "frame"}):
                raise Fault(f"dynamics.{key}", "does not apply to a Markov step; remove it")
            return self
        for key in ("kernel", "pressure", "barostat"):
            if key in given and not self.is_molecule:
                raise Fault(f"dynamics.{key}", "applies only to a molecule; remove it")
        if self.dynamics.barostat == "membrane" and self.dynamics.pressure is None:
            raise Fault("dynamics.barostat", 'needs a pressure; add dynamics.pressure = "1 bar"')
        if wrong in given:
            kind = "a molecule" if self.is_molecule else "a model in reduced units"
            raise Fault(f"dynamics.{wrong}", f"does not apply to {kind}; give dynamics.{heat}")
        for key in (heat, "timestep", "friction", *["frame"] * (not self.is_molecule)):
            if key not in given:
                raise Fault(f"dynamics.{key}", "is missing; add it")
        return self

    @model_validator(mode="after")
    def _the_rest_can_be_found(self) -> Self:
        if not self.cvs and not self.is_molecule:
            raise Fault("cvs", "is missing; a model needs its CVs, like x = { position = 0 }")
        if self.missing and self.sampling.survey is False:
            raise Fault(
                "sampling.survey", f"is needed to find [{self.missing[0]}]; add that table, or remove the key"
            )
        return self

    @model_validator(mode="after")
    def _frames_and_regions_fit(self) -> Self:
        self.dynamics.require_whole_steps(" ps" if self.is_molecule else "")
        for name, cv in self.cvs.items():
            if cv.momentum is not None and not self.has_momentum:
                raise Fault(f"cvs.{name}.momentum", 'there are no momenta; use integrator = "langevin"')
        for name in self.walls:
            if self.system.is_chain:
                raise Fault("walls", "a Markov step has no force to add to; keep to the limits in the step")
            if self.cvs[name].momentum is not None:
                raise Fault(f"walls.{name}", "a wall cannot act on a momentum; use a CV of the positions")
        for name, basin in self.basins.items():
            if self.sampling.seeding == "steps" and all(shape.function for shape in basin.shapes):
                raise Fault(
                    "sampling.seeding", f'"steps" cannot steer to basins.{name}, a function; use "direct"'
                )
        return self


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if key in _MAY_CHANGE:
        return
    if isinstance(value, Table):
        for name, field in type(value).model_fields.items():
            if isinstance(item := getattr(value, name), Table) or item != field.default:
                part = "" if field.alias == "" else name  # a grid's keys lie directly in [strata]
                yield from _leaves(f"{key}.{part}".strip("."), item)
    elif isinstance(value, dict) or (
        value and isinstance(value, list) and isinstance(value[0], Table | dict)
    ):
        for place, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(f"{key}.{place}", item)
    else:
        yield key, value


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return FILE + digest(value)
    if isinstance(value, Code):
        return f"{FILE}{digest(value.path)}:{value.name}" if value.path else str(value)
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def load_config(
    source: Source, overrides: Mapping[str, Any] | None = None, run: Path | None = None
) -> Config:
    """A checked config. A `run` that has begun supplies what its survey added, and copies of files that are gone."""
    origin = read_origin(source, overrides, run)
    return _checked(origin, _additions_of(run), run, [])


def completed(config: Config, additions: Additions, run: Path | None) -> Config:
    """The config with these additions, whose files lie in `run`. The two share their warnings."""
    if not any(additions.values()):
        return config
    found = _checked(config.origin, additions, run, config._warnings)
    return found.model_copy(update={"seed": config.seed})


def as_surveyed(config: Config, run: Path) -> Config:
    """The config with what the survey of `run` added to it."""
    return completed(config, _additions_of(run), run)


def _additions_of(run: Path | None) -> Additions:
    survey = read_survey(run) if run and has_started(run) else None
    return survey.additions if survey else {}


def _added_to(origin: Origin, additions: Additions, run: Path | None) -> Origin:
    def located(entry: Any) -> Any:
        start = lookup(entry, "start")
        return entry | {"start": str(run.absolute() / start)} if run and isinstance(start, str) else entry

    entries = {
        f"{table}.{name}": located(entry)
        for table, added in additions.items()
        for name, entry in added.items()
        if lookup(lookup(origin.document, table), name) is None
    }
    return origin._replace(document=with_overrides(origin.document, entries)) if entries else origin


def _checked(origin: Origin, additions: Additions, run: Path | None, warnings: list[str]) -> Config:
    origin = _added_to(origin, additions, run)
    document = origin.document
    # The names of a molecule's torsions are known only once it has been read.
    if lookup(document, "cvs") is None:
        document = {key: table for key, table in document.items() if fold(key) not in _NAMING_CVS}
    config = parse(Config, document, origin.context(SystemTable.names_a_molecule(lookup(document, "system"))))
    config = _with_frame(_with_method(config, run))
    config._origin, config._warnings = origin, warnings
    axes = config.axes
    for warning in check_units(config.basins, config.strata, axes, config.walls):
        config.warn(warning)
    check_basins(config.basins, axes, config.independent_cvs)
    check_walls(config.walls, config.basins, axes)
    if (pair := config.analysis.options().between) and config.basins:
        pair.check(list(config.basins))
    if config.strata.names:
        stratified = config.built_strata.names
        own = tuple(name for name in stratified if name not in additions.get("strata", ()))
        config.analysis.options().check(tuple(axes.values()), own or stratified, config.dynamics.frame_time)
    return config


def stored_method(run: Path | None) -> str | None:
    """The method of a run that has begun."""
    fixed = read_manifest(run).fixed if run and has_started(run) else None
    return fixed.get("sampling.method", OLDEST.name) if fixed else None


def _with_method(config: Config, run: Path | None) -> Config:
    method = config.sampling.method or stored_method(run) or config.method.name
    return config.model_copy(update={"sampling": config.sampling.model_copy(update={"method": method})})


def _with_frame(config: Config) -> Config:
    if not config.is_molecule or config.dynamics.frame is not None:
        return config
    timestep = config.dynamics.timestep
    steps = max(round(config.method.frame / timestep), 1)
    dynamics = config.dynamics.model_copy(update={"frame": round(steps * timestep, 15)})
    return config.model_copy(update={"dynamics": dynamics})


def read_origin(source: Source, overrides: Mapping[str, Any] | None, run: Path | None = None) -> Origin:
    manifest = read_manifest(run)
    copies = {name: run / copy for name, copy in manifest.files.items()} if run else {}
    if isinstance(source, Mapping):
        name, document, finder = "", source, Finder(Path.cwd(), copies)
    elif isinstance(source, str | PathLike):
        path, name = Path(source), Path(source).name
        if run and not path.exists() and name == manifest.config_name:
            log.warning(f"{path} is gone; using the run's copy, {run / CONFIG_FILE}.")
            path = run / CONFIG_FILE
        document, finder = read_document(path), Finder(path.absolute().parent, copies)
    else:
        raise InputError(f"the config is a {type(source).__name__}; give the path of a TOML file, or a dict.")

    document = with_overrides(document, overrides or {})
    if isinstance(positions := lookup(lookup(document, "system"), "structure"), list):
        document = with_overrides(document, {"system.structure": inline_structure(None, positions)})

    def as_file(_: str, value: Any) -> Any:
        inline = isinstance(value, str) and INLINE_FILE.fullmatch(value)
        return finder.add(*inline.groups()) if inline else value

    return Origin(name, map_values(document, as_file), finder)
