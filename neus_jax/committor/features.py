"""The inputs of a neural committor: recorded CVs, and features of the stored positions."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from neus_jax.errors import InputError
from neus_jax.regions import cvs
from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo
from neus_jax.systems.molecule import Molecule

FAMILIES = ("dihedrals", "distances", "positions")
MAX_INPUTS = 2000


@dataclass(frozen=True)
class Features:
    """Inputs in the order: CVs, dihedrals, distances, coordinates. An angle enters as its cosine and sine."""

    names: tuple[str, ...]
    axes: tuple[Axis, ...] = ()
    dihedrals: tuple[tuple[int, ...], ...] = ()
    distances: tuple[tuple[int, ...], ...] = ()
    coordinates: bool = False
    position_shape: tuple[int, ...] = ()
    """Empty if no input reads positions."""

    @property
    def periods(self) -> np.ndarray:
        """Of each input; 0 where it has none."""
        known = [axis.period or 0.0 for axis in self.axes] + [360.0] * len(self.dihedrals)
        return np.pad(known, (0, len(self.names) - len(known)))

    @property
    def owners(self) -> np.ndarray:
        """The input that each column of `encode` comes from."""
        return np.concatenate([np.arange(len(self.names)), np.flatnonzero(self.periods)])

    def encode(self, values: Float32[Array, "n cvs"], positions: Array | None) -> Float32[Array, "n columns"]:
        inputs = [jnp.asarray(values, jnp.float32)]
        if positions is not None and self.position_shape:
            state = {"position": jnp.moveaxis(jnp.asarray(positions, jnp.float32), 0, -1)}
            for kind, groups in ((cvs.dihedral, self.dihedrals), (cvs.distance, self.distances)):
                if groups:
                    measure = jax.vmap(lambda atoms, kind=kind: kind("", atoms).measure(state), out_axes=1)
                    inputs.append(measure(jnp.array(groups)))
            if self.coordinates:
                inputs.append(state["position"].reshape(-1, len(positions)).T)
        raw, periodic = jnp.concatenate(inputs, axis=1), np.flatnonzero(self.periods)
        angles = raw[:, periodic] * (2 * np.pi / self.periods[periodic]).astype(np.float32)
        return jnp.concatenate([raw.at[:, periodic].set(jnp.cos(angles)), jnp.sin(angles)], axis=1)


def choose_features(inputs: Sequence[str], info: RunInfo, molecule: Molecule | None) -> Features:
    """`inputs` holds names of recorded CVs and of `FAMILIES`. A CV's name comes before a family's."""
    recorded = {axis.name: axis for axis in info.axes}
    families = [name for name in inputs if name not in recorded]
    for name in families:
        _check_family(name, info, molecule)
    axes = tuple(recorded[name] for name in dict.fromkeys(inputs) if name in recorded)
    names = [axis.name for axis in axes]
    dihedrals = _torsions(molecule.bonds) if molecule and "dihedrals" in families else ()
    distances = _pairs(info, molecule) if "distances" in families else ()
    names += ["–".join(_atom(atom, molecule) for atom in atoms) for atoms in dihedrals + distances]
    if "positions" in families:
        names += [f"position {index}" for index in range(math.prod(info.position_shape))]
    if not 0 < len(names) <= MAX_INPUTS:
        raise InputError(f"inputs: {list(inputs)} makes {len(names)} inputs; choose 1 to {MAX_INPUTS}.")
    shape = info.position_shape if families else ()
    return Features(tuple(names), axes, dihedrals, distances, "positions" in families, shape)


def _check_family(name: str, info: RunInfo, molecule: Molecule | None) -> None:
    if name not in FAMILIES:
        known = [*(axis.name for axis in info.axes), *FAMILIES]
        hint = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
        raise InputError(f"inputs: there is no input {name!r}; choose from {', '.join(known)}.{hint}")
    if not info.position_shape:
        raise InputError(f"inputs: {name} needs positions, and this run has none; use its recorded CVs.")
    if name == "dihedrals" and molecule is None:
        raise InputError(
            "inputs: dihedrals needs a molecule's bonds, and this run is a model; use positions."
        )
    if name == "distances" and len(info.position_shape) != 2:
        raise InputError("inputs: distances needs a position with one row for each particle; use positions.")


def _torsions(bonds: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """Every chain of three bonds, once."""
    bonded = defaultdict(list)
    for a, b in bonds.tolist():
        bonded[a].append(b)
        bonded[b].append(a)
    chains = ((a, b, c, d) for b, c in map(sorted, bonds.tolist()) for a in bonded[b] for d in bonded[c])
    return tuple(sorted({chain for chain in chains if len(set(chain)) == 4}))


def _pairs(info: RunInfo, molecule: Molecule | None) -> tuple[tuple[int, ...], ...]:
    """Of a molecule's heavy atoms, or of a model's particles."""
    atoms = np.flatnonzero(molecule.elements != "H").tolist() if molecule else range(info.position_shape[0])
    return tuple(combinations(atoms, 2))


def _atom(index: int, molecule: Molecule | None) -> str:
    return f"{molecule.atom_names[index]}({index})" if molecule else str(index)
