"""OpenMM's forces as tables of terms. A force with no table here leaves the whole system to OpenMM."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, permutations
from typing import Any

import numpy as np
import openmm
from numpy.polynomial.chebyshev import poly2cheb
from openmm import unit

from neus_jax.errors import InputError
from neus_jax.systems.contexts import energies_and_forces, with_only
from neus_jax.systems.files.source import PAIR_ENERGY
from neus_jax.systems.forcefield.born import OFFSET, Solvent
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.forcefield.restraints import restraint_kind
from neus_jax.systems.molecule import COULOMB, Molecule, Terms

Row = tuple[str, Iterable[int], Iterable[float]]
"""One term: its kind, atoms and values."""

_NUMBER = r"([-+]?[0-9.]+(?:e[-+]?[0-9]+)?)"
_OBC2, _GBN = (1.0, 0.8, 4.85), (1.09511284, 1.907992938, 2.50798245)
_BORN_RADII = {
    "1/(1/or-I)": (0.0, 0.0, 0.0),
    "1/(1/or-tanh(0.8*psi+2.909125*psi^3)/radius)": (0.8, 0.0, 2.909125),
    "1/(1/or-tanh(psi-0.8*psi^2+4.85*psi^3)/radius)": _OBC2,
    "1/(1/or-tanh(1.09511284*psi-1.907992938*psi^2+2.50798245*psi^3)/radius)": _GBN,
    "1/(1/or-tanh(alpha*psi-beta*psi^2+gamma*psi^3)/radius)": (),  # each atom has its own
}
_JITTER = 0.005
"""nm: about the thermal motion of an atom against its neighbours."""


class BeyondJax(Exception):
    """JAX cannot evaluate the system. The message is a clause that says why."""


def checked_terms(system: openmm.System, molecule: Molecule, more: Iterable[Row] = ()) -> dict[str, Terms]:
    """A System's terms and some `more`, with each force's energy checked against OpenMM's.

    That catches a custom force that only looks like one that we know. The structure is also tried with its atoms
    displaced, since at a minimum many formulas agree.
    """
    terms = read_terms(system.getForces(), more)
    displaced = molecule.positions + np.random.default_rng(0).normal(0, _JITTER, molecule.positions.shape)
    for force in system.getForces():
        alone, own = with_only(openmm.XmlSerializer.clone(force), molecule.masses), read_terms([force])
        trials = molecule.positions, displaced
        for positions, (theirs, _) in zip(trials, energies_and_forces(alone, trials), strict=True):
            if not np.isfinite(theirs):
                raise InputError(
                    "system.structure has no finite energy, since atoms coincide; minimise it first."
                )
            try:
                ours = energy(own, positions)
            except ValueError:  # a restraint's formula
                raise unknown_formula(force) from None
            if not np.isclose(ours, theirs, rtol=1e-5, atol=1e-3):
                detail = f" of an unknown form (its energy is {theirs:.6g} kJ/mol, not {ours:.6g})"
                raise unsupported(force, detail)
    return terms


def read_terms(forces: Iterable[openmm.Force], more: Iterable[Row] = ()) -> dict[str, Terms]:
    rows = defaultdict(list)
    for kind, atoms, values in chain(*map(_rows, forces), more):
        rows[kind].append((list(atoms), list(values)))
    if len({len(values) for _, values in rows.get("cmaps", ())}) > 1:
        raise BeyondJax("its CMAPTorsionForce has maps of different sizes")
    return {
        kind: Terms(np.array([row[0] for row in table], np.int32), np.array([row[1] for row in table], float))
        for kind, table in rows.items()
    }


def unsupported(force: openmm.Force, detail: str = "") -> BeyondJax:
    kind = type(force).__name__
    name = kind if force.getName() == kind else f"{kind} {force.getName()!r}"
    return BeyondJax(f"the system has a {name}{detail}")


def _rows(force: openmm.Force) -> Iterator[Row]:
    if type(force).__name__ not in _READERS:
        raise unsupported(force)
    if hasattr(force, "getNonbondedMethod") and force.getNonbondedMethod() != force.NoCutoff:
        raise unsupported(force, " with a cutoff")
    is_harmonic = isinstance(force, openmm.HarmonicBondForce | openmm.HarmonicAngleForce)
    if force.usesPeriodicBoundaryConditions() and not is_harmonic:
        raise unsupported(force, " that is periodic")
    return _READERS[type(force).__name__](force)


def _bare(value: Any) -> Any:
    return value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value


def each_of(force: openmm.Force, item: str) -> list[list[Any]]:
    """The parameters of each bond, angle, particle and so on, without units."""
    count, get = getattr(force, f"getNum{item}s")(), getattr(force, f"get{item}Parameters")
    return [[_bare(value) for value in get(index)] for index in range(count)]


def _periodic_torsions(force: openmm.PeriodicTorsionForce) -> Iterator[Row]:
    for *atoms, multiple, phase, height in each_of(force, "Torsion"):
        yield "torsions", atoms, (0, height, 0)
        yield "torsions", atoms, (multiple, height * math.cos(phase), height * math.sin(phase))


def _ryckaert_bellemans(force: openmm.RBTorsionForce) -> Iterator[Row]:
    """A polynomial in −cos φ, whose Chebyshev coefficients are those of cos nφ."""
    for row in each_of(force, "Torsion"):
        for multiple, height in enumerate(poly2cheb(row[4:] * (-1.0) ** np.arange(6))):
            yield "torsions", row[:4], (multiple, height, 0)


def _cmaps(force: openmm.CMAPTorsionForce) -> Iterator[Row]:
    for index, *atoms in each_of(force, "Torsion"):
        yield "cmaps", atoms, _bare(force.getMapParameters(index)[1])


def _lennard_jones(sigma: float, epsilon: float) -> tuple[float, float]:
    return 4 * epsilon * sigma**6, 4 * epsilon * sigma**12


def _pairs_without(count: int, excluded: Iterable[list[int]]) -> list[tuple[int, int]]:
    skipped = {(min(pair), max(pair)) for pair in excluded}
    return [(i, j) for i in range(count) for j in range(i + 1, count) if (i, j) not in skipped]


def _nonbonded(force: openmm.NonbondedForce) -> Iterator[Row]:
    particles, exceptions = each_of(force, "Particle"), each_of(force, "Exception")
    for i, j in _pairs_without(len(particles), (row[:2] for row in exceptions)):
        (q1, sigma1, epsilon1), (q2, sigma2, epsilon2) = particles[i], particles[j]
        mixed = _lennard_jones((sigma1 + sigma2) / 2, math.sqrt(epsilon1 * epsilon2))
        yield "pairs", (i, j), (COULOMB * q1 * q2, *mixed)
    yield from exception_terms(force)


def exception_terms(force: openmm.NonbondedForce) -> Iterator[Row]:
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        raise unsupported(force, " with parameter offsets")
    for i, j, charges, sigma, epsilon in each_of(force, "Exception"):
        yield "pairs", (i, j), (COULOMB * charges, *_lennard_jones(sigma, epsilon))


def _formula(force: openmm.Force) -> str:
    """A custom force's energy expression, up to its first `;`. The reader checks the rest by comparing energies."""
    return re.sub(r"\s", "", force.getEnergyFunction()).split(";")[0]


def unknown_formula(force: openmm.Force) -> BeyondJax:
    return unsupported(force, f" with the energy {force.getEnergyFunction()!r}")


def _named(force: openmm.Force, item: str, values: Iterable[Any]) -> dict[str, Any]:
    name = getattr(force, f"getPer{item}ParameterName")
    return {name(index): value for index, value in enumerate(values)}


def _custom_bonds(force: openmm.CustomBondForce) -> Iterator[Row]:
    """1-4 pairs, as OpenMM's readers and ours write them, and restraints."""
    formula = _formula(force)
    scaled = re.fullmatch(_NUMBER + re.escape("*epsilon*((sigma/r)^12-(sigma/r)^6)"), formula)
    for *atoms, values in each_of(force, "Bond"):
        named = _named(force, "Bond", values)
        if scaled and {"sigma", "epsilon"} <= named.keys():
            epsilon = named["epsilon"] * float(scaled[1]) / 4
            yield "pairs", atoms, (0, *_lennard_jones(named["sigma"], epsilon))
        elif formula in ("-C/r^6+A/r^12", PAIR_ENERGY) and {"A", "C"} <= named.keys():
            yield "pairs", atoms, (named.get("Q", 0), named["C"], named["A"])
        else:
            yield _restraint(force, "Bond", atoms, values)


def _custom_torsions(force: openmm.CustomTorsionForce) -> Iterator[Row]:
    """Harmonic impropers, as OpenMM's readers and force fields write them."""
    offset = r"(min\(dtheta,2\*(pi|3\.14159\d*)-dtheta\)|\(thetap?-theta0\))"
    harmonic = re.fullmatch(rf"(0\.5\*)?k\*{offset}\^2", _formula(force))
    for *atoms, values in each_of(force, "Torsion"):
        named = _named(force, "Torsion", values)
        if not harmonic or not {"k", "theta0"} <= named.keys():
            raise unknown_formula(force)
        # Without a wrap the formula jumps at ±180°, and equals ours only about a rest angle far from there.
        if harmonic[2] == "(theta-theta0)" and abs(named["theta0"]) > np.pi / 2:
            raise unknown_formula(force)
        yield "impropers", atoms, (named["theta0"], named["k"] * (1 if harmonic[1] else 2))


def _custom_nonbonded(force: openmm.CustomNonbondedForce) -> Iterator[Row]:
    """Lennard-Jones from a table of type pairs, or with geometric mixing."""
    if force.getNumInteractionGroups():
        raise unsupported(force, " with interaction groups")
    attraction, repulsion = pair_coefficients(force)
    excluded = (force.getExclusionParticles(index) for index in range(force.getNumExclusions()))
    for pair in _pairs_without(force.getNumParticles(), excluded):
        yield "pairs", pair, (0, attraction[pair], repulsion[pair])


def pair_coefficients(force: openmm.CustomNonbondedForce, atoms: Any = ...) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of c₆ and c₁₂ between these atoms."""
    formula, columns = (
        _formula(force),
        _named(force, "Particle", np.array(each_of(force, "Particle"))[atoms].T),
    )
    try:
        if formula == "A1*A2/r^12-C1*C2/r^6":
            return np.outer(columns["C"], columns["C"]), np.outer(columns["A"], columns["A"])
        power = {"acoef(type1,type2)/r^12-bcoef(type1,type2)/r^6": 1, "(a/r6)^2-b/r6": 2}[formula]
        types = np.rint(columns["type"]).astype(int)
        attraction, repulsion = (_tables(force)[name][np.ix_(types, types)] for name in ("bcoef", "acoef"))
    except KeyError:
        raise unknown_formula(force) from None
    return attraction, repulsion**power


def _tables(force: openmm.Force) -> dict[str, np.ndarray]:
    tables = {}
    for index in range(force.getNumTabulatedFunctions()):
        if isinstance(function := force.getTabulatedFunction(index), openmm.Discrete2DFunction):
            columns_count, rows_count, flat = function.getFunctionParameters()
            tables[force.getTabulatedFunctionName(index)] = np.reshape(flat, (rows_count, columns_count)).T
    return tables


def _obc(force: openmm.GBSAOBCForce) -> Iterator[Row]:
    shared = force.getSoluteDielectric(), force.getSolventDielectric(), 0, _bare(force.getSurfaceAreaEnergy())
    for atom, (charge, radius, scale) in enumerate(each_of(force, "Particle")):
        yield "born", [atom], Solvent(charge, radius - OFFSET, scale * (radius - OFFSET), *_OBC2, *shared)


def _custom_born(force: openmm.CustomGBForce) -> Iterator[Row]:
    """HCT, OBC and GBn as `openmm.app` writes them."""
    computed = {name: text for name, text, _ in each_of(force, "ComputedValue")}
    radii = computed.get("B", "").split(";")[0]
    texts = ";".join([*computed.values(), *(text for text, _ in each_of(force, "EnergyTerm"))])
    constants = {name: float(value) for name, value in re.findall(rf"(\w+)={_NUMBER}", texts)}
    surface = re.search(_NUMBER + re.escape("*(radius+0.14)^2*(radius/B)^6"), texts)
    tension, offset = float(surface[1]) / (4 * np.pi) if surface else 0, constants.get("offset", OFFSET)
    particles = _named(force, "Particle", np.array(each_of(force, "Particle")).T)
    try:
        shared = *(constants[name] for name in ("soluteDielectric", "solventDielectric", "kappa")), tension
        rescaling = _BORN_RADII[radii] or [particles[name] for name in ("alpha", "beta", "gamma")]
        own = np.broadcast_arrays(*list(particles.values())[:3], *rescaling)
        for atom, row in enumerate(np.transpose(own)):
            yield "born", [atom], (*row, *shared, offset)
        if "neckScale" in constants:
            tables, kinds = _tables(force), np.rint(particles["radindex"]).astype(int)
            reach = np.add.outer(own[1], own[1]) + 2 * offset + constants["neckCut"]
            for pair in permutations(range(len(kinds)), 2):
                peak, height = (tables[name][kinds[pair[0]], kinds[pair[1]]] for name in ("getd0", "getm0"))
                yield "necks", pair, (peak, constants["neckScale"] * height, reach[pair])
    except (KeyError, TypeError):
        raise unsupported(force, " other than HCT, OBC and GBn") from None


def _restraint(force: openmm.Force, item: str, atoms: list[int], values: Iterable[float]) -> Row:
    """A term with the force's own formula."""
    count = force.getNumGlobalParameters()
    named = {force.getGlobalParameterName(i): force.getGlobalParameterDefaultValue(i) for i in range(count)}
    named |= _named(force, item, values)
    return restraint_kind(force.getEnergyFunction(), named), atoms, named.values()


def _external(force: openmm.CustomExternalForce) -> Iterator[Row]:
    return (_restraint(force, "Particle", [atom], values) for atom, values in each_of(force, "Particle"))


_READERS: dict[str, Callable[[Any], Iterator[Row]]] = {
    "HarmonicBondForce": lambda force: (("bonds", row[:2], row[2:]) for row in each_of(force, "Bond")),
    "HarmonicAngleForce": lambda force: (("angles", row[:3], row[3:]) for row in each_of(force, "Angle")),
    "PeriodicTorsionForce": _periodic_torsions,
    "RBTorsionForce": _ryckaert_bellemans,
    "CMAPTorsionForce": _cmaps,
    "NonbondedForce": _nonbonded,
    "CustomBondForce": _custom_bonds,
    "CustomTorsionForce": _custom_torsions,
    "CustomNonbondedForce": _custom_nonbonded,
    "GBSAOBCForce": _obc,
    "CustomGBForce": _custom_born,
    "CustomExternalForce": _external,
}
