"""`run.json`, which marks a folder as a run and has all that is needed to read its log, and `step.json`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from neus_jax.errors import InputError, RunError
from neus_jax.regions.axis import Axis
from neus_jax.storage.files import read_json, write_json
from neus_jax.storage.older import step_name, upgraded

FORMAT = 5
INFO_FILE = "run.json"
_STEP_FILE = "step.json"


class Ensemble(NamedTuple):
    """What the weights in a log mean. The analysis asks this, and never which program wrote the log."""

    description: str
    """How the report describes the sampling. It fills in `strata` and `replicas`."""
    finer: str = ""
    """What a new run should have, if this one's walkers cannot climb some barrier."""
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

    @property
    def solved(self) -> bool:
        """Whether the weights in the log are scaled by a solution of `zG = z`."""
        return self.per_stratum or self.carried


ENSEMBLES = {
    "stratified": Ensemble(
        "{strata} strata; replicas: {replicas}", "narrower strata or more walkers", per_stratum=True
    ),
    "guided": Ensemble(
        "guided NEUS; replicas: {replicas}",
        "a shorter dynamics.frame or a further CV in [strata]",
        carried=True,
    ),
    "given": Ensemble("imported", imported=True),
    "recycled": Ensemble("imported, with recycling from B to A", recycled=True, imported=True),
    "equilibrium": Ensemble(
        "a learned bias, and shots; replicas: {replicas}", "a further CV in [strata]", biased=True
    ),
}


@dataclass(frozen=True)
class RunInfo:
    """The facts about a run that never change."""

    axes: tuple[Axis, ...]
    """The recorded CVs, in the order of the log's columns."""
    stratified: tuple[str, ...]
    """The CVs that the strata, and so the grid committor, are built on."""
    frame_time: float
    steps_per_frame: int
    time_unit: str
    strata: int
    """K, the strata for each last basin. A segment's index is k + K × its last basin, which counts from 0."""
    replicas: int = 1
    weights: str = "stratified"
    """The name of the log's `ensemble`."""
    basins: dict[str, Any] = field(default_factory=dict)
    """Each basin's shapes, by its name and in the order of the labels: see `Basins.describe`."""
    position_shape: tuple[int, ...] = ()
    position_dtype: str = "float32"
    versions: dict[str, str] = field(default_factory=dict)
    parts: int = 1
    """The groups of replicas that are sampled and stored apart: one for each process that began the run."""
    engine: str = ""
    """The name of the engine. An imported run has none."""
    snapshot_shape: tuple[int, ...] = ()
    """The shape of a whole position, if the run keeps snapshots apart from what each frame records."""
    walkers: int = 0
    """The value of `sampling.walkers`, whose default depends on the engine, or 0 if the run did not record it."""
    reversible: bool = False
    """Whether the dynamics and the CVs are known to look the same backward in time."""
    kT: float | None = None
    """The thermal energy in kJ/mol, or in a model's reduced units. A Markov chain and an imported run have none."""
    added_strata: tuple[str, ...] = ()
    """Those of the `stratified` CVs that the survey added to a config's own."""
    step_error: float = 0.0
    """About how far the time step shifts a rate that assumes the Boltzmann distribution, as a share of the rate."""
    format: int = FORMAT

    @property
    def mapped(self) -> tuple[str, ...]:
        """The CVs of the default grid."""
        return tuple(name for name in self.stratified if name not in self.added_strata)

    @property
    def basin_count(self) -> int:
        return len(self.basins) or 2

    @property
    def ensemble(self) -> Ensemble:
        return ENSEMBLES[self.weights]

    @property
    def imported(self) -> bool:
        """Whether another program sampled the segments, so that the run cannot be resumed or shot from."""
        return self.ensemble.imported


class Step(NamedTuple):
    """Which code advances a molecule's walkers, and why. All follow the same dynamics, with other random numbers."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}, {self.reason}"


def write_step(run: Path, step: Step | None) -> None:
    if step is None:
        (run / _STEP_FILE).unlink(missing_ok=True)
    else:
        write_json(run / _STEP_FILE, step._asdict())


def read_step(run: Path) -> Step | None:
    """The recorded step. It is None for a model, and for a run of a release that had only the jax-md step."""
    if not (path := run / _STEP_FILE).is_file():
        return None
    try:
        stored = read_json(path)
        return Step(stored.get("name") or step_name(stored), stored["reason"])
    except (KeyError, AttributeError) as error:
        raise RunError(f"{path} is damaged ({error}); restore it from a copy, or delete it.") from error


def write_info(run: Path, info: RunInfo) -> None:
    axes = [axis._asdict() for axis in info.axes]
    write_json(run / INFO_FILE, {"format": info.format, **asdict(info), "axes": axes})


def read_info(run: Path) -> RunInfo:
    path = run / INFO_FILE
    if not path.is_file():
        cause = f"it has no {INFO_FILE}" if run.is_dir() else "there is no such folder"
        raise InputError(f"{run} is not a run: {cause}. Name the folder given to `neus run --out`.")
    stored = read_json(path)
    try:
        if (version := stored["format"]) > FORMAT:
            raise InputError(
                f"{run} has format {version}, and this release reads up to format {FORMAT}; upgrade neus-jax."
            )
        if (weights := stored["weights"]) not in ENSEMBLES:
            raise InputError(f"{run} has weights of the unknown kind {weights!r}; upgrade neus-jax.")
        stored = upgraded(stored, run) if version < 3 else stored
        stored["axes"] = tuple(Axis(**axis) for axis in stored["axes"])
        for key in ("stratified", "position_shape", "snapshot_shape"):
            stored[key] = tuple(stored[key])
        stored["added_strata"] = tuple(stored.get("added_strata", ()))
        return RunInfo(**stored)
    except (KeyError, TypeError, AttributeError) as error:
        raise RunError(f"{path} does not describe a run ({error!r}); restore it from a copy.") from error
