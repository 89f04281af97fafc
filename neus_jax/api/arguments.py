"""Checks on the arguments that several functions of the API share."""

from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from neus_jax.errors import InputError
from neus_jax.storage.directory import disk_errors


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
