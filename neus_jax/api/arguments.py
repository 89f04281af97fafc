"""Checks on the arguments that several functions of the API share."""

from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neus_jax.analysis.network.pair import Pair
from neus_jax.errors import InputError
from neus_jax.storage.directory import disk_errors

if TYPE_CHECKING:
    from neus_jax.committor.neural import NeuralCommittor


def require_count(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if not isinstance(value, Real) or value % 1 != 0 or not least <= float(value) <= most:
        raise InputError(f"{name}: {value!r} cannot be used; give a whole number from {least} to {most:,}.")
    return int(float(value))


def output_folder(run: Path, out: str | PathLike[str] | None) -> Path:
    """Create the folder for results. Call it before the work starts, so that a bad path fails at once."""
    folder = run if out is None else Path(out)
    if folder.is_file():
        raise InputError(f"{folder} is a file; give --out a folder.")
    with disk_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def require_pair(network: "NeuralCommittor", pair: Pair) -> None:
    """Refuse a neural committor that was trained for other states."""
    if (own := Pair.of(network.between)) != pair:
        raise InputError(
            f"the neural committor is that {own.from_to(0)}, and not {pair.from_to(0)}; train one for that pair with "
            "`neus fit --pair`."
        )
