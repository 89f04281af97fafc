"""The interface between a sampling method and the engine that runs its walkers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from neus_jax.engine.facts import EngineFacts
from neus_jax.errors import RunError
from neus_jax.regions.basins import Basins
from neus_jax.regions.cvs import CVs
from neus_jax.regions.mesh import Meshes
from neus_jax.regions.strata import Strata
from neus_jax.storage.info import FORMAT

Process = TypeVar("Process")
MEMORY = "memory"
"""The entry of a walker's state that belongs to `Rule.remember`, and not to the dynamics."""


class StepEffect(NamedTuple):
    """What the time step does to a method that biases the stratified CVs, and assumes the Boltzmann distribution."""

    error: float = 0.0
    """The share by which it may shift a rate, even after any `correction`."""
    correction: Callable[[Meshes, int], Callable[[np.ndarray, np.ndarray], np.ndarray]] | None = None
    """For a bias and a number of walkers, this makes the function from a table and the positions of some frames to
    what must be added to their log weights."""
    least_widths: Mapping[str, float] = {}
    """By CV, the narrowest cell of a bias that the integrator can follow without heating the system."""


@dataclass(frozen=True, eq=False)
class Problem(Generic[Process]):
    """A random process, the engine that simulates it, and the regions that define its transition."""

    engine: EngineFacts
    dynamics: Process
    """The process in the engine's own form. Others may read its `steps_per_frame`, and any `inertial` or `bonds`."""
    cvs: CVs
    basins: Basins
    strata: Strata
    starts: np.ndarray
    """The positions that walkers start from, stacked on the first axis."""
    start_values: np.ndarray
    """The CVs of each start: [starts, CVs]."""
    format: int = FORMAT
    """The format in which the run began. A method keeps to the rules of that release, where its state needs them."""
    step_effect: StepEffect = field(default_factory=StepEffect)
    costly: bool = False
    """Whether a walker's step costs so much that the methods and the survey should default to few walkers."""

    @property
    def indices(self) -> int:
        """The number of pairs of a last basin and a stratum."""
        return len(self.basins) * self.strata.count


class Walkers(NamedTuple):
    """States that segments start from or end in: NumPy or JAX arrays, with one row for each walker."""

    state: dict[str, Any]
    cvs: Any
    label: Any
    parent: Any
    """The number of the segment that ended here, or `NO_PARENT`."""


class Rule(NamedTuple):
    """When a segment ends: a method gives each walker an integer index, and the walker runs until that changes."""

    next_index: Callable[[Any, Any, Any, Any], Any]
    """Gives the new indices from the old, a frame's CVs and labels, and the batch's `table`, in NumPy or JAX."""
    describe: Callable[[int], str]
    """Names a walker of some index in an error message."""
    bias: Meshes | None = None
    """If given, the batch's `table` is a bias in kT: the energy `kT × bias.spline(table, CVs)` is added to the
    system's. The meshes name its CVs. Only an engine that declares `takes_bias` is handed one."""
    remember: Callable[[Any, Any, Any], Any] | None = None
    """If given, it updates `state[MEMORY]` from a frame's CVs and state, and `next_index` is handed that memory
    in place of the CVs. Only `inertial` dynamics are asked for this, and only with `bonds` is the state read."""
    snapshot_stride: int | None = None
    """If given, an engine that `keeps_snapshots` keeps one frame in so many whole, from a random first one."""


class Orders(NamedTuple):
    """What each walker of a batch is to do. A single number stands for all walkers."""

    indices: Any
    segment: Any
    """A frame's noise depends only on the key, this number, and `first_frame` plus its place in the segment."""
    cap: Any
    """The most frames to run. The engine's own limit holds too."""
    expected_length: Any = 1
    """A guess at the segment's frames, which lets long segments start first."""
    first_frame: Any = 0


class Snapshots(NamedTuple):
    """The whole positions of a random sample of a batch's `frames`, where `Segments.position` may lack the solvent."""

    frames: np.ndarray
    position: np.ndarray


class Segments(NamedTuple):
    """What a batch's walkers did, in their order. `cvs`, `label` and `position` hold their frames end to end."""

    destination: np.ndarray
    length: np.ndarray
    cvs: np.ndarray
    label: np.ndarray
    position: np.ndarray
    lane_frames: int
    """The frames that were computed, by busy and idle lanes together."""
    snapshots: Snapshots | None = None

    @property
    def whole(self) -> Snapshots:
        """The frames that a walker can start from."""
        return self.snapshots or Snapshots(np.arange(len(self.position)), self.position)


class Engine(Protocol):
    """Runs walkers. Nothing here is traced, so an engine may be any program."""

    capacity: int
    """The number of walkers that run as one batch."""
    device_count: int
    home: Any
    """The JAX device on which a method should keep large arrays of walkers."""

    def start(self, positions: np.ndarray, key: np.ndarray) -> Walkers:
        """Writable NumPy walkers at `positions`, with thermal momenta and no parent."""

    def run(
        self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any = None
    ) -> tuple[Walkers, Segments]:
        """One segment from each start, and where each ended. A walker that fails raises `RunError`.

        NumPy starts may be any number, and give NumPy exits. Starts on the `home` device are padded to
        `capacity` rows, and so are their exits. `table` is a tree of arrays for the rule, of fixed shapes.
        """


EngineMaker = Callable[[Rule, int, int], Engine]
"""Makes an engine from a rule, the least capacity, and the most frames in a segment."""


NAN_CV = "reached a state where a CV is NaN or infinite", "Define every CV in [cvs] for all states"
"""A fault and its remedy, for `walker_failure`."""


def walker_failure(rule: Rule, order: Orders, step: int, fault: str, remedy: str) -> RunError:
    """The error for the one walker of `order`."""
    return RunError(
        f"{rule.describe(int(order.indices))} {fault} by step {step} of segment {order.segment}. {remedy}, and "
        "start a new run. Nothing of that batch was logged, and the last good state is kept."
    )
