"""A system at its starts. For a model this settles whether an array is one position or a list of them."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.cvs import build_cvs
from neus_jax.config.builders.molecule import molecule_of
from neus_jax.config.builders.system import Starts, model_system, molecular_system, positions, structures
from neus_jax.config.load import Config
from neus_jax.config.regions import make_basins
from neus_jax.config.schema.regions import BasinTable
from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.engine.engines import chosen_engine
from neus_jax.engine.facts import EngineFacts
from neus_jax.errors import InputError
from neus_jax.regions.basins import Basins
from neus_jax.regions.cvs import BuiltCV, CVs
from neus_jax.storage.directory import has_started
from neus_jax.storage.info import read_info
from neus_jax.systems.models import MODELS
from neus_jax.systems.molecule import Molecule
from neus_jax.systems.system import Conditions, System

_SAME_BOX = 1e-3
"""nm. Some files round the edges of a box to this."""


@dataclass(frozen=True, eq=False)
class Started:
    """A system with its engine, CVs and basins, and the CVs' `values` [starts, cvs] at its starts."""

    system: System
    engine: EngineFacts
    built: dict[str, BuiltCV]
    cvs: CVs
    basins: Basins
    values: np.ndarray

    @property
    def inside(self) -> bool:
        """Whether each start lies in the basin that it was given for."""
        held = dict(zip(self.basins.names, self.basins.membership(self.values), strict=True))
        places = enumerate(key.split(".") for key in self.system.given)
        return all(held[name][row] for row, (table, name, *_) in places if table == "basins")

    @property
    def by_cv(self) -> dict[str, np.ndarray]:
        return dict(zip(self.built, self.values.T, strict=True))


def start_system(config: Config, run: Path | None) -> Started:
    if config.is_molecule:
        molecule = molecule_of(config, run)
        starts = _structures(config, molecule)
        if molecule.bath is not None and (reason := _beyond_a_bath(config, molecule, starts)):
            molecule = molecule.left_to_openmm(reason)
        engine = chosen_engine(config.system.engine, molecule)
        system = molecular_system(config.system, molecule, _conditions(config), starts, engine)
        return _with_regions(config, system, engine)
    arrays = _arrays(config)
    if model := config.system.model:
        return _model(config, arrays, MODELS[model].shape if model in MODELS else (2,))
    started = _own_model(config, arrays)
    if run and has_started(run) and (shape := read_info(run).position_shape) != started.system.shape:
        config.warn(
            f"{run} began with each start read as one position of shape {list(shape)}, and goes on so. A new run "
            "would read its rows as several starts."
        )
        return _model(config, arrays, shape)
    return started


def _beyond_a_bath(config: Config, molecule: Molecule, starts: Starts) -> str | None:
    """A clause that says why this config of a small box needs OpenMM after all, or is faster there."""
    if config.dynamics.pressure is not None:
        return "it has a barostat"
    for key, start in starts.items():
        if not np.allclose(start[-3:], molecule.start[-3:], rtol=0, atol=_SAME_BOX):
            return f"{key} has a box of its own"
    if config.system.engine is not None:
        return None
    if config.system.platform:
        return "system.platform asks for it"
    for name in (*config.walls, *(config.strata.names if config.method.needs_equilibrium else ())):
        if config.cvs[name].kind == "rmsd" and not config.cvs[name].fit and jax.default_backend() == "cpu":
            return f"the kernel cannot push along {name}, an rmsd, and JAX is the slower without it"
    return None


def _conditions(config: Config) -> Conditions:
    table = config.dynamics
    scheme = config.has_momentum, config.kT, table.timestep, table.friction or 0, table.steps_per_frame
    return Conditions(*scheme, table.temperature or 0, table.pressure, table.barostat)


def _structures(config: Config, molecule: Molecule) -> Starts:
    starts = {} if config.basins else {"system.structure": molecule.start}
    for name, basin in config.basins.items():
        if basin.start is None:
            starts["system.structure"] = molecule.start
            continue
        key = f"basins.{name}.start"
        several = names_files(basin.start) or np.ndim(basin.start) == 3
        for own, given in (_numbered(key, basin.start) if several else {key: basin.start}).items():
            frames = structures(own, given, molecule, add_hydrogens=config.system.add_hydrogens)
            if config.system.minimize:
                from neus_jax.systems.contexts import deserialized, minimized  # loads OpenMM

                frames = [minimized(deserialized(molecule.system), frame) for frame in frames]
            starts |= _numbered(own, frames) if len(frames) > 1 else {own: frames[0]}
    return starts


def _own_model(config: Config, arrays: Starts) -> Started:
    """A user's model, for which only the starts and the functions tell the shape of a position."""
    listed = [array.shape for key, array in arrays.items() if not key.endswith(".start")]
    shapes = list(dict.fromkeys(array.shape for array in arrays.values()))
    if not listed and len(shapes) == 1:
        return _one_or_several(config, arrays, shapes[0])
    shape = listed[0] if listed else _common_shape(shapes)
    started = _model(config, arrays, shape)
    for key in (key for key, array in arrays.items() if array.shape != shape):
        if _indexes_past(config, next(iter(started.system.starts.values()))):
            raise InputError(
                f"{key}: its shape is {list(arrays[key].shape)}, which differs from the other start's, and the "
                f"functions need more than {list(shape)}; give positions of one shape."
            )
        if arrays[key].ndim == 1 and not started.inside:
            config.warn(
                f"{key} is read as {len(arrays[key])} starts of one coordinate; some start is outside its basin."
            )
    return started


def names_files(start: Any) -> bool:
    return isinstance(start, list) and any(isinstance(item, Path) for item in start)


def _numbered(key: str, items: Any) -> dict[str, Any]:
    return {f"{key}.{number}": item for number, item in enumerate(items)}


def _with_regions(config: Config, system: System, engine: EngineFacts) -> Started:
    built = build_cvs(config.cvs, config.axes, system, config.warn)
    cvs = CVs([each.cv for each in built.values()])
    return Started(
        system, engine, built, cvs, make_basins(config.basins, cvs.axes), _values(cvs, system.batch)
    )


def _values(cvs: CVs, batch: np.ndarray) -> np.ndarray:
    return np.asarray(repeatable_jit(cvs.evaluate)({"position": batch, "momentum": np.zeros_like(batch)}))


def _arrays(config: Config) -> Starts:
    """A model's starts as they were written. In a list of files, each is one position."""
    arrays: Starts = {}
    for key, start in config.starts.items():
        given = _numbered(key, start) if names_files(start) else {key: start}
        arrays |= {own: positions(own, each, None) for own, each in given.items()}
    return arrays


def _row_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[1:] or (1,)


def _common_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The position that each of these shapes is, or is a list of. Failing that, the first."""
    options = [*shapes, *map(_row_shape, shapes)]
    fitting = [shape for shape in options if all(shape in (other, _row_shape(other)) for other in shapes)]
    return next(iter(fitting + shapes), ())


def _model(config: Config, arrays: Starts, shape: tuple[int, ...]) -> Started:
    """The model, with the arrays read as positions of this shape."""
    starts = {}
    for table, basin in (
        {f"basins.{name}": x for name, x in config.basins.items()} | {"system": None}
    ).items():
        center = (
            basin_center(config, basin, shape)
            if config.system.model and basin and basin.start is None
            else None
        )
        if center is not None:
            starts[f"{table}.center"] = center
        for key, array in arrays.items():
            if not key.startswith(f"{table}."):
                continue
            if array.shape == shape:
                starts[key] = array
            elif _row_shape(array.shape) == shape and key.endswith(".start"):
                starts |= _numbered(key, array.reshape(-1, *shape))
            else:
                raise InputError(
                    f"{key}: its shape is {list(array.shape)}; give a position of shape {list(shape)}, or a list "
                    "of them."
                )
    if not starts:
        first, *others = [f"basins.{name}.start" for name in config.basins] or ["system.start"]
        elsewhere = "".join(f" or in {key}" for key in others[:1])
        raise InputError(f"{first} is missing; give a position there{elsewhere}, like [-1.0, 0.0].")
    system = model_system(config.system, _conditions(config), starts)
    return _with_regions(config, system, chosen_engine(config.system.engine, None))


def basin_center(config: Config, basin: BasinTable, shape: tuple[int, ...]) -> np.ndarray | None:
    """A basin's centre as a position, if its CVs are all the coordinates."""
    known = {config.cvs[cv].position: x for cv, x in basin.shapes[0].center.items()}
    indices = range(int(np.prod(shape)))
    return np.reshape([known[i] for i in indices], shape) if set(indices) <= set(known) else None


def _one_or_several(config: Config, arrays: Starts, shape: tuple[int, ...]) -> Started:
    """Arrays of one shape are one position each, unless the functions show that their rows are."""
    key, row = next(iter(arrays)), _row_shape(shape)
    as_list = f"{shape[0]} starts of shape {list(row)}"
    try:
        whole = _model(config, arrays, shape)
    except InputError as error:
        if (rows := _by_rows(config, arrays, shape)) is None:
            raise
        if not rows.inside:
            config.warn(f"{key} is read as {as_list}, not all in their basin, since as one position: {error}")
        return rows
    if all((array == array[0]).all() for array in arrays.values()):  # nobody lists one start several times
        return whole
    if (rows := _by_rows(config, arrays, shape)) is None:
        return whole
    # The rows are displaced, since a row at a minimum would feel no force either.
    batch = whole.system.batch
    shaken = (batch + np.random.default_rng(0).uniform(1, 2, batch.shape)).astype(batch.dtype)
    only_first = np.array_equal(_values(whole.cvs, np.concatenate([batch[:1], shaken[1:]])), whole.values)
    if only_first and len(shape) > 1 and _moves_only_first_row(whole.system, rows.system, shaken):
        return rows
    if rows.inside and (only_first or not whole.inside):
        config.warn(
            f"{key} is read as one position of shape {list(shape)}, but could be {as_list}. For several starts, "
            "list a file for each, or give the other basin one start. For one position, record a CV of another row."
        )
    return whole


def _by_rows(config: Config, arrays: Starts, shape: tuple[int, ...]) -> Started | None:
    """The system with each row as a start, if the config allows that reading."""
    row = next(iter(arrays.values()))[0].reshape(_row_shape(shape))
    if row.shape == shape or any((cv.position or 0) >= row.size for cv in config.cvs.values()):
        return None
    try:
        return None if _indexes_past(config, row) else _model(config, arrays, row.shape)
    except InputError:
        return None


def _indexes_past(config: Config, position: np.ndarray) -> bool:
    """Whether a function reads past the end of a position. NumPy refuses that, where JAX takes the last element."""
    for key, code in config.functions.items():
        if key.startswith("basins.") or key == "system.neighbors":
            continue
        function, first = code.load(key), [jax.random.key(0)] if key == "system.step" else []
        try:
            with jax.disable_jit():
                jax.eval_shape(partial(function, *first, position.copy()))
        except IndexError:
            return True
        except Exception:  # it needs a JAX array or a momentum, or fails in a way that building reports
            continue
    return False


def _moves_only_first_row(whole: System, rows: System, batch: np.ndarray) -> bool:
    """Whether the force on a whole array is that on its first row as a position, and nothing on the others."""
    if whole.mechanics is None or rows.mechanics is None or whole.mechanics.listed:
        return False
    force, alone = np.asarray(jax.jit(whole.mechanics.force)(batch)), jax.jit(rows.mechanics.force)(batch[0])
    return not force[1:].any() and np.allclose(force[0], alone, rtol=1e-4)
