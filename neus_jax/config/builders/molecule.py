"""A config's molecule: read through OpenMM once, and from then on taken from the run."""

from pathlib import Path

from neus_jax.config.fixed import fixed_values
from neus_jax.config.load import Config
from neus_jax.storage.inputs import kept_molecule, read_manifest
from neus_jax.systems.molecule import Molecule

_latest: dict[str, Molecule] = {}
"""The last molecule read, by its `[system]`: a large force field takes ten seconds."""


def molecule_of(config: Config, run: Path | None = None) -> Molecule:
    identity = _identity(fixed_values(config))
    if run and identity == _identity(read_manifest(run).fixed) and (kept := kept_molecule(run)):
        return kept
    key = f"{identity} {config.system.include_dir}"
    if key not in _latest:
        _latest.clear()
        _latest[key] = _read(config)
    return _latest[key]


def _identity(fixed: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in fixed.items() if key.startswith("system.")}


def _read(config: Config) -> Molecule:
    from neus_jax.systems.files.reader import read_molecule  # loads OpenMM

    system = config.system
    assert system.structure is not None
    return read_molecule(
        system.structure,
        forcefield=system.forcefield,
        topology=system.topology,
        parameters=system.parameters,
        include_dir=system.include_dir,
        constraints=system.constraints,
        implicit_solvent=None if system.implicit_solvent == "none" else system.implicit_solvent,
        hydrogen_mass=system.hydrogen_mass,
    )
