from collections import defaultdict, deque

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from neus_jax.sampling.flux_lists import FluxLists
from neus_jax.sampling.propagation import Entries


def exits(ids):
    ids = np.asarray(ids, np.int32)
    return Entries({"position": 10 * ids}, ids[:, None].astype(np.float32), ids.astype(np.int8), ids)


def empty(ring, slots):
    return FluxLists(exits([0]), ring, slots, jax.devices()[0])


def add(lists, ids, source, destination, rng, seeds=False):
    slots = lists.slots(np.broadcast_to(source, len(ids)), np.broadcast_to(destination, len(ids)))
    lists.add(exits(ids), np.arange(len(ids)), slots, rng, seeds=seeds)


def contents(lists):
    parent = np.asarray(lists.stored.parent)
    assert np.array_equal(lists.stored.state["position"], 10 * parent)
    pairs = zip(lists.source, lists.destination, lists.fill, parent.reshape(-1, lists.ring), strict=False)
    return {(i, j): set(ring[:fill]) for i, j, fill, ring in pairs}


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=1, max_size=40))
def test_rings_hold_the_latest_exits_of_each_pair_as_the_table_grows_and_through_a_checkpoint(pairs):
    lists, expected = empty(ring=3, slots=2), defaultdict(lambda: deque(maxlen=3))
    for number, pair in enumerate(pairs):
        add(lists, [number], *pair, np.random.default_rng(0))
        expected[pair].append(number)
    assert contents(lists) == {pair: set(ring) for pair, ring in expected.items()}
    assert contents(FluxLists.from_arrays(lists.to_arrays(), 3, 2, jax.devices()[0])) == contents(lists)


def test_an_overflowing_ring_keeps_every_exit_with_the_same_chance():
    lists, rng, kept = empty(ring=3, slots=2), np.random.default_rng(0), np.zeros(12)
    for _ in range(400):
        add(lists, range(12), 0, 1, rng)
        kept[list(contents(lists)[0, 1])] += 1
    assert np.all(np.abs(kept - 100) < 4 * np.sqrt(400 * 0.25 * 0.75))


def test_the_first_real_exit_evicts_the_seeds_of_its_ring_only():
    lists, rng = empty(ring=3, slots=2), np.random.default_rng(0)
    add(lists, [1, 2, 3], 0, np.array([1, 1, 2]), rng, seeds=True)
    add(lists, [4], 0, 1, rng)
    add(lists, [5], 0, 1, rng)
    assert contents(lists) == {(0, 1): {4, 5}, (0, 2): {3}}


def test_recent_entries_are_those_of_the_latest_eight_iterations_or_else_the_latest_four():
    lists, rng = empty(ring=32, slots=2), np.random.default_rng(0)
    for iteration in range(20):
        add(lists, [iteration, 100 + iteration], 0, np.array([1, 1 if iteration > 5 else 2]), rng)
    parent = np.asarray(lists.stored.parent)
    offered = [set(parent[lists.places(slot, np.arange(count))]) for slot, count in enumerate(lists.recent)]
    assert offered == [{*range(12, 20), *range(112, 120)}, {102, 103, 104, 105}]
