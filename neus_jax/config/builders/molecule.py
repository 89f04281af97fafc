"""From `[system]` to a molecule, which is read as seldom as can be: a large force field takes ten seconds."""

import hashlib
from importlib.metadata import version
from pathlib import Path

from neus_jax import systems
from neus_jax.config.load import Config
from neus_jax.config.schema.simulation import openmm_data
from neus_jax.engine.engines import ENGINES
from neus_jax.storage.cache import cached
from neus_jax.storage.directory import has_started
from neus_jax.storage.inputs import digest, kept_molecule, read_manifest
from neus_jax.systems.molecule import Molecule

_last_read: dict[str, Molecule] = {}
"""The molecule that was read last, by the keys and files that it was read from."""


def molecule_of(config: Config, run: Path | None) -> Molecule:
    """The config's molecule. It is read through OpenMM once, and from then on taken from the run."""
    read = ("system.", "dynamics.temperature") if config.system.salt else ("system.",)
    now, before = (
        {key: value for key, value in fixed.items() if key.startswith(read)}
        for fixed in (config.fixed, read_manifest(run).fixed)
    )
    states = [digest(path) for path in _start_files(config)]
    # Until a run has begun, its starts and the files that its files name may still be corrected.
    is_settled = run and (has_started(run) or not (states or config.included))
    if run and is_settled and now == before and (kept := kept_molecule(run)):
        return kept
    key = f"{now} {config.system.include_dir} {config.included} {states}"
    if key not in _last_read:
        names = config.system.forcefield
        shipped = bool(names) and all(
            isinstance(name, str) and (openmm_data() / name).is_file() for name in names
        )
        _last_read.clear()
        _last_read[key] = _from_cache(config, key) if shipped else _read(config)
    return _last_read[key]


def _start_files(config: Config) -> list[Path]:
    """The starts that may be States, and so may hold the global parameters of a serialised System."""
    if not config.system.is_serialised:
        return []
    starts = [basin.start for basin in config.basins.values()]
    items = [item for start in starts for item in (start if isinstance(start, list) else [start])]
    return [item for item in items if isinstance(item, Path)]


def _read(config: Config) -> Molecule:
    from neus_jax.systems.files.reader import read_molecule  # loads OpenMM

    keys = config.system.given()
    if keys.get("implicit_solvent") == "none":
        del keys["implicit_solvent"]
    for key in ("platform", "energy", "neighbors"):
        keys.pop(key, None)
    keys["as_terms"] = (engine := keys.pop("engine", None)) is None or ENGINES[engine].reads_terms
    return read_molecule(**keys, temperature=config.dynamics.temperature or 0, starts=_start_files(config))


def _from_cache(config: Config, key: str) -> Molecule:
    """Read a molecule through the disk cache. Its force field must be one of OpenMM's, which its version identifies."""
    from neus_jax.systems.files.order import require_bonded

    structure, fresh = config.system.structure, []
    assert structure is not None
    total = hashlib.sha256(f"{version('openmm')} {key} {structure.suffix}".encode())
    for file in (structure, *sorted(Path(systems.__file__).parent.rglob("*.py"))):
        total.update(file.read_bytes())

    def read() -> bytes:
        fresh.append(_read(config))
        return fresh[0].to_bytes()

    molecule = Molecule.from_bytes(cached(f"neus_{total.hexdigest()[:32]}.molecule", read))
    if not fresh:
        require_bonded(structure, molecule.positions, molecule)  # for the warning that reading would give
    return molecule
