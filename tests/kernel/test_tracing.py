"""JAX functions that are written into a kernel, against JAX itself."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neus_jax.dynamics.rows import sine_and_cosine
from neus_jax.kernel import functions
from neus_jax.kernel.tracing import inline
from neus_jax.kernel.values import Unsupported
from neus_jax.regions import cvs
from tests.kernel.programs import WIDTH, kernel_of

ELEMENTARY = {
    "exp": (functions.exp, np.exp, -80, 80, 0),
    "log": (functions.log, np.log, 2.0**-100, 2.0**100, 1e-7),
    "tanh": (functions.tanh, np.tanh, -200, 200, 3e-7),
    "sin": (lambda x: sine_and_cosine(functions.wrapped(x))[0], np.sin, -10, 10, 2e-6),
    "cos": (lambda x: sine_and_cosine(functions.wrapped(x))[1], np.cos, -10, 10, 2e-6),
    "rsqrt": (lambda x: x.rsqrt(), lambda x: x**-0.5, 2.0**-100, 2.0**100, 0),
}


@cache
def elementary(name):
    return kernel_of(lambda _, x: ELEMENTARY[name][0](x[0]), 1)


@pytest.mark.parametrize("name", ELEMENTARY)
@given(data=st.data())
def test_elementary_functions_are_good_to_a_few_roundings(name, data):
    _, exact, low, high, absolute = ELEMENTARY[name]
    x = np.float32(data.draw(st.lists(st.floats(low, high, width=32), min_size=32, max_size=32)))
    # The exponential magnifies the rounding of its own argument.
    relative = 5e-7 + (name == "exp") * 1e-7 * np.abs(x)
    expected = exact(x.astype(float))
    assert (np.abs(elementary(name)(x[None])[0] - expected) <= absolute + relative * np.abs(expected)).all()


def assert_same(function, shape=(5, 3)):
    x = np.float32(np.random.default_rng(0).normal(size=(*shape, 16 * WIDTH)))
    ours = kernel_of(lambda code, values: inline(code, function, values.reshape(shape)), x[..., 0].size)
    expected = np.asarray(jax.jit(jax.vmap(function, -1, -1))(x)).reshape(-1, x.shape[-1])
    error = np.abs(ours(x.reshape(-1, x.shape[-1])) - expected)
    assert (error <= 2e-5 * np.abs(expected).max(axis=0)).all()


TABLE = np.linspace(-1, 1, 7, dtype=np.float32) ** 3
FUNCTIONS = {
    "arithmetic": lambda x: (x[0] ** 3 / (2 + x[1] ** 2) - abs(x[2]) * jnp.sign(x[3]) + x[4] % 0.7).sum(),
    "elementary": lambda x: jnp.sum(
        jnp.sin(x[0]) * jnp.cos(x[1]) + jnp.log(1 + jnp.exp(x[2])) + jnp.tanh(x[3]) * jax.nn.sigmoid(x[4])
    ),
    "branches": lambda x: jnp.where((x[0] > 0) & ~(x[1] <= x[2]), x[3].clip(-0.5, 0.5), x[4] ** 2).sum(),
    "indexing": lambda x: jnp.sum(x[np.array([3, 0, 3])][:, ::-1] * x[::2].T * jnp.roll(x, 1, 0)[1:4]),
    "products": lambda x: jnp.sum(jnp.einsum("ai,aj->ij", x, x) @ x[0] * jnp.einsum("ai,ai->i", x, x)),
    "adding": lambda x: jnp.sum(x.at[np.array([1, 1]), 2].add(x[0, :2] ** 2) ** 2),
    "lookup": lambda x: jnp.sum(jnp.asarray(TABLE)[jnp.floor(3 * x[0]).astype(int) % -7] * x[1]),
    "rows": lambda x: jnp.sum(
        x.take(jnp.int32(3 * x[0]) // 2, axis=0, mode="clip") * jnp.logaddexp(x[1], 9 * x[2])
    ),
    "scan": lambda x: jax.lax.scan(lambda y, row: (y * row[0] + row[1], None), x[0], (x, TABLE[:5]))[0],
    "loop": lambda x: sum(jax.lax.fori_loop(0, n, lambda i, y: y * x[1] + i, x[0]) for n in (3, 6)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_gradient_are_jaxs(name):
    function = FUNCTIONS[name]
    if name in ("loop", "scan", "rows"):  # whose gradients keep every turn, or add to computed rows
        return assert_same(function)
    assert_same(lambda x: jnp.append(jax.grad(function)(x), function(x)))


def force_on(cv):
    return lambda x: cvs.CVs([cv]).force(lambda values: values[:, 0] ** 2, x[..., None])


@pytest.mark.parametrize(
    "cv",
    [
        cvs.distance("distance", [0, 3]),
        cvs.angle("angle", [0, 2, 4]),
        cvs.dihedral("dihedral", [0, 1, 2, 3]),
        cvs.gyration("gyration", [0, 1, 4], np.array([1.0, 12, 16])),
        cvs.contacts("contacts", np.array([[0, 1], [0, 2], [3, 4]]), 2.0),
        cvs.position("position", 7),
    ],
    ids=lambda cv: cv.axis.name,
)
def test_the_force_of_a_built_in_cv_is_jaxs(cv):
    assert_same(force_on(cv))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (force_on(cvs.rmsd("rmsd", [0, 1, 2], np.eye(3))), "it uses `svd`"),
        (lambda x: x[:, jnp.int32(x[0] > 0)], "by an index that it computes"),
        (lambda x: jnp.ones((5000, 15)) @ x.ravel(), "more than 40,000 operations"),
    ],
)
def test_what_cannot_be_written_is_named(function, reason):
    with pytest.raises(Unsupported, match=reason):
        assert_same(function)
