import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.dynamics.cv_forces import cv_force
from neus_jax.regions import cvs

DIHEDRALS = cvs.CVs([cvs.dihedral("phi", [0, 2, 3, 5]), cvs.dihedral("psi", [2, 3, 5, 1])])


def energy(degrees):
    return jnp.sin(jnp.radians(degrees[:, 0]) + 1) * jnp.cos(2 * jnp.radians(degrees[:, 1]))


@jax.jit
def both(position):
    return cv_force(DIHEDRALS, energy, position), DIHEDRALS.force(energy, position)


@given(st.integers(0, 2**31))
def test_the_written_out_force_of_dihedrals_is_their_automatic_gradient(seed):
    ours, automatic = map(np.asarray, both(np.random.default_rng(seed).normal(size=(7, 3, 16)).astype("f4")))
    assert np.all(np.abs(ours - automatic) <= 1e-3 * (0.1 + np.abs(automatic).max(axis=(0, 1))))
