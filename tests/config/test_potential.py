"""A user's JAX potential gives the forces of its values, in any cell, with neighbour lists, or as a molecule."""

from dataclasses import replace
from itertools import product

import jax
import jax.numpy as jnp
import mdtraj
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble
from neus_jax.config.builders.starts import start_system
from neus_jax.config.load import load_config
from neus_jax.dynamics.base import HEALTHY, LIST_OVERFLOWED
from neus_jax.dynamics.integrators import langevin
from neus_jax.dynamics.jaxmd import space
from neus_jax.dynamics.mechanics import from_energy
from neus_jax.regions.cell import FixedCell
from neus_jax.report.trajectories import write_trajectories
from neus_jax.storage.inputs import kept_molecule
from tests import peroxide
from tests.dynamics.batches import assert_mean, compiled, copies, frames, lane_keys

pytestmark = pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
EDGES = np.array([[5.0, 0.0], [2.0, 4.0]])
KT, SITES = 0.1, np.array([[0.98, 0.5], [0.2, 0.7]])
APART, _ = space.periodic_general(jnp.array(EDGES.T))
REAL_APART, _ = space.periodic_general(jnp.array(EDGES.T), fractional_coordinates=False)


def model(energy, start, **system):
    return {
        "system": {"energy": energy, **system},
        "dynamics": {"kT": KT, "timestep": 0.01, "friction": 2, "frame": 1},
        "cvs": {"d": {"distance": [0, 1]}},
        "basins": {"A": {"range": {"d": [0, 8]}, "start": start}, "B": {"range": {"d": [9, 10]}}},
        "strata": {"d": {"range": [0, 10]}},
        "sampling": {"walkers": 1},
        "stop": {"iterations": 2},
    }


def model_system(energy, start, **system):
    return start_system(load_config(model(energy, start, **system)), None).system


def by_jax_md(position):
    return 2 * jnp.sum(APART(position[0], SITES[0]) ** 2)


def by_hand(position):
    return 2 * jnp.sum((((position[0] - SITES[0] + 0.5) % 1 - 0.5) @ EDGES) ** 2)


def in_real_space(position):
    return 2 * jnp.sum(REAL_APART(position[0], SITES[0] @ EDGES) ** 2)


@pytest.mark.parametrize(
    ("energy", "integrator"), [(by_jax_md, "langevin"), (by_hand, "brownian"), (in_real_space, "langevin")]
)
def test_a_spring_and_a_wall_across_the_seam_of_a_slanted_cell_are_sampled_exactly(energy, integrator):
    """The wall adds a spring of the same stiffness along y. The frozen atom feels no force, and would drift off."""
    fractional = energy is not in_real_space
    start, apart = (SITES, APART) if fractional else (SITES @ EDGES, REAL_APART)
    config = model(energy, start, box=EDGES, fractional=fractional, frozen=[1])
    config["cvs"]["y"] = {"function": lambda position: apart(position[0], start[0])[1]}
    config["walls"] = {"y": {"lower": -1e-6, "upper": 1e-6, "stiffness": 4}}
    problem = assemble(load_config(config, {"dynamics.integrator": integrator})).problem
    positions = frames(problem.dynamics, start, 256, 14)["position"][4:]
    assert (positions[:, 1] == np.float32(start[1])[:, None]).all()
    fractions = positions[:, 0] if fractional else np.linalg.inv(EDGES).T @ positions[:, 0]
    assert -1e-6 < fractions.min() < 0.01 and 0.99 < fractions.max() < 1 + 1e-6
    offsets = EDGES.T @ ((fractions - SITES[0][:, None] + 0.5) % 1 - 0.5)
    for axis, stiffness in enumerate((4, 8)):
        euler = 1 - stiffness * 0.01 / 4 * (integrator == "brownian")
        assert_mean(offsets[:, axis] ** 2, KT / stiffness / euler)
    assert_mean(offsets.prod(axis=1), 0)
    assert problem.start_values[0, 0] == pytest.approx(np.linalg.norm([0.22, 0.2] @ EDGES), rel=1e-5)


def test_the_nearest_image_in_a_skewed_cell_is_the_shortest_of_all():
    edges = np.array([[3, 0, 0], [7.4, 2, 0], [-5, 4.7, 2.5]])
    apart = np.random.default_rng(0).uniform(-3, 3, (3, 200))
    shifts = np.array(list(product(range(-16, 17), range(-7, 8), range(-3, 4)))) @ edges
    found = np.linalg.norm(jax.jit(FixedCell(edges).nearest_image)(apart), axis=0)
    assert found == pytest.approx(np.linalg.norm(apart + shifts[..., None], axis=1).min(axis=0), abs=1e-4)


def half_hidden(position):
    return jnp.sum(position[0] ** 2 + jax.lax.stop_gradient(position[1]) ** 2)


@pytest.mark.parametrize(
    ("energy", "system", "message"),
    [
        (by_jax_md, {"box": 1}, "not the slope .* Set system.fractional = true"),
        (by_jax_md, {"box": EDGES.T, "fractional": True}, "not the slope .* edges are rows"),
        (by_jax_md, {"box": 1.03 * EDGES, "fractional": True}, "about 1.03 times"),
        (half_hidden, {}, "not the slope .* stop_gradient"),
        (in_real_space, {"box": EDGES.T}, "does not repeat along its edges"),
        (by_hand, {"fractional": True}, "add system.box"),
        (by_hand, {"box": [[1, 2], [2, 4]]}, "has no volume"),
        (by_hand, {"frozen": [2]}, "there is no row 2"),
        (by_hand, {"neighbors": by_hand}, "has no allocate"),
        (lambda position, neighbor: 0.0, {}, "name its neighbor_fn as system.neighbors"),
    ],
)
def test_a_potential_that_would_give_wrong_forces_is_refused(energy, system, message):
    with pytest.raises(neus.InputError, match=message):
        neus.check(model(energy, SITES, **system), overrides={"basins.B.start": SITES})


def test_starts_must_agree_on_frozen_atoms():
    with pytest.raises(neus.InputError, match="row 1 differs between"):
        neus.check(model(by_hand, SITES, frozen=[1]), overrides={"basins.B.start": SITES + 0.1})


def test_an_energy_that_jumps_at_a_cutoff_is_accepted():
    def truncated(position):
        squared = jnp.sum((position[:, None] - position) ** 2, axis=-1) + 9 * jnp.eye(len(position))
        return jnp.sum(jnp.where(squared < 2.5**2, 2 * (squared**-6 - squared**-3), 0))

    cube = 1.115 * np.indices((4, 4, 4)).reshape(3, -1).T  # many pairs lie at 2.493
    assert neus.check(model(truncated, cube)).energies[0] < 0


def gas(spacing):
    """Soft discs, whose list is allocated at a start in which only two are near each other."""
    from jax_md import partition, smap

    def repulsion(distance):
        return jnp.maximum(1 - distance, 0) ** 2

    displacement, _ = space.free()
    metric = space.metric(displacement)
    start = spacing * np.indices((4, 3), np.float32).reshape(2, -1).T
    start[1] = 0, 0.9
    neighbor_fn = partition.neighbor_list(displacement, 1.0, 1.0, 0.1, disable_cell_list=True)
    return start, neighbor_fn, smap.pair_neighbor_list(repulsion, metric), smap.pair(repulsion, metric)


def test_a_full_list_is_mended_to_give_the_path_of_all_pairs_or_else_is_a_fault():
    start, neighbor_fn, listed, all_pairs = gas(1.2)
    position = copies(start, 16)
    position[..., 0] *= 0.1  # the first lane is too crowded for the spare list
    state = {"position": position, "momentum": np.zeros_like(position)}
    mechanics = model_system(listed, start, neighbors=neighbor_fn).mechanics
    ours, theirs = (
        langevin(each, kT=KT, timestep=0.01, friction=2, steps_per_frame=300)
        for each in (mechanics, from_energy(all_pairs))
    )
    found, wanted = (compiled(each)(lane_keys(16), state) for each in (ours, theirs))
    assert jax.jit(ours.health)(found).tolist() == [LIST_OVERFLOWED] + [HEALTHY] * 15
    found, wanted = (np.asarray(each["position"])[..., 1:] for each in (found, wanted))
    neighbours = (np.linalg.norm(wanted[:, None] - wanted, axis=2) < 1).sum(axis=1) - 1
    assert neighbours.max() > mechanics.listed.lists.max_occupancy
    assert found == pytest.approx(wanted, abs=1e-4)


def test_a_list_that_the_energy_updates_itself_stops_the_run_when_it_overflows(tmp_path):
    start, neighbor_fn, listed, _ = gas(1.2)
    own = neighbor_fn.allocate(start)
    config = model(jax.jit(lambda position: listed(position, own.update(position))), start)
    with pytest.raises(neus.RunError, match=r"overflowed its neighbour list.*capacity_multiplier"):
        neus.run(config, tmp_path, analyze=False)


POTENTIAL = """
from pathlib import Path
import jax.numpy as jnp, numpy as np
STIFFNESS = np.load(Path(__file__).parent / "weights.npy")
def energy(x):
    near = np.array([[1, 2], [0, 2], [1, 3]])
    lengths = jnp.linalg.norm(x[near[:, 0]] - x[near[:, 1]], axis=1)
    return STIFFNESS * jnp.sum((lengths - np.array([0.15, 0.19, 0.19])) ** 2) / 2
"""


def test_a_molecule_with_no_force_field_runs_resumes_from_its_copy_and_refuses_new_weights(tmp_path):
    config, run = peroxide.config(tmp_path), tmp_path / "run"
    (tmp_path / "potential.py").write_text(POTENTIAL)
    np.save(tmp_path / "weights.npy", 3e4)
    config["system"] = {
        "structure": config["system"]["structure"],
        "energy": f"{tmp_path}/potential.py:energy",
    }
    config["cvs"]["theta"] = {"dihedral": ["H1", "O1", "O2", "H2"]}
    results = neus.run(config, run, overrides={"stop.iterations": 20}, report=False)
    write_trajectories(results, kept_molecule(run), run, run)
    path = mdtraj.load(next((run / "paths").glob("*.dcd")), top=run / "paths" / "topology.pdb")
    assert [atom.name for atom in path.topology.atoms] == ["H1", "O1", "O2", "H2"]
    assert mdtraj.compute_distances(path, [[0, 1], [2, 3]]) == pytest.approx(0.0970, abs=1e-4)
    np.save(tmp_path / "weights.npy", 3.1e4)
    with pytest.raises(neus.InputError, match=r"system\.energy"):
        neus.run(config, run)
    assert (
        neus.run(run / "config.toml", run, overrides={"stop.iterations": 21}, analyze=False).iterations == 21
    )


def test_a_function_adds_to_a_force_field_and_may_hold_the_molecule_in_place(tmp_path):
    """A spring on the centre of mass leaves the rest as it was, and would do nothing to a molecule kept centred."""
    config, shares = peroxide.config(tmp_path), np.array([3, 16, 16, 3]) / 38
    plain = assemble(load_config(config))
    config["system"]["energy"] = lambda x: 500 * jnp.sum((shares @ x - 0.1) ** 2)
    built = assemble(load_config(config, {"dynamics.frame": "0.5 ps"}))
    start = built.problem.starts[0]
    assert built.energies[0] - plain.energies[0] == pytest.approx(500 * np.sum((shares @ start - 0.1) ** 2))
    problem, step = built.with_step(None)
    assert step.name == "jax-md" and "system.energy" in step.reason
    positions = frames(problem.dynamics, start, 64, 8)["position"][3:]
    kT = 0.008314463 * 300
    assert_mean((np.einsum("a,faxl->fxl", shares, positions) - 0.1) ** 2, kT / 1000)
    assert_mean(np.linalg.norm(positions[:, 1] - positions[:, 2], axis=1), 0.147 + 2 * kT / 1e5 / 0.147)
    insisting = replace(built, setup=built.setup._replace(options={"dynamics.kernel": True}))
    with pytest.raises(neus.InputError, match=r"dynamics\.kernel: .* system\.energy"):
        insisting.with_step(None)


@pytest.mark.parametrize(
    ("waters", "keys", "message"),
    [
        (0, {"engine": "openmm"}, "OpenMM cannot evaluate system.energy"),
        (0, {"minimize": True}, "cannot see system.energy"),
        (0, {"frozen": [0]}, "does not apply to a molecule"),
        (1, {"cutoff": "0.8 nm"}, "system.energy.*cannot be periodic"),
    ],
)
def test_a_molecule_refuses_what_would_ignore_its_function(waters, keys, message, tmp_path):
    config = peroxide.config(tmp_path, waters)
    config["system"] |= {"energy": jnp.sum, **keys}
    with pytest.raises(neus.InputError, match=message):
        neus.check(config)
