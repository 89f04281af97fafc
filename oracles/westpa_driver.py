"""A real WESTPA run of Brownian dynamics, propagated in one block by the compiled step that neus-jax uses.

WESTPA keeps its state in globals, so a process can make one run.
"""

import contextlib
import io
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import westpa
from westpa.core.binning import FuncBinMapper, MABBinMapper, RecursiveBinMapper
from westpa.core.binning.mab_driver import MABDriver
from westpa.core.binning.mab_manager import MABSimManager
from westpa.core.propagators import WESTPropagator
from westpa.core.segment import Segment
from westpa.core.states import BasisState, TargetState
from westpa.core.systems import WESTSystem
from westpa.work_managers import SerialWorkManager

from neus_jax.dynamics.base import Dynamics
from neus_jax.dynamics.compiler import compiler_options
from neus_jax.dynamics.integrators import brownian
from neus_jax.dynamics.mechanics import from_energy


def brownian_dynamics(energy: Callable, *, kT: float, timestep: float, steps_per_frame: int) -> Dynamics:
    """With unit friction."""
    return brownian(
        from_energy(energy), kT=kT, timestep=timestep, friction=1, steps_per_frame=steps_per_frame
    )


@dataclass(frozen=True)
class Ensemble:
    """The progress coordinate is the whole position. The bin that holds `target` recycles to `start`."""

    dynamics: Dynamics
    frames: int
    """In an iteration."""
    start: tuple[float, ...]
    target: tuple[float, ...] | None
    assign: Callable[[np.ndarray], np.ndarray]
    """The bin of each row of positions: a function at the top of a module, since WESTPA pickles it."""
    bins: int
    walkers: int
    adaptive: int = 0
    """If given, the bin that holds `start` is divided by WESTPA's minimal adaptive binning, so many to a dimension."""


def _assign(coords: np.ndarray, mask: np.ndarray, output: np.ndarray, assign: Callable) -> None:
    output[mask] = assign(coords[mask])


class _Propagator(WESTPropagator):
    def __init__(self, ensemble: Ensemble, seed: int) -> None:
        super().__init__()
        self._start, self._random = np.array(ensemble.start, np.float32), np.random.default_rng(seed)
        self._frames, self._lanes = ensemble.frames, ensemble.dynamics.cpu_lanes

        def frame(state: dict, keys: jax.Array) -> tuple[dict, jax.Array]:
            state = ensemble.dynamics.advance(keys, state)
            return state, state["position"]

        self._advance = jax.jit(
            lambda keys, position: jax.lax.scan(frame, {"position": position}, keys)[1],
            compiler_options=compiler_options(),
        )
        self._paths(self._start[None])  # compile now, as part of the start-up

    def _paths(self, starts: np.ndarray) -> np.ndarray:
        """[walkers, frames, dimensions], in batches of one width so that nothing compiles twice."""
        padded = np.resize(starts, (-(-len(starts) // self._lanes), self._lanes, starts.shape[1]))
        keys = self._random.integers(2**32, size=(len(padded), self._frames, 2, self._lanes), dtype=np.uint32)
        batches = [self._advance(key, batch.T) for key, batch in zip(keys, padded, strict=True)]
        return np.concatenate(batches, axis=-1).transpose(2, 0, 1)[: len(starts)]

    def get_pcoord(self, state: Any) -> None:
        state.pcoord = self._start.copy()

    def propagate(self, segments: list[Segment]) -> list[Segment]:
        paths = self._paths(np.array([segment.pcoord[0] for segment in segments]))
        for segment, path in zip(segments, paths, strict=True):
            segment.pcoord[1:], segment.status = path, Segment.SEG_STATUS_COMPLETE
        return segments


def _system(ensemble: Ensemble) -> WESTSystem:
    system = WESTSystem()
    system.pcoord_ndim, system.pcoord_len = len(ensemble.start), ensemble.frames + 1
    system.bin_mapper = FuncBinMapper(_assign, ensemble.bins, args=(ensemble.assign,))
    if ensemble.adaptive:
        system.bin_mapper = RecursiveBinMapper(system.bin_mapper)
        inner = MABBinMapper([ensemble.adaptive] * len(ensemble.start))
        system.bin_mapper.add_mapper(inner, np.array(ensemble.start, np.float32))
    system.bin_target_counts = [ensemble.walkers] * system.bin_mapper.nbins
    return system


def run_westpa(
    ensemble: Ensemble, west_h5: Path, seed: int, *, iterations: int | None = None, seconds: float = np.inf
) -> list[tuple[float, int, float]]:
    """What `w_init` and `w_run` do. For each iteration: its seconds, its segments and its recycled weight."""
    rc = westpa.rc
    rc.config["west"] = {"data": {"west_data_file": str(west_h5)}, "propagation": {"block_size": 10**6}}
    rc._system, rc._propagator = _system(ensemble), _Propagator(ensemble, seed)
    rc.work_manager, rc.status_stream = SerialWorkManager(), io.StringIO()
    if ensemble.adaptive:
        rc._we_driver = MABDriver(rc=rc)
        rc._sim_manager = MABSimManager(rc=rc)
    manager, trace = rc.get_sim_manager(), []
    manager.rng, manager.we_driver.rng = np.random.default_rng(seed).spawn(2)
    targets = [TargetState("B", np.array(ensemble.target, np.float32))] if ensemble.target else []
    with rc.work_manager, contextlib.redirect_stdout(io.StringIO()):
        manager.initialize_simulation([BasisState("A", 1.0)], targets, [], segs_per_state=ensemble.walkers)
        manager.prepare_run()
        deadline = time.perf_counter() + seconds
        while len(trace) != iterations and (began := time.perf_counter()) < deadline:
            manager.max_total_iterations = len(trace) + 1
            manager.run()
            recycled = sum(entry.weight for entry in manager.we_driver.new_weights)
            trace.append((time.perf_counter() - began, len(manager.segments), recycled))
        manager.finalize_run()
    return trace
