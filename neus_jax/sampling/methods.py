"""The sampling methods that a config can name."""

from neus_jax.sampling.equilibrium.facts import Equilibrium
from neus_jax.sampling.facts import MethodFacts
from neus_jax.sampling.guided.facts import Guided
from neus_jax.sampling.paper.facts import Paper

METHODS: dict[str, MethodFacts] = {facts.name: facts for facts in (Guided(), Paper(), Equilibrium())}
DEFAULT = METHODS[Guided.name]
"""A new run takes this method, unless a key of its config asks for another."""
EXPLORING = METHODS[Equilibrium.name]
"""A config that leaves its CVs, strata or basins to the survey takes this method, unless it names one."""
OLDEST = METHODS[Paper.name]
"""A stored run that names no method has this one, which was once the only one."""
THOROUGH = METHODS[Paper.name]
"""This method reads every key of `[strata]` and `[sampling]`."""
