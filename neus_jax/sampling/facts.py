"""What a sampling method declares about itself, so that no other module has to know it by name.

This module and the methods' own `facts` modules import no JAX, because reading a config needs them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from neus_jax.regions.axis import MOST_BASINS, Axis
from neus_jax.sampling.settings import SamplingSettings

if TYPE_CHECKING:
    from neus_jax.engine.base import EngineMaker, Problem
    from neus_jax.regions.mesh import Meshes
    from neus_jax.sampling.method import Method

COMMON_KEYS = frozenset({"method", "walkers", "replicas", "keep_positions", "checkpoint_seconds", "survey"})
"""The keys of `[sampling]` that every method reads."""


class Scale(NamedTuple):
    """The numbers that decide how large a run is."""

    strata: int
    stratified: int
    """The number of stratified CVs, out of `cvs` recorded ones."""
    cvs: int
    basins: int
    steps_per_frame: int

    @classmethod
    def of(cls, problem: "Problem") -> "Scale":
        strata, steps = problem.strata, problem.dynamics.steps_per_frame
        return cls(strata.count, len(strata.names), len(problem.cvs.axes), len(problem.basins), steps)


class Demand(NamedTuple):
    """The work and the room that one replica takes."""

    walkers: int
    """The walkers that usually run in an iteration, and `most_walkers` the most that can."""
    most_walkers: int
    frames: int
    """The frames of a segment, for judging how many iterations a number of steps gives."""
    most_frames: int
    stored_walkers: int
    """The most walkers whose positions and momenta a checkpoint holds."""


class MethodFacts(ABC):
    """Subclass this in the method's own folder, and list an instance in `sampling.methods.METHODS`."""

    name: str
    """The value of `sampling.method`. Messages call the method by its `title`."""
    title: str
    weights: str
    """What the weights in its log mean: a key of `storage.info.ENSEMBLES`."""
    frame = 0.1
    """A molecule's default frame, in ps."""
    keys: frozenset[str] = COMMON_KEYS | {"max_frames"}
    """The keys of `[sampling]` that it reads."""
    few_walkers: int | None = None
    """The default of `sampling.walkers` for a `costly` problem, if that differs."""
    kept_frames: int | None = None
    """By default the positions of at most so many frames of a molecule are kept."""
    keeps_paths = False
    """Whether it picks out a molecule's positions along reactive paths while it runs."""
    most_basins = MOST_BASINS
    most_added_cvs = 3
    """The survey may add so many slow CVs to a config's own `[strata]`."""
    needs_every_well = False
    """Whether a long-lived well outside the basins stalls it, so that the survey should make that a basin too."""
    needs_range = True
    """Whether `[strata]` must give the range of an unbounded CV."""
    needs_equilibrium = False
    """Whether it adds a bias and reverses time, which takes reversible dynamics and smooth CVs."""
    replicas_by_process = True
    """Whether each process gets replicas of its own by default."""
    gpu_share = 1.0
    """The share of a GPU's lanes that `Demand.walkers` should fill."""

    def strata_keys(self, axis: Axis) -> set[str]:
        """The keys that it reads of a stratified CV's table, or of `strata.voronoi`."""
        return {"range", "count", "width", "centers", "points", "overlap", "scale"}

    def ignored_keys(self, settings: SamplingSettings, given: set[str]) -> set[str]:
        """Those of the `given` keys of `[sampling]` that have no effect."""
        return given - self.keys

    def learned_bytes(self, scale: Scale, most_walkers: int, frames: int | None) -> int | None:
        """The most bytes that a checkpoint holds besides walkers, after `frames` frames. None stands for no bound."""
        return 0

    def bias_mesh(self, problem: "Problem") -> "Meshes | None":
        """The mesh of the bias that it will hand to an engine, if any."""
        return None

    @abstractmethod
    def demand(self, settings: SamplingSettings, scale: Scale) -> Demand: ...

    @abstractmethod
    def describe(self, problem: "Problem", settings: SamplingSettings) -> Iterator[str]:
        """Its lines in the output of `neus check`."""

    @abstractmethod
    def sampler(
        self, problem: "Problem", settings: SamplingSettings, replicas: int, make_engine: "EngineMaker"
    ) -> "Method":
        """The method itself. Import it here, since it needs JAX."""
