"""Writing the kernel for a whole frame: the integrators of `dynamics.integrators`, around the force loops."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from neus_jax.dynamics.base import CONSTRAINTS_BROKEN, NOT_FINITE
from neus_jax.dynamics.constraints import Constraints, Solver
from neus_jax.kernel.code import SIZE, WARP, Array, Emitter, Index, Program
from neus_jax.kernel.dihedrals import add_dihedrals
from neus_jax.kernel.noise import Noise
from neus_jax.kernel.pairs import add_bonded, add_nonbonded, add_solvated
from neus_jax.kernel.periodic import BoxWriter
from neus_jax.kernel.tables import bound, shared_tables
from neus_jax.kernel.tracing import Evaluation, inline
from neus_jax.kernel.values import BOOL, FLOAT, INT, UINT, Value, objects
from neus_jax.systems.box import connected
from neus_jax.systems.forcefield.forces import rigid_waters
from neus_jax.systems.molecule import Molecule


class Scheme(NamedTuple):
    inertial: bool
    """True for Langevin dynamics, and False for Brownian."""
    timestep: float
    friction: float


def write_frame(molecule: Molecule, scheme: Scheme, extras: Sequence[ClosedJaxpr], width: int) -> Program:
    """Write the kernel that advances walkers by one frame. Width 1 gives the program for a thread of a GPU.

    Its buffers are the number of steps, kT, the keys, the `shared_tables`, the state, and the state a frame later. A
    state is the position and any momentum. Each of `extras` is a force on one centred walker.
    """
    fields = 1 + scheme.inertial
    code = Emitter(width, 3 + len(shared_tables(extras)) + 2 * fields, WARP if width == 1 else 1)
    steps, kT, keys, *tables = code.buffers[: -2 * fields]
    states, unused = [code.lanes_of(buffer, 3) for buffer in code.buffers[-2 * fields :]], iter(tables)
    writer = FrameWriter(code, molecule, scheme, [bound(each, unused) for each in extras])
    writer.frame(steps, kT, code.lanes_of(keys, 2, UINT)[0], states[:fields], states[fields:])
    return code.finished()


class FrameWriter:
    """Emits the frame of a molecule into `code`."""

    def __init__(self, code: Emitter, molecule: Molecule, scheme: Scheme, extras: list[ClosedJaxpr]) -> None:
        self._code, self._molecule, self._scheme = code, molecule, scheme
        self._extras, bath = extras, molecule.bath
        self._solute, self.order = molecule.solute(), np.arange(len(molecule.start))
        """`order` has the row of a state for each row of the kernel's own arrays. Those that move come first."""
        self.position, self.momentum, self.force, self._before = (
            code.array(len(self.order), 3) for _ in range(4)
        )
        self._clusters, self._box = _clusters(self._solute), None
        self.atoms, shares = len(molecule.masses), molecule.masses / molecule.masses.sum()
        if bath is not None and molecule.box is not None:
            self.order[: len(bath.order)], self.atoms = bath.order, bath.massive
            if len(molecule.constrained):
                self._clusters.append((rigid_waters(molecule), bath.waters[:, :3]))
            self._box = BoxWriter(code, bath, np.diag(molecule.box), self.position, self.force)
            shares = molecule.masses * (molecule.layout.piece == molecule.layout.middle)
            shares /= shares.sum()
        self._masses = molecule.masses[self.order[: self.atoms]].astype(float)
        self._origin_shares = np.trim_zeros(shares[self.order[: self.atoms]], "b")

    def frame(self, steps: Any, kT: Any, keys: np.ndarray, before: list[Array], after: list[Array]) -> None:
        """Advance the state `before` into `after`, which may be the same. `steps` and `kT` are buffers."""
        code, state, rows = self._code, (self.position, self.momentum), self.order
        with code.loop(len(rows)) as row:
            for own, given in zip(state, before, strict=False):
                own[row] = given[row.lookup(rows)]
            self.force[row] = 0
        count = Index(code, code.builder.sext(code.scalar(steps, SIZE(0), INT), SIZE))
        thermal = code.splat(code.scalar(kT, SIZE(0), FLOAT)).sqrt()
        (self.langevin if self._scheme.inertial else self.brownian)(
            count, thermal, Noise(code, keys, self.atoms)
        )
        center = self.center() if self._box is None else 0  # `Stepper` arranges a box
        with code.loop(len(rows)) as row:
            for own, result, origin in zip(state, after, (center, 0), strict=False):
                result[row.lookup(rows)] = own[row] - origin

    def health(self) -> Value:
        """What `Dynamics.health` says of the state after the frame."""
        code, flags = self._code, self._code.variable([1, 0], INT)
        with code.loop(self.atoms) as atom:
            entries = [*self.position[atom], *(self.momentum[atom] if self._scheme.inertial else ())]
            finite = reduce(and_, (abs(each) < np.inf for each in entries))
            flags[0] &= finite.astype(INT), -1
        for constraints, members, _ in self._each_cluster():
            flags[0] |= 0, inline(code, constraints.broken, _rows(self.position, members))[0].astype(INT)
        finite, broken = flags[0]
        return finite.astype(BOOL).where(broken * CONSTRAINTS_BROKEN, NOT_FINITE)

    def langevin(self, steps: Index, thermal: Value, noise: Noise) -> None:
        code, builder, (_, timestep, friction) = self._code, self._code.builder, self._scheme
        position, momentum, decay = self.position, self.momentum, np.exp(-friction * timestep)
        # The loop runs once more than there are steps. The last pass only applies the closing half kick.
        with code.loop(steps._replace(counter=builder.add(steps.counter, SIZE(1)))) as step:
            moving = builder.icmp_signed("<", step.counter, steps.counter)
            whole = builder.and_(moving, builder.icmp_signed(">", step.counter, SIZE(0)))
            full, half = code.zero.like(timestep), code.zero.like(timestep / 2)
            duration = full.made(builder.select(whole, full.ir, half.ir))
            self._add_forces()
            with code.loop(self.atoms) as atom:
                momentum[atom] += self.force[atom] * duration
                self.force[atom] = 0
            for constraints, members, _ in self._each_cluster():
                kept = inline(code, constraints.tangent, _rows(position, members), _rows(momentum, members))
                for atom, row in zip(members, kept[..., 0], strict=True):
                    momentum[atom] = row
            with builder.if_then(moving):
                normals = noise.draw()
                with code.loop(self.atoms) as atom:
                    spread = thermal * atom.constant(np.sqrt((1 - decay**2) * self._masses))
                    before, old = position[atom], momentum[atom]
                    heated = old * decay + normals[atom] * spread
                    self._before[atom], momentum[atom] = before, heated
                    position[atom] = before + (old + heated) * atom.constant(timestep / 2 / self._masses)
                self._restore_lengths()

    def brownian(self, steps: Index, thermal: Value, noise: Noise) -> None:
        mobility = self._scheme.timestep / (self._masses * self._scheme.friction)
        with self._code.loop(steps):
            self._add_forces()
            normals = noise.draw()
            with self._code.loop(self.atoms) as atom:
                self._before[atom] = before = self.position[atom]
                kick = normals[atom] * (thermal * atom.constant(np.sqrt(2 * mobility)))
                self.position[atom] = before + (self.force[atom] * atom.constant(mobility) + kick)
                self.force[atom] = 0
            self._restore_lengths()

    def center(self) -> np.ndarray:
        """The origin that CVs are measured from: the centre of mass, unless absolute positions matter."""
        if self._molecule.anchored:
            return objects([self._code.zero] * 3)
        total = self._code.variable([0, 0, 0])
        with self._code.loop(len(self._origin_shares)) as atom:
            total[0] += self.position[atom] * atom.constant(self._origin_shares)
        return total[0]

    def _add_forces(self) -> None:
        terms, box = self._solute.terms, self._box
        arguments = self._code, terms, len(self._solute.masses), self.position, self.force
        if box:
            box.place_sites()
            box.add_forces()
        if terms:
            add_bonded(*arguments)
            if "born" in terms:
                add_solvated(*arguments, frugal=self._code.width == 1)
            else:
                add_nonbonded(*arguments)
            add_dihedrals(self._code, terms, self.position, self.force)
        if self._extras:
            self._add_extras()
        if box:
            box.pass_on_site_forces()

    def _add_extras(self) -> None:
        """Add the extra forces. As in `Mechanics.with_force`, they exert no net force on a molecule that is centred."""
        rows, box = np.argsort(self.order)[: len(self._molecule.masses)].tolist(), self._molecule.box
        centered = _rows(self.position, rows) - self.center()[:, None]
        if box is not None:
            centered = np.concatenate([centered, objects(np.diag(np.diag(box)))[..., None]])
        added = sum(objects(Evaluation(self._code).run(each, [centered])[0][..., 0]) for each in self._extras)
        added = objects(added)[: len(rows)]
        for row, force in zip(rows, added, strict=True):
            if any(isinstance(each, Value) or each for each in force):
                self.force[row] += force
        if self._molecule.anchored:
            return
        net = np.sum(added, axis=0)
        with self._code.loop(len(self._origin_shares)) as each:
            self.force[each] -= net * each.constant(self._origin_shares)

    def _restore_lengths(self) -> None:
        """Apply SHAKE to the positions, and correct any momenta by the same displacements."""
        inertial, timestep, _ = self._scheme
        for constraints, members, masses in self._each_cluster():
            before, after = _rows(self._before, members), _rows(self.position, members)
            shake = partial(constraints.displacement, thorough=not inertial)
            moved = inline(self._code, shake, before, after)
            for atom, mass, start, move in zip(members, masses, after[..., 0], moved[..., 0], strict=True):
                self.position[atom] = start + move
                if inertial:
                    self.momentum[atom] += move * (mass / timestep)

    def _each_cluster(self) -> Iterator[tuple[Solver, list[Index], np.ndarray]]:
        """Emit a loop for each kind of constrained cluster, and yield its constraints, atoms and masses inside it."""
        for constraints, atoms in self._clusters:
            with self._code.loop(len(atoms)) as row:
                yield constraints, [row.lookup(column) for column in atoms.T], self._masses[atoms[0]]


def _rows(array: Array, atoms: Any) -> np.ndarray:
    """The rows of these atoms as a batch of one walker: [atoms, 3, 1]."""
    return objects([array[atom] for atom in atoms])[..., None]


def _clusters(molecule: Molecule) -> list[tuple[Solver, np.ndarray]]:
    """For each kind of constrained cluster, such as a methyl group: the constraints of one, and the atoms of all."""
    pairs, masses = molecule.constrained.reshape(-1, 2), molecule.masses
    cluster = connected(pairs, len(masses))
    kinds: dict[bytes, tuple[Constraints, list[np.ndarray]]] = {}
    for number in np.unique(cluster[pairs[:, 0]]):
        atoms, own = np.flatnonzero(cluster == number), cluster[pairs[:, 0]] == number
        atoms = atoms[np.argsort(-masses[atoms], kind="stable")]
        local = np.sort((pairs[own][..., None] == atoms).argmax(axis=-1), axis=1)
        order = np.lexsort(local.T)
        described = local[order], molecule.constrained_lengths[own][order], masses[atoms]
        key = b"".join(array.tobytes() for array in described)
        if key not in kinds:
            kinds[key] = Constraints(*described, molecule.positions[atoms]), []
        kinds[key][1].append(atoms)
    return [(constraints, np.array(atoms)) for constraints, atoms in kinds.values()]
