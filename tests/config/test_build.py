"""Each form of system and CV builds into what it says, and faults in users' code are named."""

import os
import re
import sys

import jax
import jax.numpy as jnp
import mdtraj
import numpy as np
import pytest

import neus_jax
from neus_jax.config.builders import problem as build
from neus_jax.config.builders.problem import build_problem
from neus_jax.config.load import load_config
from neus_jax.errors import InputError
from neus_jax.regions.axis import IN_A, IN_B

KEYS = np.arange(4, dtype=np.uint32).reshape(2, 2)


def advanced(problem):
    """The starts after one frame, walker first."""
    dynamics, starts = problem.dynamics, np.moveaxis(problem.starts, 0, -1)
    state = jax.jit(lambda: dynamics.advance(KEYS, dynamics.start(KEYS, starts)))()
    return np.moveaxis(state["position"], -1, 0)


@pytest.mark.parametrize("example", [name for name in neus_jax.examples() if "peptide" not in name])
def test_every_model_example_starts_in_both_basins(example, tmp_path):
    built = build.assemble(load_config(neus_jax.init(example, tmp_path)))
    assert built.problem.basins.label(built.problem.start_values).tolist() == [IN_A, IN_B]


def test_a_built_in_model_starts_at_the_basins_centres(tmp_path):
    config = load_config(neus_jax.init("maier-stein", tmp_path), {"basins.*.start": None})
    assert build_problem(config).starts.tolist() == [[-1, 0], [1, 0]]


def test_check_names_the_atoms_the_strata_and_the_starts(peptide):
    text = str(neus_jax.check(peptide))
    assert "phi: dihedral atoms 4 (ALA1:CLP), 6 (ALA1:NL), 8 (ALA1:CA), 14 (ALA1:CRP)" in text
    assert "psi: 12 centres at -165, -135," in text
    assert re.search(r"system.structure: phi = -77.*in basin A\n.*basins.B.start.*in basin B", text)
    assert re.search(r"memory: [\d.]+ MB.*\n.*disk: ", text)


def test_cvs_by_name_and_selection_match_mdtraj(peptide):
    cvs = {
        "named": {"dihedral": ["CLP", "ala1:nl", "1:CA", "resSeq 1 and name CRP"]},
        "bend": {"angle": ["NL", "8", "A:ALA:CRP"]},
        "gap": {"distance": ["OL", "HR"]},
        "away": {"rmsd": "heavy", "reference": "C7ax.pdb"},
        "size": {"gyration": "element C"},
        "touching": {"contacts": ["element O", ["OL", "OR", "HR"]], "cutoff": "3 Å"},
        "around": {"coordination": ["element O", "element O"], "cutoff": "0.3 nm", "power": 8},
    }
    found = neus_jax.check(peptide, overrides={f"cvs.{name}": cv for name, cv in cvs.items()}).starts[
        "system.structure"
    ]
    eq, ax = (mdtraj.load(peptide.parent / f"{name}.pdb") for name in ("C7eq", "C7ax"))
    apart = mdtraj.compute_distances(eq, [[5, 17], [15, 17], [5, 15]])[0]
    expected = {
        "named": np.degrees(mdtraj.compute_dihedrals(eq, [[4, 6, 8, 14]])).item(),
        "bend": np.degrees(mdtraj.compute_angles(eq, [[6, 8, 14]])).item(),
        "gap": apart[0],
        "size": mdtraj.compute_rg(eq.atom_slice([0, 4, 8, 10, 14, 18])).item(),
        "away": mdtraj.rmsd(eq, ax, atom_indices=[0, 4, 5, 6, 8, 10, 14, 15, 16, 18]).item(),
        "touching": np.sum(1 / (1 + (apart / 0.3) ** 6)),
        "around": 1 / (1 + (apart[2] / 0.3) ** 8),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("atom", "message"),
    [
        (22, "there is no atom 22; indices run from 0 to 21"),
        ("CLPP", 'there is no atom "CLPP"; did you mean CLP?'),
        ("GLY7:CA", "names no residue; the residues are ALA1"),
        ("name XX", "selects no atom"),
        ("name and and", "is not a selection"),
        ("NL", "has atom 6 twice"),
    ],
)
def test_an_atom_that_does_not_exist_is_refused(peptide, atom, message):
    with pytest.raises(InputError, match=rf"cvs\.phi\.dihedral: .*{re.escape(message)}"):
        neus_jax.check(peptide, overrides={"cvs.phi.dihedral.0": atom})


def test_the_papers_example_has_the_papers_settings(tmp_path):
    config = load_config(neus_jax.init("alanine-dipeptide-paper", tmp_path), {"sampling.steps_frames": None})
    built = build.assemble(config)
    settings, stop = built.settings, built.stop
    assert (settings.walkers, settings.burn_in, settings.seeding, settings.steps_frames) == (
        10,
        100,
        "steps",
        10,
    )
    assert (stop.crossings, stop.steps, stop.require) == (1000, 140_000_000, "all")


def test_a_force_with_masses_moves_by_its_mobility_and_wraps_in_a_box(well):
    changes = {
        "system": {"force": lambda x: jnp.ones_like(x), "mass": [1, 4], "box": 10},
        "dynamics": {"integrator": "brownian", "kT": 1e-12, "timestep": 0.5, "friction": 2, "frame": 2},
        "cvs.p": {"distance": [0, 1]},
        "basins.A": {"range": {"x": [8, 9]}, "start": [[8.5], [1]]},
        "basins.B": {"range": {"x": [9.2, 1]}, "start": [[9.5], [2]]},
    }
    problem = build_problem(load_config(well, changes))
    np.testing.assert_allclose(advanced(problem)[..., 0], [[9.5, 1.25], [0.5, 2.25]], atol=1e-4)
    assert problem.cvs.axes[0].period == 10


def test_a_markov_step_keeps_integer_positions_read_from_a_file(well):
    (well.parent / "chain.py").write_text("def step(key, position):\n    return position + 1\n")
    np.save(well.parent / "start.npy", [-1])
    changes = {"system": {"step": "chain.py:step"}, "dynamics": {"frame": 3}, "cvs.p": None, "analysis": None}
    changes |= {"basins.A.start": "start.npy", "basins.B.start": [1]}
    moved = advanced(build_problem(load_config(well, changes)))
    assert (moved.dtype, moved.tolist()) == (np.int32, [[2], [4]])


def test_basins_as_unions_and_functions_and_voronoi_strata(well):
    changes = {
        "basins.A": {
            "union": [{"range": {"x": [-2, -1]}}, {"center": {"x": 0, "p": 3}, "radius": 0.5}],
            "start": -1,
        },
        "basins.B": {"function": lambda cv: (cv["x"] > 0.8) & (cv["p"] < 1)},
        "strata": {"voronoi": {"points": [{"x": -1, "p": 0}, {"x": 0, "p": 1}, {"x": 1, "p": 0}]}},
    }
    problem = build_problem(load_config(well, changes))
    values = np.array([[-1.5, 0], [0.2, 3], [1, 0], [1, 2]], np.float32)
    assert problem.basins.label(values).tolist() == [IN_A, IN_A, IN_B, 0]
    assert problem.strata.nearest(values).tolist() == [0, 1, 2, 1]


def test_swapped_starts_get_a_warning(well):
    (warning,) = neus_jax.check(well, overrides={"basins.A.start": [1.0]}).warnings
    assert warning.startswith("basins.A.start lies in basin B")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cvs.x.position": 1}, "cvs.x.position: there is no element 1"),
        ({"cvs.p": {"distance": [0, 1]}}, "cvs.p.distance needs positions of shape [atoms, dimensions]"),
        ({"cvs.p": {"function": lambda x: jnp.stack([x, x])}}, "returns an array of shape [2, 1]"),
        ({"cvs.p": {"function": lambda x: jnp.log(x[0])}}, "cvs.p is nan at basins.A.start"),
        ({"basins.*.start": None}, "basins.A.start is missing"),
        ({"basins.B.start": [[1, 0]]}, "basins.B.start: its shape is [1, 2]; give a position of shape [1]"),
        (
            {"basins.B": {"function": lambda cv: cv["x"] > -0.9}},
            "basins.A and basins.B overlap: both hold x = -0.8",
        ),
        ({"basins.B": {"function": lambda cv: cv["y"] > 0}}, "KeyError: 'y'"),
        ({"system.mass": [1, 2]}, "system.mass: [1, 2] does not fit a position of shape [1]"),
        ({"system.energy": "model.py:energi"}, "has no function 'energi'; it defines energy"),
        (
            {"sampling": {"method": "paper", "walkers": 1e9}},
            "for 48,000,000,000 walkers at once; the limit is",
        ),
        (
            {"sampling": {"method": "guided", "walkers": 1e9}},
            "for 60,000,000,000 walkers at once; the limit is",
        ),
        ({"sampling.ring": 1e12}, "GB of memory, and this machine has"),
    ],
)
def test_what_cannot_be_built_is_refused_by_key(well, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        neus_jax.check(well, overrides=changes)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import nothing_at_all\n", "failed at line 1 with ModuleNotFoundError"),
        ("def energy(x)\n", "SyntaxError"),
        ("def energy(x):\n    return 1.0 if x[0] > 0 else 0.0\n", "failed at line 2 .* jnp.where"),
        ("def energy(x):\n    return (x[0] ** 2 - 1) ** 0.5\n", "is not finite at basins.A.start"),
    ],
)
def test_a_fault_in_a_users_file_is_one_message(well, source, message):
    (well.parent / "model.py").write_text(source)
    with pytest.raises(InputError, match=f"system.energy: .*model.py:energy .*{message}"):
        neus_jax.check(well)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_users_file_may_lie_in_a_folder_whose_name_is_not_utf8(well):
    folder = well.parent.rename(well.parent.with_name(os.fsdecode(b"caf\xe9")))
    assert neus_jax.check(folder / well.name).energies == [0, 0]
