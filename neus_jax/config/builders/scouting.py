"""Whether a config needs a survey, along which CVs, and the problem that the survey runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.builders.molecule import molecule_of
from neus_jax.config.builders.problem import Assembly, assemble
from neus_jax.config.builders.reversible import has_true_gradient, why_irreversible
from neus_jax.config.document import fold
from neus_jax.config.load import Config, completed
from neus_jax.engine.facts import Setup
from neus_jax.errors import InputError
from neus_jax.regions.strata import listing
from neus_jax.sampling.facts import Scale
from neus_jax.sampling.sizes import most_frames
from neus_jax.storage.directory import has_started
from neus_jax.survey.exploring import planned_steps
from neus_jax.survey.torsions import Torsion, rotatable_torsions
from neus_jax.systems.molecule import Molecule

_LEAST_SHARE = 0.25
"""A run that may take less than this share of a survey's steps is a trial. It is surveyed once it is extended."""


@dataclass(frozen=True, eq=False)
class Scouting:
    config: Config
    """The config, with its molecule's `torsions` among its CVs."""
    torsions: dict[str, Any]
    """The entries of `[cvs]` for the torsions that the config does not record itself."""
    names: list[str]
    """The CVs to survey, and `amides` those that are left alone."""
    amides: list[str]
    built: Assembly
    biased: bool
    """Whether walkers can be pushed by a bias. If not, they are split."""
    unpushable: dict[str, str]
    """The CVs that the bias cannot push along, each with the reason."""

    def describe(self) -> Iterator[str]:
        how = "pushes" if self.biased else "splits walkers"
        yield f"The survey {how} along {listing(self.names)}"
        if self.amides:
            yield f"It leaves amide bonds alone ({listing(self.amides)}) unless [strata] names them"
        for reason in dict.fromkeys(self.unpushable.values()):
            names = [name for name, own in self.unpushable.items() if own == reason]
            yield f"It cannot push along {listing(names)}, {reason}"


def scouting_for(config: Config, run: Path | None, built: Assembly | None) -> Scouting | str | None:
    """The survey to make; or why one that would help is not made; or None. A complete config has been `built`."""
    if config.sampling.survey is False:
        return None
    if built and not built.problem.engine.batched:  # it may have thousands of torsions
        return (
            f"No survey looked for unstratified slow coordinates, as {built.problem.engine.title} is too slow"
        )
    molecule = molecule_of(config, run) if config.is_molecule else None
    torsions, amides = _torsions(config, molecule)
    if built:
        asked = _asked_for(config)
        unasked = [name for name in _measurable(built.setup) if name not in asked and name not in amides]
        # A small molecule's survey costs much of its run, and its analysis can name a well that it finds itself.
        wants_wells = config.method.needs_every_well and (molecule is None or len(config.strata.names) > 2)
        unasked += [name for name in torsions if name not in amides]
        if not unasked and not wants_wells:
            return None
        if _is_trial(config, built):
            return (
                f"The run is too short for a survey, so {listing(unasked)} may be slow unnoticed"
                if unasked
                else None
            )
    if not config.cvs and not torsions:
        raise InputError(
            "cvs is missing, and the molecule has no rotatable torsion to take instead; add [cvs]."
        )
    full = completed(config, {"cvs": torsions}, run)
    built = built if built and full is config else assemble(full, run if run and has_started(run) else None)
    setup, problem = built.setup, built.problem
    names, asked = _measurable(setup), _asked_for(full)
    amides = [name for name in amides if name not in asked] if set(names) - set(amides) else []
    biased = problem.engine.takes_bias and not why_irreversible(
        setup.system, {x: setup.cvs[x] for x in names}
    )
    names = [name for name in names if name not in amides]
    reasons = {name: problem.engine.why_unpushable(setup, name) for name in names if biased}
    unpushable = {name: f"since {reason.partition(';')[0]}" for name, reason in reasons.items() if reason}
    is_needed = asked & set(unpushable) or set(names) == set(unpushable)
    if unpushable and is_needed and not full.method.needs_equilibrium:
        biased, unpushable = False, {}  # splitting works along any CV
    for name in (
        name for name in names if biased and name not in unpushable and setup.cvs[name].kind == "function"
    ):
        if not has_true_gradient(setup.cvs[name].cv, setup.system):
            unpushable[name] = "for want of a true gradient"
    names = [name for name in names if name not in unpushable]
    return Scouting(full, torsions, names, amides, built, biased, unpushable)


def _asked_for(config: Config) -> set[str]:
    """The stratified CVs, or without those the ones that the basins name."""
    shapes = (shape for basin in config.basins.values() for shape in basin.shapes)
    return set(config.strata.names) or {name for shape in shapes for name in (*shape.center, *shape.range)}


def _measurable(setup: Setup) -> list[str]:
    return [name for name, each in setup.cvs.items() if not each.reads_momentum and each.kind != "committor"]


def _is_trial(config: Config, built: Assembly) -> bool:
    demand, steps = (
        config.method.demand(built.settings, Scale.of(built.problem)),
        config.dynamics.steps_per_frame,
    )
    frames = most_frames(built.stop, (built.settings.replicas or 1) * demand.walkers * demand.frames, steps)
    return frames is not None and frames * steps < _LEAST_SHARE * planned_steps(built.problem)


def _torsions(config: Config, molecule: Molecule | None) -> tuple[dict[str, Any], list[str]]:
    """Entries of `[cvs]` for the bonds that no CV turns about, and the names of the CVs of amide bonds."""
    if molecule is None:
        return {}, []
    atoms, entries, amides = Atoms(len(molecule.masses), molecule), {}, []
    axles = {
        name: sorted(chain(*atoms.points(f"cvs.{name}.dihedral", cv.dihedral)[1:3]))
        for name, cv in config.cvs.items()
        if cv.dihedral
    }
    for torsion in rotatable_torsions(molecule):
        names = [name for name, axle in axles.items() if axle == sorted(torsion.atoms[1:3])]
        if not names:
            names = [torsion.name + "_found" * (fold(torsion.name) in map(fold, config.cvs))]
            entries[names[0]] = {"dihedral": _named_atoms(atoms, torsion)}
        amides += names * torsion.is_amide
    return entries, amides


def _named_atoms(atoms: Atoms, torsion: Torsion) -> list[Any]:
    """The atoms by name, unless their names do not tell them from all others."""
    labels = [atoms.label(atom) for atom in torsion.atoms]
    try:
        return (
            labels if atoms.points("", labels) == [[atom] for atom in torsion.atoms] else list(torsion.atoms)
        )
    except InputError:
        return list(torsion.atoms)
