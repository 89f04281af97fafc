"""How many replicas a run has by default, and the memory and disk that it needs."""

from typing import NamedTuple

from neus_jax.engine.facts import EngineFacts
from neus_jax.sampling.facts import Demand, MethodFacts, Scale
from neus_jax.sampling.lineages import HARVEST_BYTES
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.storage.info import ENSEMBLES
from neus_jax.storage.log import frame_dtype, segment_dtype
from neus_jax.storage.positions import MOST_HELD, record_bytes

LEAST_ITERATIONS = 200
"""A replica with fewer iterations has hardly left its start behind."""
_ERROR_OF_A_REPLICA = 0.25
"""A replica of the dipeptide's example has about this relative error after the fewest iterations that a limit on the
steps would give it."""
_GPU_SCRATCH = 80
"""The kernel's working memory on a GPU takes at most so many bytes for each coordinate of each walker."""
_CHECKPOINTS, _CHECKPOINT_OVERHEAD = 3, 100_000
"""Two checkpoints are kept while a third is written, and each has at most so many bytes of metadata."""
_UNLOGGED_FRAMES = 20_000
"""An engine that does not repeat makes at most so many frames a second, which wait in checkpoints to be logged."""


class Sizes(NamedTuple):
    """Bytes. Those of the disk are upper bounds.

    If the stop rule does not bound the run, `log` is None, and `checkpoints` counts only what is bounded anyway.
    """

    memory: int
    checkpoints: int
    positions: int
    log: int | None


def default_replicas(
    method: MethodFacts,
    engine: EngineFacts,
    demand: Demand,
    stop: StopRule,
    steps_per_frame: int,
    processes: int,
    costly: bool = False,
) -> int:
    """Enough to keep the engine busy and give each process its own, as far as that brings the answer sooner.

    An iteration on a GPU takes about as long for one replica as for many. But each replica needs its own iterations,
    so more than those that reach the goal by then would only lengthen the log and its analysis.
    """
    busy = int(engine.wanted_walkers(costly) * method.gpu_share) // demand.walkers
    if engine.batched:
        needed = [] if stop.crossings is None else [stop.crossings // LEAST_ITERATIONS]
        needed += (
            [] if stop.relative_error is None else [int((_ERROR_OF_A_REPLICA / stop.relative_error) ** 2)]
        )
        busy = min(busy, (min if stop.require == "any" else max)(needed, default=busy))
    replicas = max(busy, processes if method.replicas_by_process else 1)
    if stop.steps is not None:
        replicas = min(
            replicas, stop.steps // (LEAST_ITERATIONS * demand.walkers * demand.frames * steps_per_frame)
        )
    return max(replicas, 1 if engine.batched else processes)


def most_frames(stop: StopRule, iteration_frames: int, steps_per_frame: int) -> int | None:
    """A bound on the frames of a run whose iterations have at most `iteration_frames` each, if `stop` sets one."""
    limits = [] if stop.steps is None else [stop.steps // steps_per_frame + iteration_frames]
    limits += [] if stop.iterations is None else [stop.iterations * iteration_frames]
    if stop.require == "any":
        return min(limits, default=None)
    return None if stop.crossings or stop.z_change or stop.relative_error else max(limits, default=None)


def estimate_sizes(
    method: MethodFacts,
    settings: SamplingSettings,
    stop: StopRule,
    scale: Scale,
    *,
    coordinates: int,
    recorded: int | None = None,
    repeats: bool = True,
    parts: int = 1,
    on_gpu: bool = False,
) -> Sizes:
    """A position has `coordinates` numbers. If the engine keeps snapshots apart, a frame has only `recorded` ones."""
    replicas, demand = settings.replicas or 1, method.demand(settings, scale)
    walkers, longest = replicas * demand.most_walkers, demand.most_frames
    frames, biased = (
        most_frames(stop, walkers * longest, scale.steps_per_frame),
        ENSEMBLES[method.weights].biased,
    )
    in_frame, on_disk = coordinates, record_bytes((recorded or coordinates,)) * (1 + settings.keep_paths)
    if recorded is not None:
        every = 1 if recorded == coordinates else longest
        in_frame = recorded + coordinates // every
        on_disk += record_bytes((coordinates,)) * min(2, every) // every  # snapshots are drawn at random
    entry = 4 * (2 * coordinates + scale.cvs + 2) + 80  # a walker's state, and the method's own row for it
    logged = frame_dtype(scale.cvs, biased).itemsize + segment_dtype(scale.cvs, biased).itemsize

    def for_each_frame(size: int, limit: float) -> int:
        return int(limit if frames is None else min(limit, frames * size))

    positions = for_each_frame(on_disk, settings.keep_positions)
    state = replicas * demand.stored_walkers * entry
    # What grows without a bound has only a very loose one for a given length, and must not refuse a long run.
    learned, lasting = (parts * (method.learned_bytes(scale, walkers, x) or 0) for x in (frames, None))
    if settings.keep_paths:
        waiting = 4 * (recorded or coordinates) + 32
        state += for_each_frame(
            waiting, settings.keep_positions + parts * HARVEST_BYTES + walkers * longest * waiting
        )
    if not repeats:
        state += for_each_frame(
            logged, (settings.checkpoint_seconds * _UNLOGGED_FRAMES + walkers * longest) * logged
        )
    batch = walkers * (
        4 * entry + 3 * longest * 4 * (in_frame + scale.cvs + 1) + on_gpu * _GPU_SCRATCH * coordinates
    )
    return Sizes(
        2 * (state + min(learned, lasting)) + batch + min(positions, MOST_HELD),
        _CHECKPOINTS * (state + learned + parts * _CHECKPOINT_OVERHEAD),
        positions,
        None if frames is None else frames * logged,
    )
