"""The errors that users see. Each message names the thing, the cause and the remedy."""


class NeusError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(NeusError, ValueError):
    """A config, file or argument cannot be used. The command exits with status 2."""


class RunError(NeusError, RuntimeError):
    """A run or an analysis failed; what was saved before is intact. The command exits with status 1."""


class StoppedEarly(NeusError):
    """A signal or the wall-time limit ended a run, which is saved and resumes. The command exits with 75."""
