"""The tables of CVs, basins, walls and strata."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, WrapValidator, model_validator

from neus_jax.config.document import fold, is_auto, lookup
from neus_jax.config.schema import values as v
from neus_jax.config.schema.table import Fault, Table, show
from neus_jax.regions.axis import MOST_BASINS
from neus_jax.regions.strata import DEFAULT_OVERLAP

VORONOI = "voronoi"
_ATOMS = {"distance": 2, "angle": 3, "dihedral": 4}
_OPTIONS = {
    "dihedral": [],
    "angle": [],
    "distance": [],
    "position": ["period"],
    "momentum": [],
    "function": ["period", "unit"],
    "rmsd": ["reference", "fit"],
    "gyration": [],
    "contacts": ["cutoff", "power"],
    "coordination": ["cutoff", "power"],
    "native_contacts": ["reference", "cutoff"],
    "committor": ["logit"],
}
"""Each kind of CV, and the keys that may accompany it."""


def _usable_names(what: str, tables: dict[str, Any], reserved: str = "") -> dict[str, Any]:
    """The name of a CV or a basin is part of file names, also where those ignore letter case."""
    for name in tables:
        if (
            not re.fullmatch(r'[^/\\:*?"<>|,.=]{1,60}', name)
            or not name.isprintable()
            or fold(name) in ("", reserved)
        ):
            word = f", and not the word {reserved}" * bool(reserved)
            raise Fault(name, f"cannot name a {what}; use letters, digits, - and _{word}")
        if sum(fold(other) == fold(name) for other in tables) > 1:
            raise Fault(name, f"differs from another {what} only in letter case; rename one")
    return tables


CV_NAMES = AfterValidator(lambda cvs: _usable_names("CV", cvs, VORONOI))


def _one_or_two_groups(value: Any) -> list[Any]:
    return value if isinstance(value, list) and len(value) == 2 else [value, value]


class CVTable(Table):
    dihedral: list[v.Point] = []
    angle: list[v.Point] = []
    distance: list[v.Point] = []
    position: v.Index | None = None
    momentum: v.Index | None = None
    function: v.Function | None = None
    rmsd: v.Group = []
    gyration: v.Group = []
    contacts: list[v.Group] = []
    coordination: list[v.Group] = []
    native_contacts: Annotated[list[v.Group], BeforeValidator(_one_or_two_groups)] = []
    committor: v.File | None = None
    period: v.CVExtent | None = None
    unit: str = ""
    reference: v.FileOrArray = None
    fit: v.Group = []
    cutoff: v.Length | None = None
    power: v.Count = 6
    logit: bool = False

    @property
    def kind(self) -> str:
        return self.one_of(*_OPTIONS)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        kind, value = self.kind, getattr(self, self.kind)
        self.allow_only([kind, *_OPTIONS[kind]], f"a {kind}")
        if kind in _ATOMS and len(value) != _ATOMS[kind]:
            raise Fault(kind, f"{show(value)} has {len(value)} atoms; give {_ATOMS[kind]}")
        if kind in ("contacts", "coordination"):
            if len(value) != 2:
                raise Fault(kind, f"{show(value)} is not two groups of atoms; write [group, group]")
            if self.cutoff is None:
                raise Fault("cutoff", "is missing; give the distance at which a pair counts one half")
        return self


class ShapeTable(Table):
    center: Annotated[dict[v.CVName, v.CVValue], Field(min_length=1)] = {}
    radius: dict[v.CVName, v.CVExtent] = {}
    range: Annotated[dict[v.CVName, v.Interval], Field(min_length=1)] = {}
    function: v.Function | None = None

    def outline(self) -> dict[str, Any]:
        return {"center": self.center, "radius": self.radius} if self.center else {"range": self.range}

    @model_validator(mode="before")
    @classmethod
    def _radius_for_each(cls, given: Any) -> Any:
        center, radius = lookup(given, "center"), lookup(given, "radius")
        if radius is None or isinstance(radius, dict):
            return given
        each = dict.fromkeys(center if isinstance(center, dict) else (), radius)
        return {key: each if fold(key) == "radius" else value for key, value in given.items()}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        kinds = [key for key in ("center", "range", "function", "union") if key in type(self).model_fields]
        kind = self.one_of(*kinds)
        self.allow_only([kind, "start", *(["radius"] if kind == "center" else [])], f"a basin with a {kind}")
        if set(self.radius) != set(self.center):
            raise Fault(
                "radius",
                f"is missing or incomplete; give a number, or one for each of {', '.join(self.center)}",
            )
        return self


class BasinTable(ShapeTable):
    union: Annotated[list[ShapeTable], Field(min_length=1)] = []
    start: v.Start = None

    @property
    def shapes(self) -> list[ShapeTable]:
        return self.union or [self]


def _in_order(basins: dict[str, BasinTable]) -> dict[str, BasinTable]:
    """The basins in the order of their labels: A and B first, in capitals, and then the others as they are listed."""
    _usable_names("basin", basins)
    named = {name.strip().upper() if fold(name) in ("a", "b") else name: x for name, x in basins.items()}
    if len(named) < 2:
        missing = "B" if "A" in named else "A"
        raise Fault(missing, "is missing; a transition needs two basins at least")
    if len(named) > MOST_BASINS:
        raise Fault("", f"has {len(named)} basins, and the limit is {MOST_BASINS}; join some with `union`")
    return {name: named[name] for name in ("A", "B") if {"A", "B"} <= set(named)} | named


BasinsTable = Annotated[dict[str, BasinTable], AfterValidator(_in_order)]


class WallTable(Table):
    lower: v.CVValue | None = None
    upper: v.CVValue | None = None
    stiffness: v.Stiffness | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.lower is None and self.upper is None:
            raise Fault("", "has no limit; give lower, upper or both")
        return self


class WindowsTable(Table):
    count: v.Count | None = None
    width: v.CVExtent | None = None
    range: v.Interval | None = None
    centers: Annotated[list[v.CVValue], Field(min_length=1)] = []

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.centers:
            self.allow_only(["centers", "width"], "listed centers")
        elif not self.model_fields_set:
            raise Fault("", 'is empty; give range, count or width, list the centers, or write "auto"')
        if self.range and not all(map(math.isfinite, self.range)):
            raise Fault(
                "range", f"{show(self.range)} is not finite; the outermost strata reach infinity anyway"
            )
        return self


def _or_auto(given: Any, parse_table: Callable[[Any], WindowsTable]) -> WindowsTable:
    if not isinstance(given, str):
        return parse_table(given)
    if not is_auto(given):
        raise ValueError('is not known; write "auto", or a table like { count = 12 }')
    return WindowsTable.model_construct()


WindowsOrAuto = Annotated[WindowsTable, WrapValidator(_or_auto)]


class VoronoiTable(Table):
    points: Annotated[list[Annotated[dict[v.CVName, v.CVValue], Field(min_length=1)]], Field(min_length=2)]
    overlap: v.NotNegative = DEFAULT_OVERLAP
    scale: dict[v.CVName, v.CVExtent] = {}

    @model_validator(mode="after")
    def _same_cvs(self) -> Self:
        names = list(self.points[0])
        for point in self.points:
            if set(point) != set(names):
                raise Fault(
                    "points", f"{show(point)} differs from the first; give each point {', '.join(names)}"
                )
        for name in set(self.scale) - set(names):
            raise Fault(f"scale.{name}", "is not a CV of the points; remove it")
        return self


def _sort_strata(given: Any) -> Any:
    """`[strata]` has either a key for each stratified CV, or the one key `voronoi`."""
    if not isinstance(given, dict) or not any(fold(key) == VORONOI for key in given):
        return {"": given}
    if len(given) > 1:
        raise Fault("", f"has both {VORONOI} and a grid; keep one")
    return given


class StrataTable(Table):
    grid: Annotated[dict[v.CVName, WindowsOrAuto], Field(min_length=1)] = Field({}, alias="")
    voronoi: VoronoiTable | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.voronoi.points[0] if self.voronoi else self.grid)


GridOrVoronoi = Annotated[StrataTable, BeforeValidator(_sort_strata)]
