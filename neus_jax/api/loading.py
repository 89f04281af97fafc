"""Importing the modules that load JAX, which takes seconds in which a signal may come."""

from importlib import import_module
from types import ModuleType

from neus_jax.api.interrupts import Interrupts


def import_patiently(name: str) -> ModuleType:
    """A signal becomes `StoppedEarly` once the import is over: raised inside one, it can be lost."""
    interrupts = Interrupts()
    with interrupts.listening(), interrupts.deferred():
        module = import_module(name)
    if interrupts.cause is not None:
        raise interrupts.error()
    return module
