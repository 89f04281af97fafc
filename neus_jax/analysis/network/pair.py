"""The two states, or sets of states, that stand for A and B. Importing this does not import JAX."""

from collections.abc import Sequence
from typing import NamedTuple

from neus_jax.errors import InputError, suggestion
from neus_jax.storage.info import RunInfo


class Pair(NamedTuple):
    """The names of the states on each side. Direction 0 leads from side 0 to side 1, and direction 1 back."""

    a: tuple[str, ...] = ("A",)
    b: tuple[str, ...] = ("B",)

    @property
    def labels(self) -> tuple[str, str]:
        """What messages and figures call the two sides."""
        a, b = (side[0] if len(side) == 1 else f"{{{', '.join(side)}}}" for side in self)
        return a, b

    @property
    def both(self) -> str:
        return " and ".join(self.labels)

    @property
    def arrows(self) -> dict[str, str]:
        """What they call the directions, `"ab"` and `"ba"`."""
        a, b = self.labels
        return {"ab": f"{a}→{b}", "ba": f"{b}→{a}"}

    def from_to(self, direction: int) -> str:
        return f"from {self.labels[direction]} to {self.labels[1 - direction]}"

    @classmethod
    def of(cls, sides: Sequence[Sequence[str]] | None) -> "Pair":
        """The pair that a file records. One that records none is from a run of A and B."""
        return cls(*map(tuple, sides or ()))

    def check(self, names: Sequence[str]) -> None:
        """Refuse a pair that names a state which is not among `names`."""
        for name in (*self.a, *self.b):
            if name not in names:
                raise InputError(f"analysis.between: {name!r} is not a state; {suggestion(name, names)}")


def state_names(info: RunInfo) -> tuple[str, ...]:
    """The names of a run's basins, in the order of their labels."""
    return tuple(info.basins) or ("A", "B")


def named_pair(names: Sequence[str]) -> Pair | None:
    """The default pair, if the names alone decide it: A and B, or the only two states."""
    if {"A", "B"} <= set(names):
        return Pair()
    return Pair((names[0],), (names[1],)) if len(names) == 2 else None
