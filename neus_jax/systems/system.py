"""A system as it is handed to an engine: a molecule or a model, its starts, and the conditions that it runs under."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.regions.cell import FixedCell
from neus_jax.regions.cvs import Cell, takes_momentum
from neus_jax.systems.molecule import Molecule


class Conditions(NamedTuple):
    """The `[dynamics]` table in ps, K, bar and kJ/mol, or in a model's reduced units. A Markov chain has no kT."""

    inertial: bool
    kT: float
    timestep: float
    friction: float
    steps_per_frame: int
    temperature: float = 0.0
    pressure: float | None = None
    barostat: str = "isotropic"


@dataclass(frozen=True, eq=False)
class System:
    conditions: Conditions
    given: dict[str, np.ndarray]
    """The starts with all their digits, by the config key that each came from."""
    dtype: type = np.float32
    molecule: Molecule | None = None
    mechanics: Mechanics | None = None
    """The forces as JAX functions. A Markov chain has none, nor has a molecule that is kept as an OpenMM System."""
    energy: Callable[[Any], Any] | None = None
    """A model's energy of one position, if it has one, or what `system.energy` adds to a molecule's terms."""
    step: Callable[[Any, Any], Any] | None = None
    """A Markov chain's step, from a key and one position."""
    source: str = ""
    """What messages call a model: a built-in one's name, or the key of its step or force."""
    recorded_rows: np.ndarray | None = None
    """The rows of a position that a run stores for every frame, if it keeps whole positions apart."""

    @property
    def starts(self) -> dict[str, np.ndarray]:
        return {key: start.astype(self.dtype) for key, start in self.given.items()}

    @property
    def batch(self) -> np.ndarray:
        """The starts as CVs see them: the lane axis last, and a molecule's centre of mass at the origin."""
        batch = np.stack(list(self.given.values()), axis=-1)
        if self.molecule is not None and (self.cell or self.molecule.anchored):
            batch = np.stack([self.molecule.layout.arranged(start) for start in self.given.values()], axis=-1)
        elif self.molecule is not None:
            batch = batch - np.average(batch, axis=0, weights=self.molecule.masses)
        return batch.astype(self.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.given.values())).shape

    @property
    def recorded_shape(self) -> tuple[int, ...]:
        return self.shape if self.recorded_rows is None else (len(self.recorded_rows), 3)

    @property
    def cell(self) -> Cell | None:
        """A molecule's periodic box, whose edges are the last three rows of a position."""
        molecule = self.molecule
        if molecule is None or molecule.box is None:
            return None
        return Cell(molecule.layout.piece, slanted=molecule.bath is None)

    @property
    def sides(self) -> Any:
        """The sides of a model's periodic box, its `FixedCell`, or None."""
        return self.mechanics and self.mechanics.box

    @property
    def fractional(self) -> bool:
        """Whether positions are held as fractions of the edges of a `FixedCell`."""
        return isinstance(self.sides, FixedCell) and self.sides.fractional

    def in_one_image(self, position: np.ndarray) -> np.ndarray:
        return self.molecule.layout.arranged(position) if self.molecule and self.cell else position

    def on_positions(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Adapt a user's CV, which takes atoms and perhaps the keyword `box`, to positions that end in a box."""
        if self.cell is None:
            return function
        box = inspect.signature(function).parameters.get("box")
        wants_box = box is not None and (box.kind is box.KEYWORD_ONLY or box.default is not box.empty)

        def of_both(position: Any, *momentum: Any) -> Any:
            arrays = (array[:-3] for array in (position, *momentum))
            return function(*arrays, **({"box": position[-3:]} if wants_box else {}))

        if takes_momentum(function):
            return lambda position, momentum: of_both(position, momentum)
        return of_both
