"""Whether a stored run's process looks the same backward in time, as far as its config tells without being run."""

from pathlib import Path

from neus_jax.config.document import read_document
from neus_jax.storage.info import read_info
from neus_jax.storage.inputs import CONFIG_FILE

ENERGY_MODELS = ("muller-brown", "three-hole", "lennard-jones-7")
"""Named here because importing the models imports jax-md, which is slow and adds to JAX's settings."""


def known_reversible(run: Path) -> bool:
    """False for what may be driven, as an energy with a period can be, and where a CV may read the momenta."""
    info = read_info(run)
    if info.imported or not (run / CONFIG_FILE).is_file():
        return False
    config = read_document(run / CONFIG_FILE)
    system, cvs = config.get("system", {}), config.get("cvs", {}).values()
    has_momenta = config.get("dynamics", {}).get("integrator") != "brownian"
    if has_momenta and any({"momentum", "function", "committor"} & set(cv) for cv in cvs):
        return False
    if info.time_unit == "ps":
        return True
    has_energy = "energy" in system or system.get("model") in ENERGY_MODELS
    return has_energy and "box" not in system and not any("period" in cv for cv in cvs)
