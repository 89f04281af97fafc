"""What to compute from a log: the `[analysis]` table. Importing this does not import JAX."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from neus_jax.analysis.network.pair import Pair
from neus_jax.errors import InputError, suggestion
from neus_jax.regions.axis import Axis
from neus_jax.regions.surfaces import Surface

Estimator = Literal["closed", "traceback"]
CurrentForm = Literal["lines", "increments"]
Confinement = Literal["bounded", "walled", "forceless"]
"""Why a new wall is no remedy for a CV: it has a finite range, it has a wall, or no force can act on it."""

DEFAULT_BINS = 50
MAX_CELLS = 500_000
"""The most bins in all grids together."""
_BYTES_PER_CELL = 5000


class Unbound(NamedTuple):
    """The space in which two partners are free."""

    basin: int
    """The number of the unbound basin, from 0. It is a range of the distance `cv`."""
    cv: str
    middle: float
    volumes: tuple[float, float]
    """In nm³, nearer and further than `middle`, with each place weighted by its Boltzmann factor."""
    ideal: bool
    """Whether the partners' interaction there is not known, and is taken to be 0."""


@dataclass(frozen=True)
class AnalysisOptions:
    """`None` and empty values leave the choice to the analysis. The config's schema has checked the types."""

    between: Pair | None = None
    """The states that stand for A and B: by default those two, or else the ends of the slowest process."""
    grids: tuple[tuple[str, ...], ...] = ()
    """Each grid has one to three CVs. By default there is one, on the stratified CVs."""
    bins: int | Mapping[str, int] | None = None
    """The bins along every CV, or by its name. The default is 50, or one for each value of a CV on a lattice."""
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The outer edges of a CV's bins; by default its period, or the range that was sampled."""
    burn_in: float | None = None
    """Iterations given no weight: a share if below 1, else a number. By default a third, or none if imported."""
    estimator: Estimator = "closed"
    current: CurrentForm = "lines"
    """Spread each displacement along its line, or put the paper's increment in the bin of its middle."""
    lag: float | None = None
    """The time over which a displacement is taken, in the run's unit. By default it is one frame."""
    surfaces: Mapping[str, Surface] = field(default_factory=dict)
    """By default, one halfway between the basins in each stratified CV that separates them."""
    channels: Mapping[str, Surface] = field(default_factory=dict)
    paths: int = 10
    """The number of sample paths in each direction."""
    binding: str | None = None
    """The bound basin, if the constants of binding are wanted. They need `unbound`, which is no key of the table."""
    unbound: Unbound | None = None
    confinement: Mapping[str, Confinement] = field(default_factory=dict)
    """What is known to limit each CV, which decides the advice if it keeps spreading. This is no key of the table."""
    moves_from: int | None = field(default=None, repr=False)
    """An iteration within the burn-in, from which on moves already count toward `z` and the committor model."""

    def __post_init__(self) -> None:
        if self.between and (shared := sorted(set(self.between.a) & set(self.between.b))):
            raise _bad("between", shared[0], "is on both sides; name different states")
        for grid in self.grids:
            if not 1 <= len(set(grid)) == len(grid) <= 3:
                raise _bad("grids", list(grid), "is not a grid; name one, two or three different CVs")
        for name, (low, high) in self.ranges.items():
            if not -math.inf < low < high < math.inf:
                raise _bad(f"ranges.{name}", [low, high], "is not a range; give finite numbers, low first")
        burn_in = self.burn_in
        if burn_in is not None and not (0 <= burn_in < 1 or (burn_in >= 1 and burn_in % 1 == 0)):
            raise _bad("burn_in", burn_in, "is neither a share below 1 nor a whole number of iterations")

    def check(self, axes: tuple[Axis, ...], stratified: tuple[str, ...], frame_time: float) -> None:
        """Refuse options that do not fit a run with these CVs and this frame."""
        names = [axis.name for axis in axes]
        _require_cvs("grids", (name for grid in self.grids for name in grid), names)
        _require_cvs("ranges", self.ranges, names)
        _require_cvs("bins", self.bins if isinstance(self.bins, Mapping) else (), names)
        for table in ("surfaces", "channels"):
            for name, surface in getattr(self, table).items():
                _check_surface(f"{table}.{name}", surface, names)
        for axis in axes:
            low, high = self.ranges.get(axis.name, (0, 0))
            if axis.period is not None and high - low > axis.period:
                raise _bad(f"ranges.{axis.name}", [low, high], f"is longer than the period, {axis.period:g}")
        shapes = ([self.bins_of(name) or DEFAULT_BINS for name in grid] for grid in self.grids_of(stratified))
        if (cells := sum(map(math.prod, shapes))) > MAX_CELLS:
            cause = (
                f"makes {cells:,} bins in all, which need about {cells * _BYTES_PER_CELL / 1e9:,.1f} GB; "
                f"the limit is {MAX_CELLS:,}, so use fewer bins or grids"
            )
            raise _bad("bins", self.bins or DEFAULT_BINS, cause)
        self.lag_frames(frame_time)

    def grids_of(self, stratified: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
        default = stratified if len(stratified) <= 3 else stratified[:2]
        return tuple(dict.fromkeys(tuple(grid) for grid in self.grids)) or (default,)

    def bins_of(self, name: str) -> int | None:
        count = self.bins.get(name) if isinstance(self.bins, Mapping) else self.bins
        return None if count is None else int(count)

    def current_needs_paths(self, frame_time: float) -> bool:
        """Whether the current needs more of a path than one step, and so comes from whole traced paths."""
        return self.current == "increments" or self.lag_frames(frame_time) > 1

    def lag_frames(self, frame_time: float) -> int:
        frames = 1 if self.lag is None else self.lag / frame_time
        if not 0.5 < frames < math.inf or abs(frames - round(frames)) > 1e-6 * frames:
            raise _bad("lag", self.lag, f"is not a whole number of frames; use a multiple of {frame_time:g}")
        return round(frames)


def _bad(key: str, value: object, cause: str) -> InputError:
    return InputError(f"analysis.{key}: {value!r} {cause}.")


def _require_cvs(key: str, wanted: Iterable[str], names: list[str]) -> None:
    for name in wanted:
        if name not in names:
            raise InputError(f"analysis.{key}: {name!r} is not a recorded CV; {suggestion(name, names)}")


def _check_surface(key: str, surface: Surface, names: list[str]) -> None:
    _require_cvs(key, (surface.cv, *surface.within), names)
    if not 1 <= len(set(surface.at)) == len(surface.at) <= 2 or not all(map(math.isfinite, surface.at)):
        raise _bad(f"{key}.at", list(surface.at), "is not a place; give one finite value, or two that differ")
    for name, (low, high) in surface.within.items():
        if name == surface.cv or not low < high:
            raise _bad(f"{key}.within.{name}", [low, high], "is not a range of another CV, low end first")
