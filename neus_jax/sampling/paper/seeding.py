"""The first entries of the flux lists, from the start structures."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.engine.base import Problem, Stream, device_key
from neus_jax.engine.jax_engine import Batch, Outcome
from neus_jax.engine.lanes import Entries, frame_keys, lanes_first, lanes_last, select
from neus_jax.errors import RunError
from neus_jax.regions.axis import IN_B, OUTSIDE
from neus_jax.storage.log import NO_PARENT

_PATIENCE = 20_000
"""Segments that a start outside both basins is given to reach one."""


class Seeds(NamedTuple):
    """States on the host, each with the pair of strata whose flux list it goes to."""

    entries: Entries
    replica: np.ndarray
    source: np.ndarray
    destination: np.ndarray


def joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


class Explorer:
    """Runs segments that are not logged, from and to the host, through the sampler's own compiled kernel."""

    def __init__(self, batch: Batch, seed: int) -> None:
        self.problem = batch.problem
        self._batch, self._key, self._segments = batch, device_key(seed, Stream.SEEDING_NOISE), 0

    def run(
        self, entries: Entries, index: np.ndarray, cap: np.ndarray
    ) -> tuple[Entries, np.ndarray, Outcome]:
        """One segment from each entry: its exit, a bit for each basin label that it met, and its outcome."""
        parts = [
            self._run(*select((entries, index, cap), slice(first, first + self._batch.size)))
            for first in range(0, len(index), self._batch.size)
        ]
        exits, outcome = joined([(exits, outcome._replace(lane_frames=None)) for exits, outcome in parts])
        met = np.bitwise_or.reduceat(outcome.label, np.cumsum(outcome.length) - outcome.length)
        return exits, met, outcome

    def _run(self, entries: Entries, index: np.ndarray, cap: np.ndarray) -> tuple[Entries, Any]:
        batch = self._batch
        rows = batch.deal(cap)
        starts = jax.device_put(select(entries, batch.padded(rows, np.arange(len(rows)))), batch.devices.home)
        exits, outcome = batch.run(starts, rows, index, self._key, self._segments, cap)
        self._segments += len(rows)
        exits = select(jax.device_get(exits), rows)
        return exits._replace(parent=np.full(len(rows), NO_PARENT, np.int32)), outcome


def starting_seeds(explorer: Explorer, seed: int, replicas: int, copies: int) -> Seeds:
    """Copies of each start for each replica, with their own momenta and a known last basin.

    A start outside both basins is run until its first copy enters one.
    """
    problem = explorer.problem
    group = np.repeat(np.arange(replicas * len(problem.starts)), copies)
    entries = thermal_entries(problem, problem.starts[group % len(problem.starts)], seed)
    index = np.asarray(problem.strata.nearest(entries.cvs)) + problem.strata.count * (entries.label == IN_B)
    known = np.asarray(entries.label != OUTSIDE)
    for _ in range(_PATIENCE):
        lost = np.flatnonzero(~np.isin(group, group[known]))
        if not len(lost):
            return select(Seeds(entries, group // len(problem.starts), index, index), known)
        exits, met, outcome = explorer.run(select(entries, lost), index[lost], np.full(len(lost), 2**30))
        for array, new in zip(jax.tree.leaves(entries), jax.tree.leaves(exits), strict=True):
            array[lost] = new
        index[lost], known[lost] = outcome.destination, met != OUTSIDE
    raise RunError(
        f"a start outside both basins reached neither in {_PATIENCE} segments; "
        "give basins.A.start or basins.B.start inside its basin, or widen the basins."
    )


def thermal_entries(problem: Problem, positions: np.ndarray, seed: int) -> Entries:
    """Writable host entries at `positions`, with fresh momenta."""

    def start(positions: jax.Array, key: jax.Array) -> Entries:
        number = jnp.arange(len(positions))
        keys = frame_keys(jnp.tile(key, (len(number), 1)), number, jnp.zeros_like(number))
        state = problem.dynamics.start(keys, lanes_last(positions))
        cvs = problem.cvs.evaluate(state)
        return Entries(
            lanes_first(state), cvs, problem.basins.label(cvs), jnp.full(len(cvs), NO_PARENT, jnp.int32)
        )

    return jax.tree.map(np.array, jax.jit(start)(positions, device_key(seed, Stream.MOMENTA)))
