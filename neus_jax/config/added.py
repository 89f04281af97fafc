"""CVs that are added to a stored run. This executes the functions that they name, and none of the run's own."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from neus_jax.config.builders.cvs import build_cvs
from neus_jax.config.builders.starts import basin_center, names_files
from neus_jax.config.builders.system import positions, structures
from neus_jax.config.document import fold, lookup
from neus_jax.config.load import Config, Source, read_origin
from neus_jax.config.schema.regions import CV_NAMES, CVTable
from neus_jax.config.schema.table import Table, parse
from neus_jax.config.snapshot import load_stored
from neus_jax.dynamics.compiler import multiply_precisely, repeatable_jit
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.errors import InputError, RunError
from neus_jax.regions.cvs import CV, BuiltCV, CVs, States
from neus_jax.storage.extended import AddedCVs
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.inputs import INPUTS, MOLECULE_FILE, kept_molecule
from neus_jax.systems.molecule import Molecule
from neus_jax.systems.system import Conditions, System

_BATCH_NUMBERS, _MOST_LANES = 2**22, 2**13
_SAME_START = 1e-3
"""A start's CVs may change by this share of their period or size when a run applies its constraints."""
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]
_AT_REST = Conditions(inertial=True, kT=0, timestep=0, friction=0, steps_per_frame=0)


class AddedTable(Table):
    cvs: Annotated[dict[str, CVTable], Field(min_length=1), CV_NAMES]


def added_cvs(run: Path, source: Source) -> tuple[AddedCVs, list[str]]:
    """The CVs of a table like `[cvs]`, with that header or without, and the warnings about them."""
    multiply_precisely()
    info, warnings = read_info(run), list[str]()
    if info.imported:
        raise InputError(f"cvs: {run} was imported and has no positions; import it again with these CVs.")
    config, origin = load_stored(run), read_origin(source, None)
    if lookup(origin.document, "cvs") is None:
        origin = origin._replace(document={"cvs": origin.document})
    tables = parse(AddedTable, origin.document, origin.context(config.is_molecule)).cvs
    for name in tables:
        if fold(name) in (fold(axis.name) for axis in info.axes):
            raise InputError(
                f"cvs.{name}: the run has recorded a CV of that name; rename this one, or remove it."
            )
    system, axes = _system(run, config, info), config.model_copy(update={"cvs": tables}).axes
    recorded = {axis.name: BuiltCV(CV(axis, partial(_recorded, i))) for i, axis in enumerate(info.axes)}
    built = build_cvs(tables, axes, system, warnings.append, recorded)
    for name, each in built.items():
        if each.reads_momentum:
            raise InputError(
                f"cvs.{name} reads momenta, and a run stores only positions; record it in a new run."
            )
    measure = _measure(built, system)
    return AddedCVs(tuple(axes.values()), measure, partial(_at_roots, config, system, measure)), warnings


def _recorded(column: int, state: States) -> Any:
    return state["recorded"][column]


def _system(run: Path, config: Config, info: RunInfo) -> System:
    """What CVs need to know of the run's system: its atoms, masses, box and first start. It has no forces."""
    if config.is_molecule:
        if (molecule := kept_molecule(run)) is None:
            raise RunError(
                f"{run} lacks {INPUTS}/{MOLECULE_FILE}, which names its atoms; restore it from a copy."
            )
        rows = molecule.layout.recorded_rows if info.snapshot_shape else None
        return System(_AT_REST, {"system.structure": molecule.start}, molecule=molecule, recorded_rows=rows)
    # Only a built-in model may have no start, and its points in a plane have no CV that is measured from one.
    starts = {"start": next(_starts(config, None, info.position_shape), np.zeros(info.position_shape))}
    mechanics = Mechanics(jax.numpy.zeros_like, config.system.mass, config.system.box)
    return System(_AT_REST, starts, np.dtype(info.position_dtype).type, mechanics=mechanics)


def _may_hold_code(given: Any) -> bool:
    """OpenMM loads a serialised file before it is known to be a State, and a System can hold Python code."""
    return isinstance(given, Path) and bool({".xml", ".rst"} & {each.lower() for each in given.suffixes})


def _starts(config: Config, molecule: Molecule | None, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The starts as the config gives them. They are not minimised, which would load the run's System."""
    for name, basin in config.basins.items():
        key, start = f"basins.{name}.start", basin.start
        if start is None:
            if molecule:
                yield molecule.start
            elif config.system.model and (center := basin_center(config, basin, shape)) is not None:
                yield center
            continue
        several = names_files(start) or np.ndim(start) > len(shape)
        for each in start if several else [start]:
            if _may_hold_code(each):
                continue
            if molecule:
                yield from structures(key, each, molecule, add_hydrogens=config.system.add_hydrogens)
            else:
                yield from positions(key, each, None).reshape(-1, *shape)


def _at_roots(config: Config, system: System, measure: Measure, roots: np.ndarray) -> np.ndarray:
    """`AddedCVs.at_roots`. A start is recognised by those of the run's CVs that need none of its code."""
    tables = {
        name: cv
        for name, cv in config.cvs.items()
        if cv.kind not in ("function", "committor", "momentum") and not _may_hold_code(cv.reference)
    }
    starts = {str(number): each for number, each in enumerate(_starts(config, system.molecule, system.shape))}
    batch = replace(system, given=starts or system.given).batch
    gaps = np.full((len(roots), batch.shape[-1]), 0.0 if tables else np.inf)
    for name, each in build_cvs(tables, config.axes, system, lambda _: None).items():
        axis, recorded = each.cv.axis, roots[:, list(config.cvs).index(name), None]
        apart = axis.wrap(recorded - np.asarray(jax.jit(each.cv.measure)({"position": batch})))
        gaps = np.maximum(gaps, abs(apart) / (axis.period or np.maximum(abs(recorded), 1)))
    rows = slice(None) if system.recorded_rows is None else system.recorded_rows
    values = measure(np.moveaxis(batch[rows], -1, 0)[gaps.argmin(axis=1)], roots)
    return np.where(gaps.min(axis=1, keepdims=True) < _SAME_START, values, np.nan)


def _measure(built: Mapping[str, BuiltCV], system: System) -> Measure:
    """`AddedCVs.measure`, which works in batches of one size, so that it compiles once."""
    evaluate = repeatable_jit(CVs([each.cv for each in built.values()]).evaluate)
    pairs = sum(len(each.pairs) for each in built.values() if each.pairs is not None)
    lanes = min(_BATCH_NUMBERS // (math.prod(system.shape) + 3 * pairs) + 1, _MOST_LANES)
    start = system.batch[..., :1]

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            raise InputError(f"cvs.{list(built)[faulty.any(axis=0).argmax()]} {cause}.")

    def batch(position: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        if position.shape[:-1] == system.shape:
            return np.asarray(evaluate({"position": position, "recorded": recorded}))
        # A CV reads an atom that was not stored if it matters what stands in for that atom. So a function may be
        # handed all atoms, as in the run, as long as it uses only the stored ones.
        values = []
        for others in (start, np.full_like(start, np.nan)):
            whole = np.repeat(others, lanes, axis=-1)
            whole[system.recorded_rows] = position
            values.append(np.asarray(evaluate({"position": whole, "recorded": recorded})))
        cause = "reads atoms of the solvent, whose positions the run did not store; record it in a new run"
        refuse((values[0] != values[1]) & np.isfinite(values[0]), cause)
        return values[0]

    def measure(position: np.ndarray, recorded: np.ndarray) -> np.ndarray:
        count = len(position)
        rows = np.arange(-(-count // lanes) * lanes).reshape(-1, lanes) % count
        values = np.concatenate(
            [batch(np.moveaxis(position[each], 0, -1), recorded[each].T) for each in rows]
        )
        refuse(~np.isfinite(values), "is not finite at a stored position; correct its definition")
        return values[:count]

    return measure
