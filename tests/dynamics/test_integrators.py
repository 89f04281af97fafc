import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import solve_discrete_lyapunov

from neus_jax.dynamics import compiler
from neus_jax.dynamics.base import CONSTRAINTS_BROKEN, HEALTHY, NOT_FINITE
from neus_jax.dynamics.constraints import Constraints
from neus_jax.dynamics.integrators import brownian, langevin
from neus_jax.dynamics.jaxmd import simulate, space
from neus_jax.dynamics.mechanics import Mechanics, from_energy, from_force
from neus_jax.dynamics.noise import batch_key
from neus_jax.errors import InputError
from tests.dynamics.batches import assert_mean, compiled, copies, frames, lane_keys

MASSES = np.array([1.0, 4.0])
SPRINGS = from_energy(lambda x: 1.5 * jnp.sum(x**2), MASSES)


def test_langevin_frame_equals_the_steps_of_jax_md():
    dynamics, keys = langevin(SPRINGS, kT=0.7, timestep=0.1, friction=2, steps_per_frame=5), lane_keys(3)
    start = dynamics.start(keys, copies([1.0, -2.0], 3))
    _, step = simulate.nvt_langevin(SPRINGS.force, space.free()[1], 0.1, 0.7, 2.0)
    theirs = simulate.NVTLangevinState(
        start["position"],
        start["momentum"],
        SPRINGS.force(start["position"]),
        np.float32(MASSES[:, None]),
        None,
    )
    for index in range(5):
        theirs = step(theirs.set(rng=batch_key(keys, index)))
    ours = compiled(dynamics)(keys, start)
    np.testing.assert_allclose(ours["position"], theirs.position, atol=1e-5)
    np.testing.assert_allclose(ours["momentum"], theirs.momentum, atol=1e-5)


def test_baoab_samples_a_harmonic_well_exactly_at_a_large_step():
    dynamics = langevin(SPRINGS, kT=0.7, timestep=0.5, friction=1, steps_per_frame=20)
    run = frames(dynamics, [0.0, 0.0], 2000, 12)
    for axis, mass in enumerate(MASSES):
        assert_mean(run["position"][2:, axis] ** 2, 0.7 / 3)
        assert_mean(run["momentum"][2:, axis] ** 2, 0.7 * mass * (1 - 3 / mass * 0.25**2))
        assert_mean(
            dynamics.start(lane_keys(2000), copies([0.0, 0.0], 2000))["momentum"][axis] ** 2, 0.7 * mass
        )


def test_brownian_motion_under_a_rotating_force_has_the_exact_mean_and_covariance():
    matrix = np.array([[-1.0, -3.0], [2.0, -2.0]])
    mechanics = from_force(lambda x: matrix @ x, MASSES)
    dynamics = brownian(mechanics, kT=0.5, timestep=0.02, friction=0.5, steps_per_frame=25)
    x = frames(dynamics, [2.0, 0.0], 2000, 20)["position"]
    mobility = np.diag(1 / (MASSES * 0.5))
    step = np.eye(2) + 0.02 * mobility @ matrix
    mean, covariance = (
        np.linalg.matrix_power(step, 25) @ [2, 0],
        solve_discrete_lyapunov(step, 0.02 * mobility),
    )
    for i in range(2):
        assert_mean(x[0, i], mean[i])
        for j in range(2):
            assert_mean(x[8:, i] * x[8:, j], covariance[i, j])


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")  # jax-md asks for float64 sums
def test_a_jax_md_energy_in_a_periodic_box_gives_the_boltzmann_distribution():
    import jax_md

    displacement, _ = jax_md.space.periodic(3.0)
    mechanics = from_energy(jax_md.energy.soft_sphere_pair(displacement, epsilon=6.0), box=3.0)
    dynamics = langevin(mechanics, kT=1, timestep=0.05, friction=1, steps_per_frame=40)
    x = frames(dynamics, [[0.1, 0.1], [2.0, 2.9]], 1000, 25)["position"]
    assert x.min() >= 0 and x.max() <= 3
    distance = np.linalg.norm((x[5:, 0] - x[5:, 1] + 1.5) % 3 - 1.5, axis=1)
    overlapping = quad(lambda r: 2 * np.pi * r * np.exp(-3 * (1 - r) ** 2), 0, 1)[0]
    assert_mean(distance < 1, overlapping / (overlapping + 9 - np.pi))


@pytest.mark.parametrize("integrator", [langevin, brownian])
def test_a_lane_depends_on_its_key_and_not_on_its_place_or_neighbours(integrator):
    dynamics, keys = integrator(SPRINGS, kT=1, timestep=0.1, friction=1, steps_per_frame=4), lane_keys(16)
    state, advance = dynamics.start(keys, copies([1.0, 0.0], 16)), compiled(dynamics)
    wide = advance(keys, state)["position"]
    alone = advance(keys[:, 5:6], {name: array[:, 5:6] for name, array in state.items()})["position"]
    np.testing.assert_allclose(alone[:, 0], wide[:, 5], atol=1e-6)
    assert len(np.unique(wide[0])) == 16


BENT = np.array([[1.0, 0, 0], [0, 0, 0], [-1.0, 0.2, 0]])


def trimer():
    constraints = Constraints(np.array([[0, 1], [1, 2]]), np.ones(2), np.ones(3), BENT)
    return Mechanics(jnp.zeros_like, np.ones(3), constraints=constraints, isolated=True)


@pytest.mark.parametrize(("integrator", "timestep", "steps"), [(langevin, 0.02, 50), (brownian, 1e-3, 150)])
def test_a_freely_jointed_trimer_has_the_angles_of_rigid_bonds(integrator, timestep, steps):
    """Kramers's result: the density of c = cos θ goes as √(1 − c²/4), where stiff springs would give 1."""
    dynamics = integrator(trimer(), kT=1, timestep=timestep, friction=1, steps_per_frame=steps)
    x = frames(dynamics, BENT, 1024, 70)["position"][10:]
    first, second = x[:, 0] - x[:, 1], x[:, 2] - x[:, 1]
    np.testing.assert_allclose(np.linalg.norm(first, axis=1), 1, atol=1e-4)
    moments = [quad(lambda c, n=n: c**n * np.sqrt(1 - c**2 / 4), -1, 1)[0] for n in (0, 2)]
    assert_mean(np.sum(first * second, axis=1) ** 2, moments[1] / moments[0])


def test_health_tells_a_broken_bond_from_a_lost_number():
    dynamics = langevin(trimer(), kT=1, timestep=0.01, friction=1, steps_per_frame=1)
    state = jax.tree.map(np.array, jax.jit(dynamics.start)(lane_keys(4), copies(1.3 * BENT, 4)))
    state["position"][0, 0, 1] += 0.05
    state["position"][2, 1, 2] = np.nan
    state["momentum"][1, 2, 3] = np.inf
    assert dynamics.health(state).tolist() == [HEALTHY, CONSTRAINTS_BROKEN, NOT_FINITE, NOT_FINITE]


def test_a_rigid_angle_is_refused():
    positions = np.array([[0.1, 0, 0], [0, 0, 0], [-0.03, 0.095, 0]])
    with pytest.raises(InputError, match="too tightly coupled"):
        Constraints(
            np.array([[0, 1], [1, 2], [0, 2]]), np.array([0.1, 0.1, 0.16]), np.array([1, 16, 1]), positions
        )


def test_a_compiler_option_that_jaxlib_lacks_is_left_out(monkeypatch):
    known = compiler.compiler_options()
    monkeypatch.setitem(compiler._WANTED, "xla_cpu_no_such_option", True)
    assert compiler.compiler_options() == known != {}


def test_copies_of_one_stored_state_diverge_unless_they_share_a_key():
    dynamics = langevin(trimer(), kT=1, timestep=0.02, friction=1, steps_per_frame=20)
    stored = jax.jit(dynamics.start)(lane_keys(1), copies(BENT, 1))
    state = {name: copies(array[..., 0], 3) for name, array in stored.items()}
    x = np.asarray(compiled(dynamics)(lane_keys(2)[:, [0, 1, 0]], state)["position"])
    np.testing.assert_allclose(x[..., 0], x[..., 2], atol=1e-6)
    assert np.abs(x[..., 0] - x[..., 1]).max() > 0.01
