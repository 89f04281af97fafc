"""A run without its analysis, which is measured apart."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import neus_jax


class _Sampled(Exception):
    pass


def sample_only(
    config: dict[str, Any], out: Path, watch: Callable[[neus_jax.Progress], None] = lambda _: None
) -> neus_jax.Progress:
    def leave_when_finished(progress: neus_jax.Progress) -> None:
        if progress.state == "finished":
            raise _Sampled(progress)
        watch(progress)

    try:
        neus_jax.run(config, out, progress=leave_when_finished)
    except _Sampled as sampled:
        return sampled.args[0]
    raise RuntimeError("the run never reported that it had finished")
