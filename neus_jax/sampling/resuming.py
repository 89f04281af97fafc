"""Finding the newest checkpoint that is whole and that an intact log leads up to."""

from pathlib import Path

from neus_jax.errors import RunError
from neus_jax.storage import checkpoint
from neus_jax.storage.directory import saved_iterations
from neus_jax.storage.log import DamagedLog, SegmentLog


def last_good_state(run: Path) -> tuple[checkpoint.Arrays | None, list[str]]:
    """The checkpoint's arrays, or None for a run that has not begun, and a notice for each one passed over."""
    saved, faults = saved_iterations(run), []
    for iteration in saved:
        try:
            arrays = checkpoint.load(run, iteration)
            log = SegmentLog(run, iteration)
            log.verify()
            if log.iterations < iteration:
                raise DamagedLog(run, log.iterations)
        except checkpoint.DamagedCheckpoint as error:
            faults.append(f"the checkpoint of iteration {iteration} is damaged ({error})")
        except DamagedLog as error:
            faults.append(f"the log is damaged in iteration {error.iteration}, before checkpoint {iteration}")
        else:
            remedy = f"; fell back to the checkpoint of iteration {iteration}, and made what followed again."
            return arrays, [fault + remedy for fault in faults]
    if saved in ([], [0]) and SegmentLog(run).iterations == 0:
        return None, []
    raise RunError(
        f"{run} cannot resume: {'; '.join(faults) or 'it has a log but no checkpoint'}. Nothing was changed. "
        "Restore the folder from a copy, or use `neus analyze` on the intact part of the log."
    )
