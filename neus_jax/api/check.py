"""`check`: validate a config and say what it would run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.builders.problem import Assembly, assemble, readable
from neus_jax.config.builders.scouting import Scouting, scouting_for
from neus_jax.config.load import Config, Source, load_config
from neus_jax.engine.devices import prepare_devices
from neus_jax.regions.axis import IN_A
from neus_jax.regions.strata import listing
from neus_jax.sampling.facts import Scale
from neus_jax.sampling.sizes import Sizes, most_frames
from neus_jax.systems.molecule import Molecule


@dataclass(frozen=True)
class Check:
    """What a config would run. `str` gives the text that `neus check` prints."""

    strata: int
    starts: dict[str, dict[str, float]]
    """The CVs of each start, by the key that it came from."""
    sizes: Sizes
    warnings: tuple[str, ...]
    text: str
    energies: list[float | None] = field(default_factory=list)
    """The potential energy of each of `starts` as it was given, without walls; None if there is only a force."""

    def __str__(self) -> str:
        return self.text

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        """What IPython and Jupyter display."""
        printer.text("\n".join([self.text, *(f"Warning: {warning}" for warning in self.warnings)]))


def check(config: Source, *, overrides: Mapping[str, Any] | None = None) -> Check:
    """Raise the `InputError` that `run` would. This runs the config's `file.py:name` code, and times OpenMM."""
    loaded = load_config(config, overrides)
    loaded.log_ignored()
    prepare_devices()
    built = None if loaded.missing else assemble(loaded)
    scouting = scouting_for(loaded, None, built)
    survey = list(scouting.describe()) if isinstance(scouting, Scouting) else [scouting] if scouting else []
    if built is None:
        assert isinstance(scouting, Scouting)
        survey.append(f"It fills in {', '.join(f'[{table}]' for table in loaded.missing)}")
        loaded, built = scouting.config, scouting.built
    values = zip(built.setup.system.starts, built.problem.start_values.tolist(), strict=True)
    starts = {key: dict(zip(loaded.cvs, row, strict=True)) for key, row in values}
    sections = {
        "System": _system(loaded, built),
        "CVs": _cvs(loaded, built),
        **({"Survey": survey} if survey else {}),
        **({} if loaded.missing else {"Strata": loaded.method.describe(built.problem, built.settings)}),
        **({"Walls": _walls(loaded, built)} if built.setup.walls else {}),
        "Starts": _starts(built, starts),
        **({"Potential energy": _energies(loaded, built)} if None not in built.energies else {}),
        "Needs": _needs(loaded, built),
    }
    text = "\n".join("\n  ".join([title, *lines]) for title, lines in sections.items())
    return Check(
        built.problem.strata.count,
        starts,
        built.sizes,
        (*loaded.warnings, *loaded.ignored),
        text,
        built.energies,
    )


def _system(config: Config, built: Assembly) -> Iterator[str]:
    system, dynamics, shape = config.system, config.dynamics, built.setup.system.shape
    if (molecule := built.setup.system.molecule) is not None:
        rigid = f"{len(molecule.constrained):,} constrained bonds"
        yield f"{len(molecule.masses):,} atoms in {_surroundings(molecule)}, with {rigid}"
        if system.energy:
            yield f"energy from {system.energy}{', added to the force field' * bool(molecule.terms)}"
        yield from built.problem.engine.describe(built.setup)
    else:
        yield f"{system.model or system.energy or system.force or system.step}, positions of shape {list(shape)}"
    unit = " ps" if config.is_molecule else ""
    heat = f"{dynamics.temperature:g} K" if config.is_molecule else f"kT = {dynamics.kT or 0:g}"
    heat += f" and {dynamics.pressure:g} bar" if dynamics.pressure else ""
    friction = f"friction {dynamics.friction or 0:g}{' / ps' * config.is_molecule}"
    kind = (
        "Markov chain" if system.is_chain else f"{dynamics.integrator.title()} dynamics at {heat}, {friction}"
    )
    yield f"{kind}; a frame is {dynamics.steps_per_frame} × {dynamics.timestep:g}{unit}"


def _surroundings(molecule: Molecule) -> str:
    if molecule.is_all_terms:
        return "implicit solvent" if "born" in molecule.terms else "vacuum"
    from neus_jax.systems.contexts import surroundings  # loads OpenMM

    return surroundings(molecule.system, molecule.box, has_mesh=molecule.bath is None)


def _cvs(config: Config, built: Assembly) -> Iterator[str]:
    atoms = Atoms.of(built.setup.system)
    for name, each in built.setup.cvs.items():
        table, cv, groups = config.cvs[name], each.cv, each.atoms
        named = [listing([_atom(atoms, i) for i in group]) for group in groups]
        if table.kind in ("distance", "angle", "dihedral"):
            points = zip(named, groups, strict=True)
            named = [", ".join(f"[the centre of {x}]" if group[1:] else x for x, group in points)]
        parts = ["atoms " + " with ".join(named)] if groups else []
        if table.native_contacts and each.pairs is not None:
            parts.insert(0, f"{len(each.pairs)} pairs")
        if table.kind in ("position", "momentum", "function", "committor"):
            what = getattr(table, table.kind)
            parts.insert(0, what.name if table.committor else str(what))
        unit = f" in {cv.axis.unit}" if cv.axis.unit else ""
        period = f", period {cv.axis.period:g}" if cv.axis.period else ""
        yield f"{name}: {table.kind} {', '.join(parts)}{unit}{period}"


def _atom(atoms: Atoms, index: int) -> str:
    return f"{index} ({atoms.label(index)})" if atoms.molecule else str(index)


def _starts(built: Assembly, starts: dict[str, dict[str, float]]) -> Iterator[str]:
    places = {label: f"in basin {name}" for label, name in enumerate(built.problem.basins.names, IN_A)}
    for (key, named), values in zip(starts.items(), built.problem.start_values, strict=True):
        outside = f"outside {'both' if len(places) == 2 else 'the'} basins, so run until it enters one"
        place = f": {places.get(int(built.problem.basins.label(values)), outside)}" * bool(places)
        yield f"{key}: {', '.join(f'{cv} = {x:.4g}' for cv, x in named.items())}{place}"


def _energies(config: Config, built: Assembly) -> Iterator[str]:
    for key, energy in zip(built.setup.system.starts, built.energies, strict=True):
        yield f"{key}: {energy:.4f} kJ/mol" if config.is_molecule else f"{key}: {energy:.7g}"
    if (molecule := built.setup.system.molecule) is not None and len(molecule.constrained):
        yield "constrained bonds have no energy"


def _walls(config: Config, built: Assembly) -> Iterator[str]:
    for name, wall in built.setup.walls.items():
        unit = f" {wall.axis.unit}" if wall.axis.unit else ""
        sides = zip(("lower", "upper"), wall.limits, strict=True)
        limits = ", ".join(f"{side} {x:g}{unit}" for side, x in sides if np.isfinite(x))
        per = " kJ/mol" + (f"/{wall.axis.unit}²" if unit else "") if config.is_molecule else ""
        depth = np.sqrt(config.kT / wall.stiffness)
        yield f"{name}: {limits}; stiffness {wall.stiffness:.4g}{per}, so kT / 2 at {depth:.2g}{unit} beyond"


def _needs(config: Config, built: Assembly) -> Iterator[str]:
    sizes, problem, steps = built.sizes, built.problem, built.problem.dynamics.steps_per_frame
    yield f"memory: {readable(sizes.memory)} for walkers and flux lists, besides JAX's own"
    log = "a log that grows until the run stops" if sizes.log is None else f"{readable(sizes.log)} of log"
    stored = f"{readable(sizes.checkpoints)} of checkpoints, {readable(sizes.positions)} of positions"
    yield f"disk: at most {stored} and {log}"
    demand = config.method.demand(built.settings, Scale.of(problem))
    frames = most_frames(
        built.stop, (built.settings.replicas or 1) * demand.most_walkers * demand.most_frames, steps
    )
    yield from problem.engine.describe_speed(problem, frames and frames * steps)
