"""A neural committor: its inputs, its network, and a file for it that holds only numbers and text."""

import json
import math
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32

from neus_jax.errors import InputError, suggestion
from neus_jax.regions import cvs
from neus_jax.regions.axis import Axis
from neus_jax.storage.files import replacing
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions
from neus_jax.systems.molecule import Molecule

FAMILIES = ("dihedrals", "distances", "positions")
MAX_INPUTS = 2000
FORMAT = 1
COMMITTOR_FILE = "committor.npz"
_CHUNK = 4096


@dataclass(frozen=True)
class Features:
    """A network's inputs, in the order CVs, dihedrals, distances, coordinates. An angle enters as cosine and sine."""

    names: tuple[str, ...]
    axes: tuple[Axis, ...] = ()
    dihedrals: tuple[tuple[int, ...], ...] = ()
    distances: tuple[tuple[int, ...], ...] = ()
    coordinates: bool = False
    position_shape: tuple[int, ...] = ()
    """The shape of one position, or () if no input reads positions."""

    @property
    def periods(self) -> np.ndarray:
        """The period of each input, or 0 if it is not periodic."""
        known = [axis.period or 0.0 for axis in self.axes] + [360.0] * len(self.dihedrals)
        return np.pad(known, (0, len(self.names) - len(known)))

    @property
    def owners(self) -> np.ndarray:
        """The input that each column of `encode` comes from."""
        return np.concatenate([np.arange(len(self.names)), np.flatnonzero(self.periods)])

    def encode(self, values: ArrayLike, positions: ArrayLike | None) -> Float32[Array, "n columns"]:
        """The columns that the network reads, from `values` [n, CVs] and `positions` [n, *position_shape]."""
        inputs = [jnp.asarray(values, jnp.float32)]
        if positions is not None and self.position_shape:
            state = {"position": jnp.moveaxis(jnp.asarray(positions, jnp.float32), 0, -1)}
            for kind, groups in ((cvs.dihedral, self.dihedrals), (cvs.distance, self.distances)):
                if groups:
                    measure = jax.vmap(lambda atoms, kind=kind: kind("", atoms).measure(state), out_axes=1)
                    inputs.append(measure(jnp.array(groups)))
            if self.coordinates:
                inputs.append(state["position"].reshape(-1, len(inputs[0])).T)
        raw, periodic = jnp.concatenate(inputs, axis=1), np.flatnonzero(self.periods)
        angles = raw[:, periodic] * (2 * np.pi / self.periods[periodic]).astype(np.float32)
        return jnp.concatenate([raw.at[:, periodic].set(jnp.cos(angles)), jnp.sin(angles)], axis=1)


def choose_features(inputs: Sequence[str], info: RunInfo, molecule: Molecule | None) -> Features:
    """The features that `inputs` names: recorded CVs, and `FAMILIES`. A name that is both means the CV."""
    recorded = {axis.name: axis for axis in info.axes}
    families = [name for name in inputs if name not in recorded]
    for name in families:
        _check_family(name, info, molecule)
    axes = tuple(recorded[name] for name in dict.fromkeys(inputs) if name in recorded)
    names = [axis.name for axis in axes]
    dihedrals = _torsions(molecule) if molecule and "dihedrals" in families else ()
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
        raise InputError(f"inputs: there is no input {name!r}; {suggestion(name, known)}")
    if not info.position_shape:
        raise InputError(f"inputs: {name} needs positions, and this run has none; use its recorded CVs.")
    if name == "dihedrals" and molecule is None:
        raise InputError(
            "inputs: dihedrals needs a molecule's bonds, and this run is a model; use positions."
        )
    if name == "distances" and len(info.position_shape) != 2:
        raise InputError("inputs: distances needs a position with one row for each particle; use positions.")


def _solute(molecule: Molecule) -> np.ndarray:
    """A mask of the atoms that inputs may read. Solvent is left out, since its molecules change places."""
    return np.ones(len(molecule.masses), bool) if molecule.is_all_terms else molecule.layout.solute


def _torsions(molecule: Molecule) -> tuple[tuple[int, ...], ...]:
    """The four atoms of every chain of three bonds in the solute, each chain once."""
    bonds, bonded = molecule.bonds[_solute(molecule)[molecule.bonds[:, 0]]].tolist(), defaultdict(list)
    for a, b in bonds:
        bonded[a].append(b)
        bonded[b].append(a)
    chains = ((a, b, c, d) for b, c in map(sorted, bonds) for a in bonded[b] for d in bonded[c])
    return tuple(sorted({chain for chain in chains if len(set(chain)) == 4}))


def _pairs(info: RunInfo, molecule: Molecule | None) -> tuple[tuple[int, ...], ...]:
    """Every pair of a molecule's heavy atoms, or of a model's particles."""
    if molecule is None:
        return tuple(combinations(range(info.position_shape[0]), 2))
    return tuple(combinations(np.flatnonzero(molecule.heavy & _solute(molecule)).tolist(), 2))


def _atom(index: int, molecule: Molecule | None) -> str:
    return f"{molecule.atom_names[index]}({index})" if molecule else str(index)


Layers = list[tuple[Any, Any]]
"""The weights [inputs, outputs] and the biases of each layer."""


def forward(layers: Layers, columns: Float32[Array, "n columns"]) -> Float32[Array, " n"]:
    """Evaluate the network. Its output is the logit of the committor, ln(q / (1 − q))."""
    for depth, (weights, biases) in enumerate(layers):
        inputs = jax.nn.silu(columns) if depth else columns
        columns = jnp.matmul(inputs, weights, precision="highest") + biases
    return columns[:, 0]


@dataclass(frozen=True, eq=False)
class NeuralCommittor:
    """The chance of reaching B before A, as a function that JAX can trace. It is trained outside the basins."""

    features: Features
    layers: Layers
    between: tuple[tuple[str, ...], ...] = (("A",), ("B",))
    """The states that stand for A, and those that stand for B."""

    @property
    def cvs(self) -> tuple[str, ...]:
        """The CVs that it reads, in the order of the columns of `values`."""
        return tuple(axis.name for axis in self.features.axes)

    @property
    def position_shape(self) -> tuple[int, ...]:
        return self.features.position_shape

    def logit(self, values: Any = None, positions: Any = None) -> Float32[Array, " n"]:
        """ln(q / (1 − q)) at `values` [n, len(cvs)] and `positions` [n, *position_shape]. Give those that it reads."""
        if self.position_shape and np.shape(positions)[1:] != self.position_shape:
            raise InputError(f"this committor reads positions of shape [n, *{list(self.position_shape)}].")
        if not self.cvs:
            values = np.zeros((len(positions), 0))
        if np.shape(values)[1:] != (len(self.cvs),):
            raise InputError(f"this committor reads values with one column for each of {list(self.cvs)}.")
        return forward(self.layers, self.features.encode(values, positions))

    def __call__(self, values: Any = None, positions: Any = None) -> Float32[Array, " n"]:
        return jax.nn.sigmoid(self.logit(values, positions))

    def on_log(self, log: SegmentLog, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """q at the frames `rows`, whose recorded CVs are `values`; NaN where positions are no longer stored."""
        return over_frames(self._compiled, self.features, log, rows, values)

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self.__call__)

    def save(self, path: Path) -> None:
        header = json.dumps({"format": FORMAT, "between": self.between, **asdict(self.features)})
        arrays: dict[str, Any] = {"header": np.array(header)}
        for depth, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{depth}": weights, f"biases_{depth}": biases}
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)


def over_frames(
    function: Any, features: Features, log: SegmentLog, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Evaluate `function(values, positions)` at logged frames, in equal chunks. It is NaN where positions are gone."""
    values = values[:, _columns(features, log)]
    stored = StoredPositions(log.run) if features.position_shape else None
    chunks = []
    for first in range(0, max(len(rows), 1), _CHUNK):
        own = slice(first, first + _CHUNK)
        count = len(rows[own])
        positions, found = stored.at(rows[own]) if stored else (None, np.ones(count, bool))
        padded = jax.tree.map(lambda x: np.resize(x, (_CHUNK, *x.shape[1:])), (values[own], positions))
        chunks.append(np.array(function(*padded))[:count])
        chunks[-1][~found] = np.nan
    return np.concatenate(chunks)


def _columns(features: Features, log: SegmentLog) -> list[int]:
    remedy = "train one on this run with `neus fit`"
    if features.position_shape not in ((), log.info.position_shape):
        raise InputError(
            f"the neural committor reads positions of shape {features.position_shape}, and {log.run} "
            f"has {log.info.position_shape or 'none'}; {remedy}."
        )
    recorded = [(axis.name, axis.period) for axis in log.info.axes]
    for axis in features.axes:
        if (axis.name, axis.period) not in recorded:
            raise InputError(f"the neural committor reads {axis.name}, which {log.run} lacks; {remedy}.")
    return [recorded.index((axis.name, axis.period)) for axis in features.axes]


def load_committor(path: str | Path) -> NeuralCommittor:
    """Read the `committor.npz` that `neus fit` wrote."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file; `neus fit RUN` writes RUN/{COMMITTOR_FILE}.")
    try:
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item())
            depths = range(len(arrays.files) // 2)
            layers = [(arrays[f"weights_{depth}"], arrays[f"biases_{depth}"]) for depth in depths]
        if header.pop("format") > FORMAT:
            raise InputError(f"{path} was written by a later release; upgrade neus-jax.")
        between = _tuples(header.pop("between", [["A"], ["B"]]))
        fields = {key: _tuples(value) for key, value in header.items()}
        features = Features(**{**fields, "axes": tuple(Axis(*axis) for axis in header["axes"])})
        columns = jax.ShapeDtypeStruct((1, len(features.owners)), np.float32)
        jax.eval_shape(forward, layers, columns)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or is not a committor; write it with `neus fit`.") from error
    return NeuralCommittor(features, layers, between)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
