"""Arranging some atoms of a box, and the rounding of boxes."""

import mdtraj
import numpy as np
import openmm
import pytest

from neus_jax.systems.contexts import place, position_of, with_only
from neus_jax.systems.files.structure import read_structure
from neus_jax.systems.layout import Layout


@pytest.mark.parametrize(("lipids", "anchored"), [(0, False), (0, True), (25, False)])
def test_a_subset_is_arranged_as_in_the_whole_and_from_few_molecules(lipids, anchored):
    """There are 100 waters, a solute of 5 atoms, and perhaps a membrane."""
    random, sizes = np.random.default_rng(0), [3] * 100 + [5] + [8] * lipids
    piece, box = np.repeat(np.arange(len(sizes)), sizes), np.diag([1.0, 1, 4])
    start = np.concatenate([random.random((len(piece), 3)), box])
    masses, names = random.uniform(1, 16, len(piece)), np.repeat(sizes, sizes).astype(str)
    layout = Layout(masses, names, piece < 100, piece, start, anchored, False, False)
    assert layout.has_membrane == bool(lipids)
    position = start + np.pad(random.normal(0, 5, (len(sizes), 3))[piece], [(0, 3), (0, 0)])
    atoms = np.array([4, 50, 51])
    expected = layout.arranged(position)[layout.with_box(atoms)]
    position[60:300] = np.nan
    np.testing.assert_array_equal(layout.arranged(position, layout.subset(atoms)), expected)


def test_a_large_cubic_box_from_a_dcd_file_has_no_slant(tmp_path):
    with mdtraj.formats.DCDTrajectoryFile(str(tmp_path / "large.dcd"), "w") as file:
        file.write(np.float32(np.eye(3))[None], np.float32([[300] * 3]), np.float32([[90] * 3]))
    np.testing.assert_array_equal(read_structure(tmp_path / "large.dcd").box, 30 * np.eye(3))


@pytest.mark.parametrize(("slant", "expected"), [(-1.3e-6, 0), (1e-3, 1e-3), (15 + 1e-6, 15)])
def test_a_stored_box_is_rounded_as_it_enters_a_context(slant, expected):
    system, reference = (
        with_only(openmm.CMMotionRemover(), np.ones(1)),
        openmm.Platform.getPlatformByName("Reference"),
    )
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    place(context, [[0, 0, 0], [30, 0, 0], [slant, 30, 0], [0, 0, 30]])
    assert position_of(context.getState(positions=True), periodic=True)[2, 0] == expected
