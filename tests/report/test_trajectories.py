import csv
from dataclasses import replace
from types import SimpleNamespace

import mdtraj
import numpy as np
import pytest

from neus_jax.analysis.results import ReactivePath
from neus_jax.regions.axis import Axis
from neus_jax.report.trajectories import write_trajectories
from neus_jax.storage.info import RunInfo, write_info
from neus_jax.storage.positions import write_positions
from tests.butane import BUTANE


def test_mdtraj_opens_the_paths_whose_positions_are_still_stored(tmp_path):
    info = RunInfo((Axis("x"),), ("x",), 0.1, 100, "ps", 1, position_shape=(5, 3))
    positions = (BUTANE.positions + np.random.default_rng(0).normal(0, 0.01, (30, 5, 3)) + 7).astype("f4")
    write_info(tmp_path, info)
    write_positions(tmp_path, info, 20 * (12 + positions[0].nbytes), 0, positions)
    rows = {"overwritten": [3, 12], "kept": [11, 15, 29], "from a start": [-1, 20, 21]}
    paths = [ReactivePath("ab", 0.25, np.zeros((len(each), 1)), np.array(each)) for each in rows.values()]

    molecule = replace(BUTANE, residue_ids=np.full(5, "42"))
    assert write_trajectories(SimpleNamespace(info=info, paths=paths), molecule, tmp_path, tmp_path) == 2
    folder = tmp_path / "paths"
    listed = list(csv.DictReader((folder / "paths.csv").read_text().splitlines()))
    assert [(row["file"], row["weight"], row["frames"]) for row in listed] == [
        ("ab-00.dcd", "0.25", "3"),
        ("ab-01.dcd", "0.25", "2"),
    ]
    path, kept = mdtraj.load(folder / "ab-00.dcd", top=folder / "topology.pdb"), positions[rows["kept"]]
    assert path.xyz == pytest.approx(kept - kept.mean(axis=1, keepdims=True), abs=1e-5)
    assert [atom.name for atom in path.topology.atoms] == list(BUTANE.atom_names)
    assert path.topology.residue(0).resSeq == 42
    assert mdtraj.load(folder / "topology.pdb").xyz[0] == pytest.approx(BUTANE.positions, abs=1e-4)
