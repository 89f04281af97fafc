"""From a checked config to what the sampler takes. Building a problem runs the config's code."""

import math
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from platform import python_version

import jax
import numpy as np

from neus_jax.config.builders.cvs import Built, build_cvs
from neus_jax.config.builders.probing import check_starts, require_fit
from neus_jax.config.builders.system import System, build_system
from neus_jax.config.load import Config
from neus_jax.config.regions import make_basins
from neus_jax.engine.base import Problem
from neus_jax.regions.cvs import CVs
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import Sizes
from neus_jax.storage.info import RunInfo

_STEPS_SEGMENT = 1.0  # ps


@dataclass(frozen=True, eq=False)
class Assembly:
    """A problem, with what `neus check` tells about it."""

    problem: Problem
    system: System
    cvs: dict[str, Built]
    start_values: np.ndarray
    sizes: Sizes


def build_problem(config: Config, run: Path | None = None) -> Problem:
    """With the molecule kept in `run`, if `[system]` is the one that it was read from."""
    return assemble(config, run).problem


def assemble(config: Config, run: Path | None = None) -> Assembly:
    settings, stop = sampling_settings(config), stop_rule(config)
    require_fit(config, settings, stop, coordinates=1)  # at once, before a force field is read
    system = build_system(config, run)
    sizes = require_fit(config, settings, stop, math.prod(system.shape))
    built = build_cvs(config, system)
    cvs = CVs([each.cv for each in built.values()])
    starts = np.stack(list(system.starts.values()))
    batch = np.moveaxis(starts, 0, -1)
    values = np.asarray(jax.jit(cvs.evaluate)({"position": batch, "momentum": np.zeros_like(batch)}))
    problem = Problem(
        system.dynamics, cvs, make_basins(config.basins, cvs.axes), config.make_strata(), starts
    )
    check_starts(config, problem, dict(zip(system.starts, values, strict=True)))
    return Assembly(problem, system, built, values, sizes)


def sampling_settings(config: Config) -> SamplingSettings:
    given = config.sampling.given()
    if config.is_molecule:
        given.setdefault("steps_frames", max(1, round(_STEPS_SEGMENT / config.dynamics.frame_time)))
    return SamplingSettings(**given)


def stop_rule(config: Config) -> StopRule:
    return StopRule(**config.stop.given())


def run_info(config: Config, problem: Problem, replicas: int) -> RunInfo:
    packages = ["neus-jax", "jax", "jax-md", "numpy", *(["openmm"] if config.is_molecule else [])]
    return RunInfo(
        axes=problem.cvs.axes,
        stratified=problem.strata.names,
        frame_time=config.dynamics.frame_time,
        steps_per_frame=problem.dynamics.steps_per_frame,
        time_unit=config.time_unit,
        strata=problem.strata.count,
        replicas=replicas,
        basins=problem.basins.describe(),
        position_shape=problem.starts.shape[1:],
        position_dtype=problem.starts.dtype.name,
        versions={"python": python_version()} | {package: version(package) for package in packages},
    )
