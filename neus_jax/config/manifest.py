"""`inputs/manifest.json`: what a run was started with, and where it keeps its copies of the input files."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from neus_jax.errors import RunError
from neus_jax.storage.files import read_json, write_json

CONFIG_FILE = "config.toml"
INPUTS = "inputs"
MANIFEST_FILE = "manifest.json"
MOLECULE_FILE = "molecule.npz"


@dataclass(frozen=True)
class Manifest:
    config_name: str = ""
    """The file name of the config that the run was started from."""
    files: dict[str, str] = field(default_factory=dict)
    """From a file's name as the config wrote it, to the copy's path in the run."""
    fixed: dict[str, Any] = field(default_factory=dict)
    """The values, by dotted key, that may not change once the run has started."""
    warnings: list[str] = field(default_factory=list)


def read_manifest(run: Path | None) -> Manifest:
    """An empty one if there is no run yet."""
    if run is None or not (path := run / INPUTS / MANIFEST_FILE).is_file():
        return Manifest()
    try:
        return Manifest(**read_json(path))
    except TypeError as error:
        raise RunError(f"{path} is damaged ({error}); restore it from a copy.") from error


def write_manifest(run: Path, manifest: Manifest) -> None:
    (run / INPUTS).mkdir(exist_ok=True)
    write_json(run / INPUTS / MANIFEST_FILE, asdict(manifest))
