"""From a checked config to what the sampler takes. Building a problem runs the config's code."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path
from platform import python_version
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.binding import require_pair
from neus_jax.config.builders.energies import start_energies
from neus_jax.config.builders.fingerprint import checked_fingerprints, probes_of
from neus_jax.config.builders.reversible import require_suitable, why_irreversible
from neus_jax.config.builders.starts import Started, start_system
from neus_jax.config.builders.walls import make_walls
from neus_jax.config.code import blaming
from neus_jax.config.load import Config
from neus_jax.engine.base import Problem
from neus_jax.engine.engines import ENGINES
from neus_jax.engine.facts import EngineFacts, Setup
from neus_jax.errors import InputError
from neus_jax.regions.axis import IN_A
from neus_jax.sampling.facts import Scale
from neus_jax.sampling.methods import DEFAULT, METHODS
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import LEAST_ITERATIONS, Sizes, default_replicas, estimate_sizes
from neus_jax.storage.directory import has_started
from neus_jax.storage.info import ENSEMBLES, FORMAT, RunInfo, Step, read_info, read_step
from neus_jax.storage.inputs import Fingerprints
from neus_jax.storage.positions import record_bytes

MAX_WALKERS = 2**24
"""The most walkers in one iteration."""
_STEPS_SEGMENT = 1.0  # ps
_DROPLET = 40
_SHORTFALL = 0.1
"""A wall may lie beyond a bias by this share of the bias's range."""
_PROBES = 20_000


@dataclass(frozen=True, eq=False)
class Assembly:
    """All that is built from a config: what a run is given, and what `neus check` tells about it."""

    problem: Problem
    settings: SamplingSettings
    stop: StopRule
    setup: Setup
    energies: list[float | None]
    sizes: Sizes
    reversible: bool
    fingerprints: Fingerprints

    def with_step(self, run: Path | None) -> tuple[Problem, Step | None]:
        """The problem with the step that its engine chooses, which may take a trial of some seconds."""
        kept = read_step(run) or Step("", "with which the run began") if run and has_started(run) else None
        problem, bias = self.problem, METHODS[self.settings.method].bias_mesh(self.problem)
        dynamics, step = problem.engine.chosen_step(self.setup, problem.dynamics, bias, kept)
        return replace(problem, dynamics=dynamics), step


def assemble(config: Config, run: Path | None = None) -> Assembly:
    """For a `run` that has begun, this takes its molecule, and refuses functions that have changed.

    A config that still lacks its strata or its basins gives a problem without them, which only a survey can run.
    """
    strata, stop, steps = (
        config.built_strata,
        StopRule(**config.stop.given()),
        config.dynamics.steps_per_frame,
    )
    scale = Scale(strata.count, len(strata.names), len(config.cvs), max(len(config.basins), 2), steps)
    _require_fit(
        config, SamplingSettings(**config.sampling.given()), stop, scale
    )  # before a force field is read
    started = start_system(config, run)
    system, engine, cvs = started.system, started.engine, started.built
    begun = read_info(run) if run and has_started(run) else None
    settings = _settings(config, started, stop, scale, begun)
    sizes = _require_fit(config, settings, stop, scale, started)
    _check_starts(config, started)
    walls = make_walls(config.walls, started, config.warn)
    walkers = (settings.replicas or 1) * config.method.demand(settings, scale).walkers
    setup = Setup(system, cvs, started.by_cv, walls, _engine_options(config, started), config.warn, walkers)
    if (
        config.sampling.replicas is None
        and _on_gpus(engine)
        and (settings.replicas or 1) > jax.process_count()
    ):
        stop = replace(stop, least_iterations=LEAST_ITERATIONS)
    regions, starts = (started.cvs, started.basins, strata), np.stack(list(system.starts.values()))
    dynamics, began_in = engine.dynamics(setup), begun.format if begun else FORMAT
    problem = Problem(
        engine, dynamics, *regions, starts, started.values, began_in, costly=_is_costly(started)
    )
    _warn_of_surroundings(config, started, setup)
    if config.analysis.binding and config.basins:
        require_pair(config, system.molecule)
    fingerprints = checked_fingerprints(probes_of(config.functions, started), run) if run else {}
    energies, irreversible = start_energies(system, config.warn), why_irreversible(system, cvs)
    require_suitable(config.method, problem, setup, irreversible)
    if not config.missing:
        if config.method.needs_equilibrium and problem.format >= 4:
            problem = replace(
                problem, step_effect=engine.step_effect(setup, strata.names) or problem.step_effect
            )
        _warn_of_short_bias(config, problem, setup)
    return Assembly(problem, settings, stop, setup, energies, sizes, not irreversible, fingerprints)


def _require_bias(config: Config, started: Started) -> None:
    if config.method.needs_equilibrium and not started.engine.takes_bias:
        able = " or ".join(each.title for each in ENGINES.values() if each.takes_bias)
        raise InputError(
            f'sampling.method: "{config.method.name}" needs the {able} engine for its bias, and '
            f'{_engine_in_use(started)}; use "{DEFAULT.name}".'
        )


def build_problem(config: Config, run: Path | None = None) -> Problem:
    return assemble(config, run).with_step(run)[0]


def _settings(
    config: Config, started: Started, stop: StopRule, scale: Scale, begun: RunInfo | None
) -> SamplingSettings:
    """The `[sampling]` table, completed with the defaults of the method, the engine and the system."""
    method, engine, system = config.method, started.engine, started.system
    _require_bias(config, started)
    defaults: dict[str, Any] = {"checkpoint_seconds": engine.checkpoint_seconds}
    if method.few_walkers and _is_costly(started):
        defaults["walkers"] = method.few_walkers
    if system.molecule:
        defaults["steps_frames"] = max(1, round(_STEPS_SEGMENT / config.dynamics.frame_time))
        defaults["keep_paths"] = method.keeps_paths
        if method.kept_frames and not engine.keeps_snapshots:
            enough = method.kept_frames * record_bytes(system.shape)
            defaults["keep_positions"] = min(enough, SamplingSettings.keep_positions)
    settings = SamplingSettings(**defaults | config.sampling.given())
    # A run's fixed values leave out those that equal the usual defaults, so they may not show this change.
    if begun and begun.walkers not in (0, settings.walkers):
        raise InputError(
            f"the run was started with a different config: sampling.walkers was {begun.walkers} and is now "
            f"{settings.walkers}. Restore it, or give --out a new folder."
        )
    usual = default_replicas(
        method,
        engine,
        method.demand(settings, scale),
        stop,
        scale.steps_per_frame,
        jax.process_count(),
        _is_costly(started),
    )
    return replace(settings, replicas=begun.replicas if begun else settings.replicas or usual)


def _on_gpus(engine: EngineFacts) -> bool:
    return engine.batched and engine.wanted_walkers(False) > 0


def _is_costly(started: Started) -> bool:
    return not started.engine.batched or started.system.cell is not None


def _engine_in_use(started: Started) -> str:
    reason = started.system.molecule and started.system.molecule.beyond_jax
    return f"{started.engine.title} runs this system{f', as {reason}' if reason else ''}"


def _engine_options(config: Config, started: Started) -> dict[str, Any]:
    """The keys that belong to the engine. Another engine's key gets a warning, or is refused if it demands a thing."""
    options = {}
    for owner in ENGINES.values():
        for key in owner.keys:
            value = attrgetter(key)(config)
            if owner is started.engine:
                options[key] = value
            elif value is True:
                raise InputError(f"{key}: {_engine_in_use(started)}; remove the key.")
            elif value:
                config.warn(
                    f'{key} is not used, since {_engine_in_use(started)}; set system.engine = "{owner.name}" to use it.'
                )
    return options


def _warn_of_surroundings(config: Config, started: Started, setup: Setup) -> None:
    molecule, table = started.system.molecule, config.system
    if molecule is not None and molecule.box is not None:
        from neus_jax.config.builders.box import box_warnings  # loads OpenMM

        for warning in box_warnings(table, config.dynamics, started, setup.walls):
            config.warn(warning)
    elif (
        molecule is not None
    ):  # a box counts unasked only if there is water, and a structure may have lost its box
        is_chosen = table.nonbonded or table.implicit_solvent != "none" or table.is_serialised
        if not is_chosen and (count := len(set(molecule.layout.piece[~molecule.layout.solute]))) >= _DROPLET:
            config.warn(
                f"the system has {count:,} molecules of solvent and no periodic box, so it is a droplet in a vacuum. "
                'For a liquid, give a structure with a box and system.nonbonded = "pme"; for a droplet, "none".'
            )


def _warn_of_short_bias(config: Config, problem: Problem, setup: Setup) -> None:
    """All that lies beyond a bias's mesh counts as its last cell, and gets one cell's share of the walkers."""
    meshes = config.method.bias_mesh(problem)
    for axis, edges in meshes.ranges.items() if meshes else ():
        for limit in setup.walls[axis.name].limits if axis.name in setup.walls and not axis.period else ():
            if _SHORTFALL * np.ptp(edges) < max(edges[0] - limit, limit - edges[-1]) < math.inf:
                config.warn(
                    f"the bias on {axis.name} spans only {edges[0]:.3g} to {edges[-1]:.3g}, so walkers will seldom "
                    f"fill the space up to its wall, and the populations may be far off; extend "
                    f"strata.{axis.name}.range to {limit:g}."
                )


def run_info(config: Config, built: Assembly, added_strata: Sequence[str] = ()) -> RunInfo:
    problem, system, replicas = built.problem, built.setup.system, built.settings.replicas or 1
    packages = ["neus-jax", "jax", "jax-md", "numpy", *(["openmm"] if system.molecule else [])]
    return RunInfo(
        axes=problem.cvs.axes,
        stratified=problem.strata.names,
        frame_time=config.dynamics.frame_time,
        steps_per_frame=problem.dynamics.steps_per_frame,
        time_unit=config.time_unit,
        strata=problem.strata.count,
        replicas=replicas,
        weights=config.method.weights,
        basins=problem.basins.describe(),
        position_shape=system.recorded_shape,
        position_dtype=problem.starts.dtype.name,
        versions={"python": python_version()} | {package: version(package) for package in packages},
        parts=_parts(replicas),
        engine=problem.engine.name,
        snapshot_shape=system.shape if problem.engine.keeps_snapshots else (),
        walkers=built.settings.walkers,
        reversible=built.reversible,
        kT=config.kT or None,
        added_strata=tuple(added_strata),
        step_error=problem.step_effect.error,
    )


def _parts(replicas: int) -> int:
    """A run has one part for each process, if it has replicas enough."""
    return jax.process_count() if replicas >= jax.process_count() else 1


def _check_starts(config: Config, started: Started) -> None:
    """Try the CVs and the basins at the starts."""
    basins, probes = started.basins, started.values
    for key, values in zip(started.system.given, probes, strict=True):
        for name, value in zip(config.cvs, values, strict=True):
            if not np.isfinite(value):
                raise InputError(f"cvs.{name} is {value} at {key}; correct the CV or the start.")
    for name, basin in config.basins.items():
        for table, shape in zip(basin.shapes, basins.shapes[name], strict=True):
            if table.function is not None:
                with blaming(f"basins.{name}.function", table.function):
                    shape.contains(config.axes, dict(zip(config.cvs, probes[0], strict=True)))
    if any(
        key.startswith("basins.") for key in config.functions
    ):  # other shapes were compared exactly, on loading
        probes = np.concatenate([probes, *_scattered(config, probes)])
    for held, values in zip(np.reshape(basins.membership(probes), (-1, len(probes))).T, probes, strict=True):
        if held.sum() > 1:
            first, second = np.compress(held, basins.names)[:2]
            place = ", ".join(
                f"{cv} = {x:.4g}" for cv, x in zip(config.cvs, values, strict=True) if np.isfinite(x)
            )
            raise InputError(
                f"basins.{first} and basins.{second} overlap: both hold {place}; make them smaller or move them apart."
            )
    for key, label in zip(started.system.given, basins.label(started.values), strict=True):
        if (
            label
            and key.startswith("basins.")
            and ".start" in key
            and (found := basins.names[label - IN_A]) != key.split(".")[1]
        ):
            config.warn(
                f"{key} lies in basin {found}; check that the basins or their starts are not swapped."
            )


def _scattered(config: Config, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Points among the strata and starts. CVs that may depend on each other are never set together."""
    strata, axes = config.built_strata, list(config.axes.values())
    centers = [strata.center(k) for k in range(strata.count)]
    columns, random = [], np.random.default_rng(0)
    for axis, at_starts in zip(axes, starts.T, strict=True):
        known = [*at_starts, *(center[axis.name] for center in centers if axis.name in center)]
        low, high = (-axis.period / 2, axis.period / 2) if axis.period else (min(known), max(known))
        columns.append(random.uniform(low, high, _PROBES))
    points = np.stack(columns, axis=1, dtype=np.float32)
    for together in [config.independent_cvs, *({name} for name in set(config.cvs) - config.independent_cvs)]:
        yield np.where([axis.name in together for axis in axes], points, np.nan)


def _require_fit(
    config: Config, settings: SamplingSettings, stop: StopRule, scale: Scale, started: Started | None = None
) -> Sizes:
    method, replicas, known = config.method, settings.replicas or 1, dict[str, Any](coordinates=1)
    if started:
        known = {"coordinates": math.prod(started.system.shape), "repeats": started.engine.repeats}
        known["on_gpu"] = _on_gpus(started.engine)
        known["recorded"] = (
            math.prod(started.system.recorded_shape) if started.engine.keeps_snapshots else None
        )
    sizes = estimate_sizes(method, settings, stop, scale, parts=_parts(replicas), **known)
    keys = [key for key in ("replicas", "ring", "max_frames") if key in config.sampling.given()]
    asked = ", ".join(f"sampling.{key} = {getattr(settings, key):,}" for key in ("walkers", *keys))
    asked += f" in {scale.basins} × {scale.strata:,} strata" * ENSEMBLES[method.weights].per_stratum
    need = f"{asked} needs at least {readable(sizes.memory)} of memory"
    if (walkers := replicas * method.demand(settings, scale).most_walkers) > MAX_WALKERS:
        raise InputError(f"{need}, for {walkers:,} walkers at once; the limit is {MAX_WALKERS:,}. Use fewer.")
    if sizes.memory / _parts(replicas) > (available := _machine_memory()):
        raise InputError(f"{need}, and this machine has {readable(available)}. Use fewer walkers or strata.")
    return sizes


def _machine_memory() -> float:
    """The bytes of physical memory, or a container's share of them."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # no control groups, or a limit of "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def readable(size: float) -> str:
    unit, scale = next((pair for pair in (("GB", 1e9), ("MB", 1e6)) if size >= pair[1]), ("kB", 1e3))
    return f"{size / scale:,.1f} {unit}"
