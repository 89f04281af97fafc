"""`shoot`: test a committor against fresh trajectories."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from neus_jax.analysis.frames import by_label
from neus_jax.analysis.pipeline import grid_committor, pair_committor
from neus_jax.analysis.shooting import Committor, Shooting, pick_states
from neus_jax.api.arguments import output_folder, require_count, require_pair
from neus_jax.committor.neural import COMMITTOR_FILE, NeuralCommittor, load_committor
from neus_jax.config.builders.problem import build_problem
from neus_jax.config.load import Source
from neus_jax.config.schema.analysis import stored_options
from neus_jax.config.snapshot import load_stored
from neus_jax.engine.base import Problem
from neus_jax.engine.devices import prepare_devices
from neus_jax.errors import InputError
from neus_jax.report.check_figures import shooting_figure
from neus_jax.report.page import add_check
from neus_jax.sampling.shots import ShotBatch
from neus_jax.storage.directory import disk_errors
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

MAX_SHOTS, MAX_COORDINATES = 1_000_000, 100_000_000
_SHOTS = 2**31
"""This keeps the noise of shots apart from that of a run, on an engine that is seeded once."""


def shoot(
    run: str | PathLike[str],
    *,
    config: Source | None = None,
    committor: str | PathLike[str] = "grid",
    pair: Sequence[str | Sequence[str]] | None = None,
    grid: Sequence[str] | None = None,
    bins: int | None = None,
    between: Sequence[float] = (0.4, 0.6),
    states: int = 100,
    shots: int = 20,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Shooting:
    """Pick `states` stored states whose q+ lies `between` two values, and run `shots` trajectories from each.

    `committor` is `"grid"` (on the CVs `grid`, by default the stratified ones), `"neural"` for the one that
    `fit` left in the run, or the path of another. This simulates, so it runs any code that the run's config
    names. A run whose functions were passed as objects needs its `config` again, except in the process that ran
    it. Writes `shooting-<name>.json` and its figure into `out`, by default the run. If the shots
    contradict the committor, a warning is logged and added to the results and the report there.

    `pair` replaces `analysis.between`; a neural committor has its own. A shot that reaches any other state goes on
    by the rates between the states.
    """
    prepare_devices()
    log = SegmentLog(Path(run))
    if len(between) != 2 or not 0 <= between[0] < between[1] <= 1:
        raise InputError(
            f"between: {list(between)} is not a range of q+; give two values from 0 to 1, low first."
        )
    limits = float(between[0]), float(between[1])
    states, shots = require_count("states", states, 1), require_count("shots", shots, 2)
    seed = require_count("seed", seed, 0)
    most = min(MAX_SHOTS, MAX_COORDINATES // math.prod(log.info.snapshot_shape or log.info.position_shape))
    if (total := states * shots) > most:
        raise InputError(f"states × shots is {total:,}; the limit for this system is {most:,}. Use fewer.")
    loaded, folder = load_stored(log.run, config), output_folder(log.run, out)
    network = None if committor == "grid" else _network(log, committor, grid, bins)
    cvs = grid.split(",") if isinstance(grid, str) else grid
    wanted = pair or (network.between if network else None)
    options = stored_options(
        log.run, {"between": wanted, "grids": [list(cvs)] if cvs else None, "bins": bins}
    )
    sides, onward = pair_committor(log, options)
    if network:
        require_pair(network, sides)
    model = network or grid_committor(log, replace(options, between=sides), options.grids[0] if cvs else None)
    rows, predicted = pick_states(log, options.burn_in, model, limits, states, seed)
    labels = shoot_states(build_problem(loaded, log.run), log, model, rows, shots, seed, progress)
    hits = np.sum(
        np.random.default_rng([seed, _SHOTS]).random(labels.shape) < by_label(onward)[labels], axis=1
    )
    shooting = Shooting(
        "neural" if network else "-".join(model.cvs), limits, shots, rows, predicted, hits, sides
    )
    with disk_errors(folder):
        add_check(shooting_figure(shooting), shooting.content(), log.info, log.run, folder)
    return shooting


def _network(
    log: SegmentLog, committor: str | PathLike[str], grid: Sequence[str] | None, bins: int | None
) -> NeuralCommittor:
    if grid or bins is not None:
        raise InputError("grid and bins describe the grid committor; leave them out to shoot a neural one.")
    return load_committor(log.run / COMMITTOR_FILE if committor == "neural" else Path(committor))


def shoot_states(
    problem: Problem,
    log: SegmentLog,
    committor: Committor,
    rows: np.ndarray,
    shots: int,
    seed: int,
    progress: Callable[[int, int], None] | None = None,
) -> np.ndarray:
    """[rows, shots]: the label of the basin that each trajectory from the frames `rows` reaches first."""
    positions, stored = StoredPositions(log.run).whole(rows)
    if not stored.all():
        raise InputError(
            f"{log.run} is running, and has overwritten the states picked; shoot when it has ended."
        )
    with problem.engine.opened(problem, (_SHOTS, seed), False) as make_engine:
        batch = ShotBatch(problem, np.repeat(positions, shots, axis=0), seed, make_engine)
        _require_positions_alone(problem, committor, batch.starts.cvs.reshape(len(rows), shots, -1))
        return batch.first_basins(progress).reshape(len(rows), shots)


def _require_positions_alone(problem: Problem, committor: Committor, values: np.ndarray) -> None:
    """`values` are the CVs as the shots start: [states, shots, CVs]."""
    for column, axis in enumerate(problem.cvs.axes):
        spread = np.abs(axis.wrap(values[:, 1:, column] - values[:, :1, column])).max()
        if axis.name in committor.cvs and spread > 1e-4 * np.abs(values[..., column]).max():
            raise InputError(
                f"the committor depends on {axis.name}, which changes when velocities are drawn afresh; "
                "shoot a committor of positions alone, with --grid or from `neus fit --inputs`."
            )
