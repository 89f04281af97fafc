"""A trained neural committor: evaluating it, and keeping it in a file that holds only numbers and text."""

import json
import zipfile
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32

from neus_jax.committor.features import Features
from neus_jax.errors import InputError
from neus_jax.regions.axis import Axis
from neus_jax.storage.files import replacing
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

FORMAT = 1
COMMITTOR_FILE = "committor.npz"
_CHUNK = 4096

Layers = list[tuple[Any, Any]]
"""The weights [inputs, outputs] and the biases of each layer."""


def forward(layers: Layers, columns: Float32[Array, "n columns"]) -> Float32[Array, " n"]:
    """ln(q / (1 − q))."""
    for depth, (weights, biases) in enumerate(layers):
        columns = (
            jnp.matmul(jax.nn.silu(columns) if depth else columns, weights, precision="highest") + biases
        )
    return columns[:, 0]


@dataclass(frozen=True, eq=False)
class NeuralCommittor:
    """The chance of reaching B before A, as a function that JAX can trace. It is trained outside the basins."""

    features: Features
    layers: Layers

    @property
    def cvs(self) -> tuple[str, ...]:
        """The CVs that it reads, in the order of the columns of `values`."""
        return tuple(axis.name for axis in self.features.axes)

    @property
    def position_shape(self) -> tuple[int, ...]:
        return self.features.position_shape

    def logit(self, values: Any = None, positions: Any = None) -> Float32[Array, " n"]:
        """`values` is [n, len(cvs)], and `positions` is [n, *position_shape]. Give those that it reads."""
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
        header = json.dumps({"format": FORMAT, **asdict(self.features)})
        arrays: dict[str, Any] = {"header": np.array(header)}
        for depth, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{depth}": weights, f"biases_{depth}": biases}
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)


def over_frames(
    function: Any, features: Features, log: SegmentLog, rows: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """`function(values, positions)` at logged frames, in chunks of one size; NaN where positions are gone."""
    values = values[:, _columns(features, log)]
    stored = StoredPositions(log.run) if features.position_shape else None
    parts = []
    for first in range(0, max(len(rows), 1), _CHUNK):
        own = slice(first, first + _CHUNK)
        count = len(rows[own])
        positions, found = stored.at(rows[own]) if stored else (None, np.ones(count, bool))
        padded = jax.tree.map(
            lambda part: np.resize(part, (_CHUNK, *part.shape[1:])), (values[own], positions)
        )
        parts.append(np.array(function(*padded))[:count])
        parts[-1][~found] = np.nan
    return np.concatenate(parts)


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
        fields = {key: _tuples(value) for key, value in header.items()}
        features = Features(**{**fields, "axes": tuple(Axis(*axis) for axis in header["axes"])})
        columns = jax.ShapeDtypeStruct((1, len(features.owners)), np.float32)
        jax.eval_shape(forward, layers, columns)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or is not a committor; write it with `neus fit`.") from error
    return NeuralCommittor(features, layers)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
