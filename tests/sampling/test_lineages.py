import csv
from itertools import pairwise

import mdtraj
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neus_jax as neus
from neus_jax.numerics.batches import joined
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.sampling.lineages import Lineages
from neus_jax.sampling.method import Records
from neus_jax.storage.log import NO_PARENT, frame_dtype, segment_dtype
from tests.runs import FIXTURES

WALKERS, ITERATIONS = 6, 40


def random_run(seed):
    """Iterations of two replicas, in which a position is its frame's row; and the rows of replica 0's paths."""
    random, iterations, paths = np.random.default_rng(seed), [], []
    living, row = [(NO_PARENT, IN_A, [])] * 2 * WALKERS, 0
    for iteration in range(ITERATIONS):
        segments, labels, ends, first = np.zeros(2 * WALKERS, segment_dtype(1)), [], [], row
        for number, segment in enumerate(segments):
            replica = number // WALKERS
            parent, last, since = living[replica * WALKERS + random.integers(WALKERS)]
            own = random.choice([OUTSIDE, last], random.integers(1, 4), p=[0.9, 0.1]).tolist()
            if crossed := random.random() < 0.05:
                own[-1] = IN_A + IN_B - last
            rows = list(range(row, row + len(own)))
            since, row = rows if last in own else since + rows, row + len(own)
            paths += [since] * (crossed and replica == 0)
            segment["parent"], segment["length"] = parent, len(own)
            segment["replica"], segment["last_basin"] = replica, last
            segment["iteration"] = iteration
            labels += own
            ends.append((2 * WALKERS * iteration + number, *((own[-1], rows) if crossed else (last, since))))
        frames, living = np.zeros(len(labels), frame_dtype(1)), ends
        frames["label"] = labels
        iterations.append((Records(segments, frames, np.arange(first, row)), 2 * WALKERS * iteration, first))
    return iterations, paths


def harvested(iterations, limit, breaks=range(ITERATIONS), saves=()):
    """The harvests and the last checkpoint, when a call begins at each of the `breaks` and `saves`."""
    lineages, found = Lineages(limit, {}), []
    for first, stop in pairwise(sorted({0, *breaks, *saves, ITERATIONS})):
        if first in saves:
            lineages = Lineages(limit, lineages.to_arrays())
        records = joined([records for records, *_ in iterations[first:stop]])
        found += [
            (written, *map(list, rows)) for written, rows in lineages.add(records, *iterations[first][1:])
        ]
    return found, lineages


@given(st.integers(0, 2**16), st.sampled_from([100, 500, 2000]), *[st.sets(st.integers(0, ITERATIONS))] * 2)
def test_the_harvests_are_the_same_however_calls_and_checkpoints_divide_the_run(seed, limit, breaks, saves):
    iterations = random_run(seed)[0]
    (ours, last), (expected, one_by_one) = (
        harvested(iterations, limit, breaks, saves),
        harvested(iterations, limit),
    )
    assert ours == expected != []
    np.testing.assert_equal(last.to_arrays(), one_by_one.to_arrays())


@given(st.integers(0, 2**16))
def test_the_harvests_are_the_reactive_paths(seed):
    iterations, paths = random_run(seed)
    harvests, lineages = harvested(iterations, 2000)
    harvests.append((lineages.harvested, *map(list, lineages.harvest())))
    found = []
    for written, rows, positions in harvests:
        assert rows == positions and written == len(found)
        found += rows
    assert sorted(found) == sorted({row for path in paths for row in path})


@pytest.mark.parametrize("limit", [1, 100, 200])
def test_it_forgets_the_oldest_beyond_its_limit(limit):
    lineages = Lineages(limit, {})
    for iteration in random_run(1)[0]:
        for _ in lineages.add(*iteration):
            assert lineages.to_arrays().get("lineage_positions", np.zeros(0)).nbytes <= limit
    assert lineages.harvested


def test_every_sample_path_has_a_trajectory_though_few_positions_are_kept(tmp_path):
    def run(name, iterations):
        changes = {"stop.iterations": iterations, "sampling.keep_positions": "300 kB", "analysis.paths": 5}
        return neus.run(
            FIXTURES / "format-2-guided/config.toml", tmp_path / name, overrides=changes, report=False
        )

    run("whole", 100), run("resumed", 37), run("resumed", 100)
    files = [
        [file.read_bytes() for file in sorted((tmp_path / name).glob("*.bin"))]
        for name in ("whole", "resumed")
    ]
    assert files[0] == files[1] and sum(map(len, files[0])) <= 300_000
    results, folder = neus.analyze(tmp_path / "whole"), tmp_path / "whole/paths"
    listed = list(csv.DictReader((folder / "paths.csv").read_text().splitlines()))
    assert len(listed) == len(results.paths) >= 6
    latest = results.steps // results.info.steps_per_frame - 150_000 // 276
    assert min(path.frames[0] for path in results.paths) < latest
    for row, path in zip(listed, results.paths, strict=True):
        trajectory = mdtraj.load(folder / row["file"], top=folder / "topology.pdb")
        phi = mdtraj.compute_dihedrals(trajectory, [[4, 6, 8, 14]])[:, 0]
        assert np.exp(1j * phi) == pytest.approx(np.exp(1j * np.radians(path.cvs[:, 0])), abs=1e-3)
