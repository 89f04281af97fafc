"""The tables that say what is simulated and for how long. A key left out takes the sampler's default."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from neus_jax.config.document import lookup
from neus_jax.config.schema import values as v
from neus_jax.config.schema.table import Fault, Table
from neus_jax.engine.engines import ENGINES
from neus_jax.sampling.methods import METHODS
from neus_jax.storage.inputs import Finder

LATTICE = "driven-lattice"
MODEL_NAMES = ("muller-brown", "three-hole", "maier-stein", "lennard-jones-7", LATTICE)
_MODEL_KEYS = ("model", "force", "step", "mass", "fractional", "frozen", "start")
_MOLECULE_KEYS = ("structure", "forcefield", "topology")
_WITHOUT_FORCE_FIELD = ["structure", "energy", "neighbors", "constraints", "hydrogen_mass", "engine"]


def openmm_data() -> Path:
    """The folder of OpenMM's own force fields, without loading OpenMM."""
    openmm = find_spec("openmm")
    assert openmm is not None and openmm.origin is not None
    return Path(openmm.origin).parent / "app" / "data"


def _force_field(value: Any, info: ValidationInfo) -> Path | str:
    if not isinstance(value, str):
        raise ValueError("is not a file name; write one in quotes")
    v.refuse_bare_ligand(value, info)
    if own := v.context(info).finder.find(value):
        return own
    data = openmm_data()
    shipped = Finder(data).find(value)  # spelt as OpenMM does; it also looks in the folders of plug-ins
    return shipped.relative_to(data).as_posix() if shipped else value.strip()


def _folder(value: Any, info: ValidationInfo) -> Path:
    return v.context(info).finder.path(str(value)).absolute()


class SystemTable(Table):
    structure: v.MoleculeFile | None = None
    forcefield: Annotated[list[Annotated[Path | str, PlainValidator(_force_field)]], v.ONE_OR_MORE] = []
    topology: v.MoleculeFile | None = None
    parameters: Annotated[list[v.MoleculeFile], v.ONE_OR_MORE] = []
    include_dir: Annotated[Path, PlainValidator(_folder)] | None = None
    constraints: Annotated[str, v.choice("none", "h-bonds", "all-bonds", false="none")] | None = None
    implicit_solvent: Annotated[str, v.choice("none", "obc1", "obc2", "hct", "gbn", "gbn2", false="none")] = (
        "none"
    )
    surface_term: bool = True
    salt: v.Concentration = 0.0
    hydrogen_mass: v.Mass | None = None
    nonbonded: Annotated[str, v.choice("none", "cutoff", "pme", false="none", nocutoff="none")] | None = None
    cutoff: v.Length | None = None
    switch: v.Switch | None = None
    add_hydrogens: bool = False
    minimize: bool = False
    engine: Annotated[str, v.one_of(ENGINES)] | None = None
    platform: str | None = None
    model: (
        Annotated[str, v.choice(*MODEL_NAMES, muellerbrown="muller-brown", lj7="lennard-jones-7")] | None
    ) = None
    energy: v.Function | None = None
    force: v.Function | None = None
    step: v.Function | None = None
    mass: v.PositiveArray = 1.0
    box: v.Box = None
    neighbors: v.Function | None = None
    fractional: bool = False
    frozen: Annotated[list[v.Index], v.ONE_OR_MORE] = []
    start: v.Start = None

    @staticmethod
    def names_a_molecule(table: Any) -> bool:
        """Whether an unparsed `[system]` is a molecule, whose quantities are parsed with units."""
        return any(lookup(table, key) is not None for key in _MOLECULE_KEYS)

    @property
    def is_serialised(self) -> bool:
        """Whether the topology is a serialised OpenMM System."""
        return self.topology is not None and self.topology.suffix.lower() == ".xml"

    @property
    def is_chain(self) -> bool:
        return self.step is not None or self.model == LATTICE

    @model_validator(mode="after")
    def _one_kind(self, info: ValidationInfo) -> Self:
        if not v.context(info).has_units:
            kind = self.one_of("structure", "model", "energy", "force", "step")
            if self.engine and (obstacle := ENGINES[self.engine].obstacle(None)):
                raise Fault("engine", f"{obstacle}; remove the key")
            own = [] if self.model else ["box", "neighbors", "fractional"]
            extra = [] if self.is_chain else ["mass", "frozen", *own]
            self.allow_only([kind, *extra, "engine", "start"], self.model or f"a system given by its {kind}")
            if self.fractional and self.box is None:
                raise Fault("fractional", "needs the box that positions are fractions of; add system.box")
            return self
        self.allow_only([key for key in type(self).model_fields if key not in _MODEL_KEYS], "a molecule")
        if self.structure is None:
            raise Fault("structure", "is missing; name a .pdb, .cif, .gro, .crd, .inpcrd or .rst7 file")
        self._check_energy()
        if self.implicit_solvent == "none":
            for key in ("salt", "surface_term"):
                if getattr(self, key) and key in self.model_fields_set:
                    raise Fault(key, "belongs to implicit solvent; set system.implicit_solvent, or remove it")
            if not self.surface_term and any("implicit" in str(name) for name in self.forcefield):
                raise Fault(
                    "surface_term", "cannot change a force field's solvent; use system.implicit_solvent"
                )
        elif self.nonbonded == "pme":
            raise Fault(
                "nonbonded", "PME needs a box, and implicit solvent has none; remove one or the other"
            )
        if self.box is not None and (self.nonbonded == "none" or self.implicit_solvent != "none"):
            other = 'nonbonded = "none"' if self.nonbonded == "none" else "implicit_solvent"
            raise Fault("box", f"is not used with system.{other}; remove one or the other")
        if self.add_hydrogens and not self.forcefield:
            raise Fault(
                "add_hydrogens", "needs system.forcefield, since a topology already says which atoms exist"
            )
        if self.platform is not None and self.engine and "system.platform" not in ENGINES[self.engine].keys:
            raise Fault("platform", f'is not for engine = "{self.engine}"; remove one or the other')
        return self

    def _check_energy(self) -> None:
        """A molecule takes its energy from a force field, from a function, or from both."""
        if self.energy is None or self.forcefield or self.topology:
            self.one_of("forcefield", "topology")
        if self.energy is None:
            if self.neighbors:
                raise Fault("neighbors", "is the neighbour list of system.energy; add that, or remove it")
            return
        if self.engine and not ENGINES[self.engine].reads_terms:
            title = ENGINES[self.engine].title
            raise Fault("engine", f"{title} cannot evaluate system.energy, a JAX function; remove the key")
        if self.minimize:
            raise Fault("minimize", "is done by OpenMM, which cannot see system.energy; minimise it yourself")
        if self.box is not None:
            raise Fault("box", "a molecule with system.energy cannot be periodic; remove it, or use a model")
        if not (self.forcefield or self.topology):
            self.allow_only(_WITHOUT_FORCE_FIELD, "a molecule with no force field")


class DynamicsTable(Table):
    integrator: Annotated[str, v.choice("langevin", "brownian")] = "langevin"
    temperature: v.Temperature | None = None
    kT: v.Positive | None = None
    pressure: v.Pressure | None = None
    barostat: Annotated[str, v.choice("isotropic", "membrane", semiisotropic="membrane")] = "isotropic"
    timestep: v.Time = 1.0
    friction: v.Rate | None = None
    frame: v.Time | None = None
    kernel: bool | None = None

    @property
    def steps_per_frame(self) -> int:
        return 1 if self.frame is None else round(self.frame / self.timestep)

    @property
    def frame_time(self) -> float:
        return self.frame or self.timestep

    def require_whole_steps(self, unit: str) -> None:
        steps = self.frame_time / self.timestep
        if steps >= 2**31:
            raise Fault(
                "dynamics.frame", f"{self.frame_time:g}{unit} is {steps:.3g} steps; use fewer than 2e9"
            )
        if steps < 0.5 or abs(steps - round(steps)) > 1e-9 * steps:
            nearest = max(1, round(steps)) * self.timestep
            raise Fault(
                "dynamics.frame",
                f"{self.frame_time:g}{unit} is not a whole number of steps of dynamics.timestep = "
                f"{self.timestep:g}{unit}; use a multiple, such as {nearest:g}{unit}",
            )


class SamplingTable(Table):
    method: Annotated[str, v.one_of(METHODS)] | None = None
    walkers: v.Count | None = None
    replicas: v.Count | None = None
    max_frames: v.Count | None = None
    ring: v.Count | None = None
    allotment: Annotated[str, v.choice("even", "sensitivity")] | None = None
    burn_in: v.Index | None = None
    seeding: Annotated[str, v.choice("direct", "steps")] | None = None
    steps_frames: v.Count | None = None
    survey: bool | None = None
    keep_positions: v.Bytes | None = None
    checkpoint_seconds: v.Seconds | None = Field(None, alias="checkpoint")


class StopTable(Table):
    steps: v.Count | None = None
    iterations: v.Count | None = None
    crossings: v.Count | None = None
    z_change: v.Positive | None = None
    relative_error: v.Positive | None = None
    wall_seconds: v.Seconds | None = Field(None, alias="wall_time")
    require: Annotated[str, v.choice("any", "all")] | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if not self.model_fields_set - {"require"}:
            raise Fault(
                "", "has no limit; give steps, iterations, crossings, z_change, relative_error or wall_time"
            )
        return self
