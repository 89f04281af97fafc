"""`run.json`, which marks a folder as a run and has all that is needed to read its log, and `step.json`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from neus_jax.errors import InputError, RunError
from neus_jax.regions.axis import Axis
from neus_jax.storage.files import read_json, write_json

FORMAT = 2
INFO_FILE = "run.json"
_STEP_FILE = "step.json"


class Ensemble(NamedTuple):
    """What the weights in a log mean. The analysis asks this, and never which program wrote the log."""

    description: str
    """For the report, which fills in `strata` and `replicas`."""
    per_stratum: bool = False
    """Weights compare only within a stratum, whose total is solved from `zG = z`. Otherwise they are absolute."""
    recycled: bool = False
    """Walkers that reach B restart in A, so the log holds a steady flow from A to B and no path back."""
    imported: bool = False
    biased: bool = False
    """Frames were sampled under a bias and each has its own weight; unbiased shots start from them."""
    carried: bool = False
    """Walkers carried their weights through splits and merges. The weights compare within a last basin, and
    `zG = z` on cells that the analysis chooses corrects what has not settled."""
    format: int = 1
    """The first format that could hold such a log. A run is written in that one, for older releases to read."""

    @property
    def solved(self) -> bool:
        """Whether the weights in the log are scaled by a solution of `zG = z`."""
        return self.per_stratum or self.carried


_ENSEMBLES = {
    "stratified": Ensemble("{strata} strata; replicas: {replicas}", per_stratum=True),
    "guided": Ensemble("guided NEUS; replicas: {replicas}", carried=True, format=2),
    "given": Ensemble("imported", imported=True),
    "recycled": Ensemble("imported, with recycling from B to A", recycled=True, imported=True),
    "equilibrium": Ensemble("a learned bias, and shots; replicas: {replicas}", biased=True, format=2),
}


@dataclass(frozen=True)
class RunInfo:
    """The facts about a run that never change."""

    axes: tuple[Axis, ...]
    """The recorded CVs, in the order of the log's columns."""
    stratified: tuple[str, ...]
    """The CVs that the strata, and so the default grid and the grid committor, are built on."""
    frame_time: float
    steps_per_frame: int
    time_unit: str
    strata: int
    """K. A segment's index is k + K × (its last basin was B)."""
    replicas: int = 1
    weights: Literal["stratified", "guided", "given", "recycled", "equilibrium"] = "stratified"
    """The name of the log's `ensemble`."""
    basins: dict[str, Any] = field(default_factory=dict)
    """The basins' shapes, for drawing: see `Basins.describe`."""
    position_shape: tuple[int, ...] = ()
    position_dtype: str = "float32"
    versions: dict[str, str] = field(default_factory=dict)
    parts: int = 1
    """The groups of replicas that are sampled and stored apart: one for each process that began the run."""
    state_shape: tuple[int, ...] = ()
    """Of a whole position, if OpenMM is the engine. `position_shape` is then that of what each frame records."""
    walkers: int = 0
    """`sampling.walkers`, if OpenMM is the engine, which has its own default."""

    @property
    def repeats(self) -> bool:
        """Whether an iteration that is run again gives the same bits."""
        return not self.state_shape

    @property
    def ensemble(self) -> Ensemble:
        return _ENSEMBLES[self.weights]

    @property
    def imported(self) -> bool:
        """Whether another program sampled the segments, so that the run cannot be resumed or shot from."""
        return self.ensemble.imported


class Step(NamedTuple):
    """Which code advances a molecule's walkers, and why. All follow the same dynamics, with other random numbers."""

    kernel: bool
    reason: str
    openmm: bool = False

    def __str__(self) -> str:
        return f"{'OpenMM' if self.openmm else 'the kernel' if self.kernel else 'jax-md'}, {self.reason}"


def write_step(run: Path, step: Step | None) -> None:
    if step is None:
        (run / _STEP_FILE).unlink(missing_ok=True)
    else:
        write_json(run / _STEP_FILE, step._asdict())


def read_step(run: Path) -> Step | None:
    """None for a model, and for a run of a release that had only the jax-md step."""
    if not (path := run / _STEP_FILE).is_file():
        return None
    try:
        return Step(**read_json(path))
    except TypeError as error:
        raise RunError(f"{path} is damaged ({error}); restore it from a copy, or delete it.") from error


def write_info(run: Path, info: RunInfo) -> None:
    axes = [axis._asdict() for axis in info.axes]
    stored = {
        "format": max(info.ensemble.format, min(info.parts, 2), 2 - info.repeats),
        **asdict(info),
        "axes": axes,
    }
    if info.parts == 1:
        del stored["parts"]  # format 1 has no such key
    if info.repeats:
        del stored["state_shape"], stored["walkers"]
    write_json(run / INFO_FILE, stored)


def read_info(run: Path) -> RunInfo:
    path = run / INFO_FILE
    if not path.is_file():
        cause = f"it has no {INFO_FILE}" if run.is_dir() else "there is no such folder"
        raise InputError(f"{run} is not a run: {cause}. Name the folder given to `neus run --out`.")
    stored = read_json(path)
    try:
        version = stored.pop("format")
        if version > FORMAT:
            raise InputError(
                f"{run} has format {version}, and this release reads up to format {FORMAT}; upgrade neus-jax."
            )
        if stored["weights"] not in _ENSEMBLES:
            raise InputError(
                f"{run} has weights of the unknown kind {stored['weights']!r}; upgrade neus-jax."
            )
        stored["axes"] = tuple(Axis(**axis) for axis in stored["axes"])
        for key in ("stratified", "position_shape"):
            stored[key] = tuple(stored[key])
        stored["state_shape"] = tuple(stored.get("state_shape", ()))
        return RunInfo(**stored)
    except (KeyError, TypeError, AttributeError) as error:
        raise RunError(f"{path} does not describe a run ({error!r}); restore it from a copy.") from error
