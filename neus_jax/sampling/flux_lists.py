"""Flux lists: for each pair of strata that occurs, a ring of the latest states that crossed between them.

The states and their parents' ids stay on the device. The host holds only the table that says where they are.
"""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.sampling.propagation import Entries
from neus_jax.sampling.settings import RECENT_ENTRIES, RECENT_ITERATIONS

_TABLE = ("source", "destination", "written", "seeded", "arrivals")


@partial(jax.jit, donate_argnums=0)
def scatter(stored: Entries, places: jax.Array, exits: Entries) -> Entries:
    """Write exits to distinct places. A place past the end drops its exit."""
    return jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop", unique_indices=True), stored, exits
    )


@jax.jit
def gather(stored: Entries, places: jax.Array) -> Entries:
    return jax.tree.map(lambda array: array[places], stored)


def ranks(groups: np.ndarray) -> np.ndarray:
    """For each item, how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    ranked = np.empty(len(groups), np.int64)
    ranked[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranked


class FluxLists:
    """Pairs get slots as they first occur. A slot's ring begins at place `slot × ring`.

    Strata are numbered `replica × 2K + J` here, so replicas never share a list.
    """

    def __init__(self, like: Entries, ring: int, slots: int, device: Any) -> None:
        self.ring, self._device = ring, device
        self.source, self.destination = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.written = np.zeros(0, np.int64)
        """Entries ever written to each slot: the next goes to `written mod ring`, over the oldest."""
        self.seeded = np.zeros(0, bool)
        """Slots that hold only entries without a parent."""
        self.arrivals = np.zeros((0, RECENT_ITERATIONS), np.int32)
        """Entries written to each slot in each of the latest iterations."""
        self._order = np.zeros(0, np.int64)
        self.stored = jax.tree.map(lambda array: self._zeros(array, slots * ring), like)

    @property
    def fill(self) -> np.ndarray:
        return np.minimum(self.written, self.ring)

    @property
    def recent(self) -> np.ndarray:
        """How many of each slot's entries arrived in the latest iterations, but at least the latest few.

        A lineage grows by one segment in the time that an entry waits. The ring of a rare pair would hold entries
        for most of a run, so that the start is never forgotten and paths never grow to their full length.
        """
        return np.minimum(np.maximum(self.arrivals.sum(axis=1), RECENT_ENTRIES), self.fill)

    def places(self, slot: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """Where entries lie, counted back from the newest."""
        return slot * self.ring + (self.written[slot] - 1 - entry) % self.ring

    def slots(self, source: np.ndarray, destination: np.ndarray) -> np.ndarray:
        """The slot of each pair. New pairs get one, and the table doubles rather than lose an exit."""
        pairs, inverse = np.unique(_pair(source, destination), return_inverse=True)
        known = np.append(_pair(self.source, self.destination)[self._order], np.iinfo(np.int64).max)
        found = np.searchsorted(known, pairs)
        slots = np.append(self._order, 0)[found]
        new = known[found] != pairs
        if new.any():
            slots[new] = len(self.source) + np.arange(new.sum())
            self._extend(pairs[new] >> 32, pairs[new] & 0xFFFFFFFF)
        return slots[inverse]

    def add(
        self, exits: Entries, rows: np.ndarray, slots: np.ndarray, rng: np.random.Generator, *, seeds: bool
    ) -> None:
        """Store `rows` of `exits`. Where a ring gets more than it holds, a random subset is kept.

        Seeds were not sampled from the steady state, so the first real exit into a ring evicts them.
        """
        if not seeds:
            self.written[slots[self.seeded[slots]]] = 0
        self.seeded[slots] = seeds
        shuffled = rng.permutation(len(rows))
        rows, slots = rows[shuffled], slots[shuffled]
        rank = ranks(slots)
        rows, slots, rank = (array[rank < self.ring] for array in (rows, slots, rank))
        places = len(self.stored.parent) + np.arange(len(exits.parent), dtype=np.int32)
        places[rows] = slots * self.ring + (self.written[slots] + rank) % self.ring
        arrived = np.bincount(slots, minlength=len(self.written))
        self.written += arrived
        self.arrivals = np.column_stack([self.arrivals[:, 1:], arrived.astype(np.int32)])
        self.stored = scatter(self.stored, places, exits)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The table and the entries in use, for a checkpoint."""
        arrays = {name: getattr(self, name) for name in _TABLE}
        used = self._places_in_use()
        entries = jax.tree.map(lambda array: np.asarray(array)[used], self.stored)._asdict()
        return arrays | {f"state_{name}": array for name, array in entries.pop("state").items()} | entries

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], ring: int, slots: int, device: Any) -> Self:
        state = {name[6:]: array for name, array in arrays.items() if name.startswith("state_")}
        entries = Entries(state, arrays["cvs"], arrays["label"], arrays["parent"])  # type: ignore[arg-type]
        lists = cls(entries, ring, slots, device)
        lists._extend(arrays["source"], arrays["destination"])
        for name in _TABLE:
            setattr(lists, name, arrays[name].copy())
        lists.stored = scatter(lists.stored, lists._places_in_use().astype(np.int32), entries)
        return lists

    def _places_in_use(self) -> np.ndarray:
        return np.flatnonzero(np.arange(self.ring) < self.fill[:, None])

    def _extend(self, source: np.ndarray, destination: np.ndarray) -> None:
        self.source, self.destination = (
            np.append(self.source, source),
            np.append(self.destination, destination),
        )
        self.written = np.append(self.written, np.zeros(len(source), np.int64))
        self.seeded = np.append(self.seeded, np.zeros(len(source), bool))
        self.arrivals = np.pad(self.arrivals, ((0, len(source)), (0, 0)))
        self._order = np.argsort(_pair(self.source, self.destination))
        while len(self.source) * self.ring > len(self.stored.parent):
            self.stored = jax.tree.map(
                lambda old: jnp.concatenate([old, self._zeros(old, len(old))]), self.stored
            )

    def _zeros(self, like: Any, rows: int) -> jax.Array:
        return jax.device_put(np.zeros((rows, *like.shape[1:]), like.dtype), self._device)


def _pair(source: np.ndarray, destination: np.ndarray) -> np.ndarray:
    return source.astype(np.int64) << 32 | destination
