"""How wide a run is by default, and the memory and disk that it needs."""

from typing import NamedTuple

from neus_jax.sampling.settings import RECENT_ENTRIES, RECENT_ITERATIONS, SamplingSettings, StopRule
from neus_jax.storage.log import frame_dtype, segment_dtype
from neus_jax.storage.positions import record_bytes

MOST_SEGMENTS = 2**31 - 2**25
"""Before an iteration, which adds at most 2²⁴. Parent ids are 32-bit integers on the device."""
UNBIASED_WALKERS = 12
"""The probes and legs of shots that fit one batch of the equilibrium method, for each biased walker."""
GUIDED_WALKERS = 40
"""The guided method's walkers in a replica, for each of `sampling.walkers`."""
_GPU_LANES = 32_768
_GPU_ITERATIONS = 200
"""A replica with fewer iterations has hardly left its start behind."""
_WALKERS_TO_A_WORKER = 4
_TYPICAL_FRAMES = 2
_GUIDED_FRAMES = 20
"""Four times a typical segment, since guided replicas need that many more iterations."""
_ITERATION_STEPS = 2500


class Sizes(NamedTuple):
    """Bytes. The log's share is an upper bound, and None if the stop rule does not bound it."""

    memory: int
    checkpoints: int
    positions: int
    log: int | None


class Capacity(NamedTuple):
    """How many entries the flux lists keep."""

    ring: int
    """The most in one list."""
    recent_only: bool
    pool: int
    """The places that all lists share at first."""


def list_capacity(settings: SamplingSettings, strata: int, dimensions: int, replicas: int) -> Capacity:
    """Enough for each of the 2K strata to reach twice its nearest neighbours, so that the pool seldom grows."""
    sources = replicas * 2 * strata
    pairs = sources * min(2 * strata, 2 * 3 ** min(dimensions, 3))
    if settings.ring is not None:
        return Capacity(settings.ring, False, pairs * settings.ring)
    ring = RECENT_ITERATIONS * settings.walkers
    return Capacity(ring, True, sources * ring + pairs * RECENT_ENTRIES)


def biased_walkers(settings: SamplingSettings) -> int:
    """In a replica of the equilibrium method. Each must go back and forth, so more than 64 would only starve them."""
    return 8 * min(max(settings.walkers, 2), 8)


def guided_walkers(settings: SamplingSettings) -> int:
    """In a replica of the guided method, which places them by itself whatever the strata."""
    return GUIDED_WALKERS * settings.walkers


def guided_rows(settings: SamplingSettings) -> int:
    """The most walkers in such a replica, with the room that splits need."""
    return guided_walkers(settings) * 3 // 2


def equilibrium_frames(steps_per_frame: int) -> int:
    """What a biased walker runs in an iteration."""
    return min(max(_ITERATION_STEPS // steps_per_frame, 4), 100)


def walkers_at_once(settings: SamplingSettings, strata: int) -> int:
    if settings.method == "equilibrium":
        return (settings.replicas or 1) * (1 + UNBIASED_WALKERS) * biased_walkers(settings)
    if settings.method == "guided":
        return (settings.replicas or 1) * guided_rows(settings)
    return (settings.replicas or 1) * 2 * strata * settings.walkers


def default_replicas(
    settings: SamplingSettings,
    stop: StopRule,
    strata: int,
    steps_per_frame: int,
    gpus: int,
    processes: int = 1,
) -> int:
    """Enough to fill the GPUs and give each process its own, as far as `stop.steps` leaves each enough iterations.

    The paper's method keeps one on CPUs, so that any number of processes gives the same log.
    """
    walkers, frames, lanes = 2 * strata * settings.walkers, _TYPICAL_FRAMES, _GPU_LANES
    if settings.method == "equilibrium":
        walkers, frames = biased_walkers(settings), equilibrium_frames(steps_per_frame)
        lanes //= 4  # the shots take many more, and their frames must fit the GPU
    elif settings.method == "guided":
        walkers, frames = guided_walkers(settings), _GUIDED_FRAMES
    replicas = max(gpus * lanes // walkers, 1 if settings.method == "paper" else processes)
    if stop.steps is not None:
        replicas = min(replicas, stop.steps // (_GPU_ITERATIONS * walkers * frames * steps_per_frame))
    return max(replicas, 1)


def openmm_replicas(
    settings: SamplingSettings,
    stop: StopRule,
    strata: int,
    steps_per_frame: int,
    workers: int,
    processes: int,
) -> int:
    """One for each process, and more to keep its `workers` busy, as far as `stop.steps` leaves enough iterations."""
    walkers = guided_walkers(settings) if settings.method == "guided" else 2 * strata * settings.walkers
    each, iteration = (
        -(-_WALKERS_TO_A_WORKER * workers // walkers),
        walkers * settings.max_frames * steps_per_frame,
    )
    if stop.steps is not None:
        each = min(each, stop.steps // (_GPU_ITERATIONS * iteration * processes))
    return max(each, 1) * processes


def estimate_sizes(
    settings: SamplingSettings,
    stop: StopRule,
    *,
    strata: int,
    dimensions: int,
    cvs: int,
    coordinates: int,
    steps_per_frame: int,
    recorded: int | None = None,
) -> Sizes:
    """For K `strata` on `dimensions` of the `cvs` recorded CVs, and `coordinates` numbers in a position.

    With OpenMM a frame has `recorded` numbers, and snapshots have them all.
    """
    replicas, equilibrium = settings.replicas or 1, settings.method == "equilibrium"
    walkers = walkers_at_once(settings, strata)
    if equilibrium:
        kept, longest = walkers, equilibrium_frames(steps_per_frame)
    elif settings.method == "guided":
        kept, longest = walkers, settings.max_frames
    else:
        kept, longest = list_capacity(settings, strata, dimensions, replicas).pool, settings.max_frames
    entry = 4 * (2 * coordinates + cvs + 2)
    in_frame, on_disk = coordinates, record_bytes((coordinates,))
    if recorded is not None:
        every = 1 if recorded == coordinates else longest
        snapshot = min(2 * on_disk // every, on_disk)  # twice the mean, since they are drawn at random
        in_frame = recorded + coordinates // every
        on_disk = record_bytes((recorded,)) * (1 + settings.keep_paths) + snapshot
    lists, batch = kept * entry, walkers * (4 * entry + 3 * longest * 4 * (in_frame + cvs + 1))
    limits = []
    if stop.steps is not None:
        limits.append(stop.steps // steps_per_frame + (recorded is not None) * walkers * longest)
    if stop.iterations is not None:
        limits.append(stop.iterations * walkers * longest)
    if not limits:
        return Sizes(2 * lists + batch, 3 * lists, settings.keep_positions, None)
    frames = max(limits) if stop.require == "all" else min(limits)
    positions = min(settings.keep_positions, frames * on_disk)
    log = frames * (frame_dtype(cvs, equilibrium).itemsize + segment_dtype(cvs, equilibrium).itemsize)
    lineages = min(settings.keep_positions // 3, frames * 4 * (recorded or 0)) * settings.keep_paths
    return Sizes(2 * lists + batch, 3 * (lists + lineages), positions, log)
