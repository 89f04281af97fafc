"""A run's own copy of its config and input files, which makes the folder self-contained."""

import filecmp
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import tomli_w

from neus_jax.config.builders.molecule import molecule_of
from neus_jax.config.code import Code
from neus_jax.config.document import fold
from neus_jax.config.fixed import FILE, fixed_values
from neus_jax.config.load import Config, Sourced, load_config
from neus_jax.config.schema.table import show
from neus_jax.errors import InputError
from neus_jax.storage.directory import has_started
from neus_jax.storage.files import replacing
from neus_jax.storage.inputs import (
    CONFIG_FILE,
    INPUTS,
    MANIFEST_FILE,
    MOLECULE_FILE,
    Manifest,
    digest,
    keep_molecule,
    read_manifest,
    with_companions,
    write_manifest,
)


def require_unchanged(config: Config, run: Path) -> None:
    """Refuse to go on with a run under other physics, regions or sampling."""
    if not has_started(run):
        return
    before, now = read_manifest(run).fixed, fixed_values(config)
    if not before:
        raise InputError(f"{run} was imported, or has lost its {INPUTS} folder; give --out a new folder.")
    changes = [
        _change(key, before.get(key), now.get(key)) for key in before | now if before.get(key) != now.get(key)
    ]
    if changes:
        raise InputError(
            f"{run} was started with a different config: {'; '.join(changes)}. Only [stop] and [analysis] may "
            f"change. Restore these keys, resume with {run / CONFIG_FILE}, or give --out a new folder."
        )


def _change(key: str, before: Any, now: Any) -> str:
    if FILE in str(before) or FILE in str(now):
        return f"{key} names another file or function, or its content changed"
    was, is_now = ("not set" if value is None else show(value) for value in (before, now))
    return f"{key} was {was} and is now {is_now}"


def store(config: Config, run: Path) -> None:
    """Copy a config into a run whose lock is held. On a resume this updates `[stop]` and `[analysis]`."""
    require_unchanged(config, run)
    manifest = read_manifest(run)
    if not has_started(run):
        molecule = molecule_of(config, run) if config.is_molecule else None
        manifest = Manifest(config.origin.name)
        write_manifest(run, manifest)  # disowns the kept molecule of a failed start before it is replaced
        keep_molecule(run, molecule)
    files = store_document(config, run)
    updated = replace(manifest, files=manifest.files | files, fixed=fixed_values(config))
    write_manifest(run, replace(updated, warnings=list(config.warnings)))


def store_document(config: Sourced, run: Path) -> dict[str, str]:
    """Write `config.toml` and copy the files that it names. Returns where each went."""
    finder = config.origin.finder
    files = {name: _copy(path, run) for name, path in finder.found.items()}

    def rewritten(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: rewritten(item, name) for name, item in value.items()}
        if isinstance(value, list):
            return [rewritten(item, key) for item in value]
        if callable(value):
            return str(Code.from_callable(value))
        if not isinstance(value, str):
            return value
        if fold(key) == "include_dir":
            return str(finder.path(value).absolute())
        file, _, function = value.rpartition(":")
        return f"{files[file]}:{function}" if file in files else files.get(value, value)

    with replacing(run / CONFIG_FILE) as scratch:
        scratch.write_text(tomli_w.dumps(rewritten(config.origin.document)), encoding="utf-8")
    return files


def _copy(path: Path, run: Path) -> str:
    """Copy a file and its companions to the first folder of `inputs` where none would replace another."""
    group = {member.relative_to(path.parent): member for member in with_companions(path)}
    takes_our_name = any(str(name) in (MANIFEST_FILE, MOLECULE_FILE) for name in group)
    for number in count(1 + takes_our_name):
        folder = run / INPUTS / (str(number) if number > 1 else "")
        present = [name for name in group if (folder / name).exists()]
        if len(present) == len(group) and digest(folder / path.name) == digest(path):
            break
        if all(filecmp.cmp(folder / name, group[name], shallow=False) for name in present):
            for name in set(group) - set(present):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with replacing(folder / name) as scratch:
                    shutil.copyfile(group[name], scratch)
            break
    return (folder / path.name).relative_to(run).as_posix()


def load_stored(run: Path) -> Config:
    """The config that a run holds. None of its code is executed."""
    if not read_manifest(run).fixed:
        raise InputError(
            f"{run} holds no system to simulate: it was imported, or has lost its {INPUTS} folder."
        )
    return load_config(run / CONFIG_FILE, run=run)


def stored_warnings(run: Path) -> list[str]:
    return read_manifest(run).warnings
