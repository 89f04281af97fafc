"""`fit`: train a neural committor on a run's log."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from neus_jax.analysis.pipeline import pair_committor
from neus_jax.analysis.tpt.outcomes import log_examples
from neus_jax.api.arguments import output_folder, require_count
from neus_jax.committor.neural import COMMITTOR_FILE, choose_features
from neus_jax.committor.training import ROUNDS, Fit, train
from neus_jax.config.schema.analysis import stored_options
from neus_jax.engine.devices import prepare_devices
from neus_jax.report.check_figures import fit_figure
from neus_jax.report.page import add_check
from neus_jax.storage.directory import disk_errors
from neus_jax.storage.inputs import kept_molecule
from neus_jax.storage.log import SegmentLog

MAX_WIDTH, MAX_STEPS = 1024, 2_000_000


def fit(
    run: str | PathLike[str],
    *,
    inputs: Sequence[str] | None = None,
    pair: Sequence[str | Sequence[str]] | None = None,
    hidden: Sequence[int] = (32, 32),
    steps: int = 4000,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Train a network with layers of the widths `hidden` to predict q+, in `steps` steps of gradient descent.

    `inputs` names recorded CVs (by default all of them), and any of `"dihedrals"`, `"distances"` and
    `"positions"`, which are computed from the stored positions. None of the run's code is executed. Writes
    `committor.npz`, `fit.json` and a figure into `out`, by default the run. If the network shows that the grid
    committor is poor, a warning is logged and added to the results and the report there. `pair` replaces
    `analysis.between`.
    """
    prepare_devices()
    log = SegmentLog(Path(run))
    widths = [require_count("hidden", width, 1, MAX_WIDTH) for width in hidden]
    steps, seed = require_count("steps", steps, ROUNDS, MAX_STEPS), require_count("seed", seed, 0)
    names = inputs.split(",") if isinstance(inputs, str) else inputs or [axis.name for axis in log.info.axes]
    molecule = kept_molecule(log.run)
    features = choose_features(names, log.info, molecule and molecule.recorded())
    options, folder = stored_options(log.run, {"between": pair}), output_folder(log.run, out)
    between, committor = pair_committor(log, options)
    examples = log_examples(log, replace(options, between=between), committor, features)
    result = train(features, *examples, widths, steps, seed, progress)
    result = replace(result, committor=replace(result.committor, between=between))
    with disk_errors(folder):
        result.committor.save(folder / COMMITTOR_FILE)
        add_check(fit_figure(result.content()), result.content(), log.info, log.run, folder)
    return result
