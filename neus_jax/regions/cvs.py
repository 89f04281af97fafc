"""Collective variables (CVs), evaluated on a batch of states whose last axis is the lane."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Float32, Shaped

from neus_jax.regions.axis import Axis
from neus_jax.regions.cell import FixedCell

States = Mapping[str, Shaped[Array, "... lanes"]]
NATIVE_SHARPNESS, NATIVE_SLACK = 50.0, 1.8
"""β in 1/nm, and λ, of Best, Hummer and Eaton's fraction of native contacts (PNAS 110, 17874)."""
_NEIGHBOURS = np.array(list(product((0, 1, -1), repeat=3)), np.float32)


class Cell(NamedTuple):
    """A box of any shape, whose edge vectors are a position's last three rows. Its molecules are whole.

    So atoms of one molecule are as far apart as they lie, and those of two as their nearest images.
    """

    piece: np.ndarray
    """For each atom, the number of its molecule."""
    aggregate_size: float = math.inf
    """A group of this many molecules or more is kept together about their common centre."""
    slanted: bool = True
    """Whether any box may not be rectangular."""


class Group(NamedTuple):
    """Atoms that stand for their centre of mass."""

    atoms: Sequence[int]
    masses: np.ndarray
    endless: Sequence[bool] = (False, False, False)
    """The axes along which it fills the box, as a membrane does. A separation from it has no part along them."""


Box = Sequence[float] | float | Cell | FixedCell | None
"""A molecule's `Cell`, or a model's cell or sides. Distances and angles in one use the nearest image."""
Points = Sequence[int | Group]


class CV(NamedTuple):
    axis: Axis
    measure: Callable[[States], Shaped[Array, " lanes"]]
    dihedral: Sequence[int] = ()
    """The atoms of a dihedral that needs no periodic images: `cv_force` has a fast path for those."""
    is_users: bool = False
    """Whether a user's own function computes it."""


class BuiltCV(NamedTuple):
    """A CV with the facts of its definition, from which an engine can tell what it reads, or write it again."""

    cv: CV
    atoms: tuple[list[int], ...] = ()
    """The groups of atoms that it reads. With `reads_all` it reads other atoms too."""
    reads_all: bool = False
    pairs: np.ndarray | None = None
    """The pairs of atoms that a CV of contacts sums over, each with its cutoff or native length in `reference`."""
    reference: np.ndarray | None = None
    """For an RMSD, the positions that it measures from."""
    reads_momentum: bool = False
    kind: str = ""
    """The config key that defines it, such as `dihedral`."""
    element: int = 0
    """For a `position` or `momentum` CV, its index in the flattened array."""
    power: int = 6


@dataclass(frozen=True, eq=False)
class CVs:
    """The CVs that a run records."""

    members: Sequence[CV]

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(cv.axis for cv in self.members)

    def evaluate(self, state: States) -> Float32[Array, "lanes cvs"]:
        state = {name: jnp.asarray(array) for name, array in state.items()}
        return jnp.stack([_wrapped(cv.axis, cv.measure(state)) for cv in self.members], axis=-1)

    def force(
        self,
        energy: Callable[[Float32[Array, "lanes cvs"]], Float[Array, " lanes"]],
        position: Float[ArrayLike, "*shape lanes"],
    ) -> Float[Array, "*shape lanes"]:
        """Minus the gradient of an `energy` of the CVs. Momenta count as zero.

        Every member is differentiated, so build a `CVs` of just those that `energy` reads. Where a built-in CV has
        no gradient, as a distance of 0 or a straight angle, it exerts no force.
        """

        def value(cv: CV, position: Array) -> Array:
            return _wrapped(cv.axis, cv.measure({"position": position, "momentum": jnp.zeros_like(position)}))

        position = jnp.asarray(position)
        values, pullbacks = zip(*(jax.vjp(partial(value, cv), position) for cv in self.members), strict=True)
        slopes = jax.grad(lambda stacked: energy(stacked).sum())(jnp.stack(values, axis=-1))
        # Where the energy is flat the force is zero, even if a user's CV has no finite gradient there.
        by_cv = zip(slopes.T, pullbacks, strict=True)
        parts = [jnp.where(slope == 0, 0, *pull(-slope)) for slope, pull in by_cv]
        return sum(parts[1:], parts[0])


def _wrapped(axis: Axis, value: Array) -> Array:
    value = value.astype(jnp.float32)
    if axis.period is None:
        return value
    value = axis.wrap(value)
    return jnp.where(value >= axis.period / 2, value - axis.period, value)  # `%` can round up


def position(name: str, index: int, *, period: float | None = None, unit: str = "") -> CV:
    """One element of the flattened position array."""
    return CV(Axis(name, period, unit), lambda state: _element(state["position"], index))


def momentum(name: str, index: int, *, unit: str = "") -> CV:
    """One element of the flattened momentum array."""
    return CV(Axis(name, None, unit), lambda state: _element(state["momentum"], index))


def _element(array: Array, index: int) -> Array:
    return array.reshape(-1, array.shape[-1])[index]


def function(name: str, of_walker: Callable[..., Any], *, period: float | None = None, unit: str = "") -> CV:
    """A JAX function of one walker's position, and of its momentum if it requires a second argument."""
    fields = ("position", "momentum") if takes_momentum(of_walker) else ("position",)
    batched = jax.vmap(lambda *arrays: jnp.reshape(of_walker(*arrays), ()), in_axes=-1)
    return CV(
        Axis(name, period, unit), lambda state: batched(*(state[field] for field in fields)), is_users=True
    )


def of_fractions(cv: CV, cell: FixedCell) -> CV:
    """A CV of positions in real space, for states that hold fractional coordinates."""
    return cv._replace(measure=lambda state: cv.measure({"position": cell.real(state["position"])}))


def takes_momentum(of_walker: Callable[..., Any]) -> bool:
    parameters = inspect.signature(of_walker).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 1


def distance(name: str, atoms: Points, *, box: Box = None, unit: str = "") -> CV:
    return CV(Axis(name, None, unit), lambda state: _length(*_bonds(state["position"], atoms, box)))


def angle(name: str, atoms: Points, *, box: Box = None) -> CV:
    """The angle at the middle one of three atoms, from 0° to 180°."""

    def measure(state: States) -> Array:
        first, second = (bond / _length(bond) for bond in _bonds(state["position"], atoms, box))
        # Unlike arccos, this stays accurate near 0° and 180°.
        return jnp.degrees(2 * jnp.arctan2(_length(first + second), _length(first - second)))

    return CV(Axis(name, None, "deg"), measure)


def dihedral(name: str, atoms: Points, *, box: Box = None) -> CV:
    """The torsion about the middle two of four atoms, with IUPAC's sign."""

    def measure(state: States) -> Array:
        first, middle, last = _bonds(state["position"], atoms, box)
        near, far = jnp.cross(first, middle, axis=0), jnp.cross(middle, last, axis=0)
        return jnp.degrees(_arctan2(_length(middle) * _dot(first, far), _dot(near, far)))

    single = [atom for atom in atoms if not isinstance(atom, Group)]
    is_plain = len(single) == len(atoms) and (
        box is None or (isinstance(box, Cell) and not np.ptp(box.piece[single]))
    )
    return CV(Axis(name, 360.0, "deg"), measure, single if is_plain else ())


def gyration(
    name: str, atoms: Sequence[int], masses: np.ndarray | None = None, *, box: Box = None, unit: str = ""
) -> CV:
    """The radius of gyration, weighted by `masses` (one for each of `atoms`) if they are given."""
    weights = np.ones(len(atoms)) if masses is None else np.asarray(masses, float)
    shares = (weights / weights.sum()).astype(np.float32)[:, None, None]

    def measure(state: States) -> Array:
        points = _together(state["position"], atoms, box)
        return _sqrt(jnp.sum(shares * (points - jnp.sum(shares * points, axis=0)) ** 2, axis=(0, 1)))

    return CV(Axis(name, None, unit), measure)


def contacts(
    name: str, pairs: np.ndarray, cutoff: float, *, power: int = 6, per: int = 1, box: Box = None
) -> CV:
    """A smooth count of close `pairs`: Σ 1 / (1 + (r / cutoff)^power), divided by `per`."""

    def measure(state: States) -> Array:
        ratio = _distances(state["position"], pairs, box) / cutoff
        ratio = jnp.minimum(ratio, 1e30 ** (1 / power))  # an overflow has a NaN gradient
        return (1 / (1 + ratio**power)).sum(axis=0) / per

    return CV(Axis(name), measure)


def native_contacts(name: str, pairs: np.ndarray, lengths: np.ndarray, *, box: Box = None) -> CV:
    """The mean over `pairs` of 1 / (1 + exp(β (r − λ r₀))), where r₀ are their `lengths` in the native structure."""
    reach = (NATIVE_SLACK * lengths).astype(np.float32)[:, None]

    def measure(state: States) -> Array:
        beyond = NATIVE_SHARPNESS * (_distances(state["position"], pairs, box) - reach)
        return (1 - jnp.tanh(beyond / 2)).sum(axis=0) / (2 * len(pairs))

    return CV(Axis(name), measure)


def rmsd(
    name: str,
    atoms: Sequence[int],
    reference: np.ndarray,
    *,
    fit: Sequence[int] = (),
    box: Box = None,
    unit: str = "",
) -> CV:
    """The root-mean-square distance of `atoms` from `reference`, after the best shift and rotation.

    Those superpose the atoms `fit`, or else `atoms`. `reference` has a row for each of `atoms`, and then of `fit`.
    """
    measured = slice(len(atoms))
    fitted = slice(len(atoms), None) if len(fit) else measured
    target = (reference - reference[fitted].mean(axis=0)).astype(np.float32)

    def measure(state: States) -> Array:
        points = _together(state["position"], [*atoms, *fit], box)
        points = points - points[fitted].mean(axis=0)
        # The SVD's gradient is infinite for a symmetric group, so it is left out. That is exact for the fitted atoms,
        # whose RMSD is stationary in the rotation. Other atoms get the rotation's gradient from `_turned`.
        held = jax.lax.stop_gradient(points[fitted])
        rotation = _best_rotation(jnp.einsum("ail,aj->lij", held, target[fitted], precision="highest"))
        moved = jnp.einsum("ail,lij->ajl", points, rotation, precision="highest")
        if len(fit):
            moved = _turned(moved[measured], moved[fitted], target[fitted])
        return _sqrt(jnp.sum((moved - target[measured, :, None]) ** 2, axis=1).mean(axis=0))

    return CV(Axis(name, None, unit), measure)


def _turned(points: Array, fitted: Array, target: np.ndarray) -> Array:
    """`points` after one Newton step of the rotation that superposes `fitted` on `target`.

    The two are superposed already, so the step is zero, but its gradient is that of the best rotation.
    """
    dimensions = points.shape[1]
    to_3d = [(0, 0), (0, 3 - dimensions), (0, 0)]
    points, fitted, goal = (jnp.pad(each, to_3d) for each in (points, fitted, target[..., None]))
    torque = jnp.cross(fitted, goal, axis=1).sum(axis=0)
    moments = jax.lax.stop_gradient(jnp.einsum("ail,aj->lij", fitted, goal[..., 0], precision="highest"))
    trace = jnp.trace(moments, axis1=1, axis2=2)[:, None, None]
    curvature = trace * jnp.eye(3, dtype=moments.dtype) - moments
    turn = jnp.linalg.solve(curvature, torque.T[..., None])[..., 0].T
    return (points + jnp.cross(turn[None], points, axis=1))[:, :dimensions]


def _best_rotation(covariance: Float[Array, "lanes d d"]) -> Float[Array, "lanes d d"]:
    """Kabsch's rotation. Flipping the weakest direction rules out a reflection."""
    left, _, right = jnp.linalg.svd(covariance)
    handedness = jnp.sign(jnp.linalg.det(left) * jnp.linalg.det(right))
    return jnp.matmul(left.at[:, :, -1].multiply(handedness[:, None]), right, precision="highest")


def _bonds(position: Array, points: Points, box: Box) -> list[Float[Array, "d lanes"]]:
    def place(point: Any) -> Array:
        if not isinstance(point, Group):
            return position[point]
        shares = (point.masses / point.masses.sum()).astype(np.float32)[:, None, None]
        return jnp.sum(shares * _together(position, point.atoms, box), axis=0)

    def bond(first: Any, second: Any) -> Array:
        apart = place(second) - place(first)
        if not isinstance(box, Cell):
            return _nearest_image(apart, position, box)
        for group in (point for point in (first, second) if isinstance(point, Group) and any(point.endless)):
            apart = jnp.where(np.array(group.endless)[:, None], 0, apart)
        atoms = np.hstack([point.atoms if isinstance(point, Group) else point for point in (first, second)])
        if not np.ptp(box.piece[atoms]):
            return apart
        if not box.slanted:
            return _nearest_image(apart, position, box)
        # In a slanted box, rounding may miss the nearest image by one.
        shifts = jnp.sum(_NEIGHBOURS[..., None, None] * position[-3:], axis=1)
        images = _nearest_image(apart, position, box) + shifts
        return jnp.take_along_axis(images, jnp.sum(images**2, axis=1).argmin(axis=0)[None, None], axis=0)[0]

    return [bond(first, second) for first, second in pairwise(points)]


def _distances(position: Array, pairs: np.ndarray, box: Box) -> Float[Array, "pairs lanes"]:
    apart = position[pairs[:, 1]] - position[pairs[:, 0]]
    nearest = _nearest_image(apart, position, box)
    if isinstance(box, Cell):
        nearest = jnp.where(np.equal(*box.piece[pairs.T])[:, None, None], apart, nearest)
    return _sqrt(jnp.sum(nearest**2, axis=1))


def _together(position: Array, atoms: Sequence[int], box: Box) -> Float[Array, "atoms d lanes"]:
    """The positions of `atoms`, with each molecule at the image nearest to the one that has most of them.

    The molecules of an aggregate go by their whole selves and their common centre instead. The head groups of a
    bilayer alone would not do, since they may be closer through the water than through the membrane.
    """
    points = position[np.asarray(atoms)]
    if box is None:
        return points
    pieces = box.piece[np.asarray(atoms)] if isinstance(box, Cell) else atoms
    molecules, part, sizes = np.unique(pieces, return_inverse=True, return_counts=True)
    if isinstance(box, Cell) and len(molecules) >= box.aggregate_size:
        whole = np.flatnonzero(np.isin(box.piece, molecules))
        centers = _means(jax.lax.stop_gradient(position)[whole], np.searchsorted(molecules, box.piece[whole]))
        apart = centers - _periodic_mean(centers, jax.lax.stop_gradient(position[-3:]))
    else:
        centers = _means(points, part)
        apart = centers - centers[sizes.argmax()]
    return points + (_nearest_image(apart, position, box) - apart)[part]


def _means(points: Array, part: np.ndarray) -> Float[Array, "parts d lanes"]:
    sizes = np.bincount(part).astype(np.float32)
    return jax.ops.segment_sum(points, part, len(sizes)) / sizes[:, None, None]


def _periodic_mean(points: Array, edges: Array) -> Float[Array, "d lanes"]:
    """The centre of a cluster of points, whichever images of them are given: a circular mean along each edge."""
    center = jnp.zeros_like(points[0])
    for axis in (2, 1, 0):
        turns = points[:, axis] / edges[axis, axis]
        points = points - turns[:, None] * edges[axis]
        mean = jnp.angle(jnp.exp(2j * np.pi * turns).sum(axis=0)) / (2 * np.pi)
        center = center + mean * edges[axis]
    return center


def _nearest_image(
    apart: Float[Array, "... d lanes"], position: Array, box: Box
) -> Float[Array, "... d lanes"]:
    if box is None:
        return apart
    if isinstance(box, Cell):
        for axis in (2, 1, 0):
            edge = position[axis - 3]
            apart = apart - edge * jnp.round(apart[..., axis : axis + 1, :] / edge[axis])
        return apart
    if isinstance(box, FixedCell):
        return box.nearest_image(apart)
    sides = np.asarray(box, np.float32).reshape(-1, 1)
    return apart - sides * jnp.round(apart / sides)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=0)


def _length(vector: Array) -> Array:
    return _sqrt(_dot(vector, vector))


def _inverse_or_zero(x: Array) -> Array:
    return jnp.where(x > 1e-30, 1 / x, 0)


# These two have a derivative of zero at the origin, where that of JAX's own is not finite.
_sqrt = jax.custom_jvp(lambda x: jnp.sqrt(x))
_sqrt.defjvps(lambda dx, root, _: dx * _inverse_or_zero(2 * root))
_arctan2 = jax.custom_jvp(lambda y, x: jnp.arctan2(y, x))
_arctan2.defjvps(
    lambda dy, _, y, x: dy * (x * _inverse_or_zero(x**2 + y**2)),
    lambda dx, _, y, x: dx * (-y * _inverse_or_zero(x**2 + y**2)),
)
