"""What an engine declares about itself, and the built objects that it is handed.

This module and the engines' own `facts` modules import neither JAX nor OpenMM, because reading a config needs them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

from neus_jax.errors import Warn
from neus_jax.storage.info import Step

if TYPE_CHECKING:
    import numpy as np

    from neus_jax.engine.base import Engine, EngineMaker, Problem, StepEffect
    from neus_jax.regions.cvs import BuiltCV
    from neus_jax.regions.mesh import Meshes
    from neus_jax.regions.walls import Wall
    from neus_jax.systems.molecule import Molecule
    from neus_jax.systems.system import System


class Setup(NamedTuple):
    """All that an engine needs to build its dynamics."""

    system: "System"
    cvs: dict[str, "BuiltCV"]
    start_values: dict[str, "np.ndarray"]
    """Each CV's values at the starts."""
    walls: dict[str, "Wall"]
    options: dict[str, Any]
    """The values that the config gives to the engine's own `keys`."""
    warn: Warn
    walkers: int = 1
    """About so many walkers of the run advance at once."""


class EngineFacts(ABC):
    """Subclass this in the engine's own folder, and list an instance in `engine.engines.ENGINES`."""

    name: str
    """The value of `system.engine`. Messages call the engine by its `title`."""
    title: str
    keys: tuple[str, ...] = ()
    """The dotted keys of a config that only this engine reads."""
    repeats = True
    """Whether a batch that is run again gives the same bits. If not, a run logs only what a checkpoint holds."""
    takes_bias = False
    batched = True
    """Whether it runs many walkers for the price of a few. If not, every problem is `costly`."""
    reads_terms = True
    """Whether it wants a molecule's forces as tables of terms, and not as an OpenMM System."""
    keeps_snapshots = False
    """Whether its frames may leave out the solvent, so that it also returns whole `Snapshots` of some."""
    checkpoint_seconds = 60.0
    splitting = ""
    """Its Langevin integrator, for the methods paragraph of a report: "baoab" or "middle"."""

    def obstacle(self, molecule: "Molecule | None") -> str | None:
        """A clause that says why it cannot run this molecule, or a model if that is None."""
        return None

    def wanted_walkers(self, costly: bool) -> int:
        """How many walkers keep the devices of all processes busy, or 0 if a few do. `costly` is the `Problem`'s."""
        return 0

    def chosen_step(
        self, setup: Setup, dynamics: Any, bias: "Meshes | None", kept: Step | None
    ) -> tuple[Any, Step | None]:
        """The dynamics to run, ready for any `bias`. A choice may take trials, unless a begun run has `kept` one."""
        return dynamics, None

    def why_unpushable(self, setup: Setup, name: str) -> str | None:
        """Why its bias cannot act on this CV however smooth that is, and after a semicolon the remedy."""
        return None

    def reversed_momenta(self, engine: "Engine", state: dict[str, "np.ndarray"]) -> "np.ndarray":
        """The momenta with which unbiased walkers in these states, made by `engine.start`, run backward in time."""
        return -state["momentum"]

    def step_effect(self, setup: Setup, names: Sequence[str]) -> "StepEffect | None":
        """What the time step does to a bias on these CVs, if that is known."""
        return None

    def describe(self, setup: Setup) -> Iterator[str]:
        """Its lines about the system in the output of `neus check`."""
        yield from ()

    def describe_speed(self, problem: "Problem", steps: int | None) -> Iterator[str]:
        """Its lines about the wall time of a run of at most so many `steps`."""
        yield from ()

    @abstractmethod
    def dynamics(self, setup: Setup) -> Any:
        """What becomes `Problem.dynamics`, with the walls in it. It must have `steps_per_frame`."""

    @abstractmethod
    def opened(
        self, problem: "Problem", entropy: Sequence[int], alone: bool
    ) -> AbstractContextManager["EngineMaker"]:
        """A maker of engines, which work until the block ends.

        Unless this process runs `alone`, all processes share each batch. `entropy` is a seed for an engine whose
        noise cannot follow from a batch's key.
        """
