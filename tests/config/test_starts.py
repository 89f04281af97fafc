"""Lists of starts, told apart from one position of several particles, and the energies of starts."""

import jax.numpy as jnp
import numpy as np
import openmm
import pytest
from openmm import unit

import neus_jax
from neus_jax.config.builders.starts import start_system
from neus_jax.config.load import load_config
from neus_jax.errors import InputError
from neus_jax.storage.info import RunInfo, write_info
from tests.config.trimer import OPEN, POSITIONS, config_of, trimer

ROWS = [[-1.0], [-1.2], [-0.85]]


def plane(r):
    return (r[0] ** 2 - 1) ** 2 + r[1] ** 2


def summed(r):
    return jnp.sum((r**2 - 1) ** 2)


def read(well, start, changes, run=None):
    config = load_config(well, {"basins.A.start": start, "basins.B.start": None} | changes)
    return np.stack(list(start_system(config, run).system.starts.values())).shape, config.warnings


@pytest.mark.parametrize(
    ("start", "changes", "shape"),
    [
        (ROWS, {}, (3, 1)),  # the energy reads the first row alone
        ([[-1, 0], [-1, 0.2]], {"system.energy": plane}, (2, 2)),
        ([[-1, 0], [-1, 0.2]], {"system": {"model": "three-hole"}}, (2, 2)),
        (ROWS, {"system.energy": summed, "basins.B.start": [1]}, (4, 1)),
        (ROWS, {"system.energy": summed, "basins.B.start": [[1], [1.1]]}, (5, 1)),
        ([-1, -0.9], {"system.energy": plane}, (1, 2)),
        ([-1, 0], {"system.energy": summed}, (1, 2)),
        ([[-1], [-1]], {"system.energy": summed}, (1, 2, 1)),
        (ROWS, {"system.energy": summed, "system.mass": [1, 1, 1]}, (1, 3, 1)),
        (ROWS, {"system.energy": summed, "cvs.p": {"distance": [0, 1]}}, (1, 3, 1)),
        (ROWS, {"system.energy": lambda r: (r[0] - r[2]) ** 2}, (1, 3, 1)),
    ],
)
def test_the_data_tell_several_starts_from_one_position(well, start, changes, shape):
    assert read(well, start, changes) == (shape, ())


@pytest.mark.parametrize(("start", "shape"), [(ROWS, (1, 3, 1)), ([-1, -1.2], (1, 2))])
def test_an_array_that_could_be_either_stays_one_position_with_a_warning(well, start, shape):
    found, (warning,) = read(well, start, {"system.energy": summed})
    assert found == shape
    assert "is read as one position" in warning


def test_a_start_that_is_too_short_does_not_turn_the_other_into_a_list(well):
    with pytest.raises(InputError, match=r"basins\.B\.start: .* need more than \[1\]"):
        read(well, [-1], {"system.energy": plane, "basins.B.start": [1, 0]})


def test_each_file_of_a_list_is_one_position(well):
    np.save(well.parent / "one.npy", ROWS)
    assert read(well, ["one.npy", [[-1], [0], [0]]], {"system.energy": summed}) == ((2, 3, 1), ())


def test_a_run_that_began_with_rows_as_one_position_goes_on_so(well, tmp_path):
    (tmp_path / "checkpoints" / "5").mkdir(parents=True)
    write_info(tmp_path, RunInfo((), (), 1.0, 1, "reduced", 1, position_shape=(3, 1)))
    shape, (warning,) = read(well, ROWS, {}, tmp_path)
    assert shape == (1, 3, 1)
    assert "goes on so" in warning


def test_a_molecules_starts_have_openmms_energies_and_a_hot_one_a_warning():
    system, topology = trimer()
    hot = 1.9 * OPEN
    for bond in (0, 1):
        system.getForce(0).setBondParameters(bond, bond, bond + 1, 0.15, 1e5)
    starts = [(topology, OPEN), hot * unit.nanometer]
    checked = neus_jax.check(config_of(system, (topology, POSITIONS)), overrides={"basins.B.start": starts})
    assert list(checked.starts) == ["system.structure", "basins.B.start.0", "basins.B.start.1"]
    context = openmm.Context(
        system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
    )
    for positions, energy in zip((POSITIONS, OPEN, hot), checked.energies, strict=True):
        context.setPositions(positions)
        theirs = context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
        assert energy == pytest.approx(theirs, rel=1e-9)
        assert f"{theirs:.4f} kJ/mol" in str(checked)
    (warning,) = checked.warnings
    assert warning.startswith("basins.B.start.1 is far too hot")


def test_a_models_starts_have_energies_and_only_a_hot_one_a_warning(well):
    def tilted(x):
        """The first well lies 1000 kT above a second that is one unit away."""
        return (x[0] ** 2 - 1) ** 2 - 200 * (1 + jnp.tanh(20 * x[0])) / 2

    changes = {"system.energy": tilted, "basins.A.start": [[-1.3], [-3]]}
    checked = neus_jax.check(well, overrides=changes)
    assert checked.energies == pytest.approx([0.69**2, 64, -200], rel=1e-5)
    (warning,) = checked.warnings
    assert warning.startswith("basins.A.start.1 is far too hot: its energy is at least 320 kT")
    assert neus_jax.check(well, overrides={"system": {"force": jnp.negative}}).energies == [None, None]
