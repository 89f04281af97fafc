"""The errors that users see. Each message names the thing, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class NeusError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(NeusError, ValueError):
    """A config, file or argument cannot be used. The command exits with status 2."""


class RunError(NeusError, RuntimeError):
    """A run or an analysis failed; what was saved before is intact. The command exits with status 1."""


class StoppedEarly(NeusError):
    """A signal or the wall-time limit ended a run, which is saved and resumes. The command exits with 75."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a name that is not known: the closest known name, or else all of them."""
    folded, word = {name.casefold(): name for name in known}, word.strip().casefold()
    close = get_close_matches(word, folded, n=1) or [name for name in folded if name.startswith(word)]
    return f"did you mean {folded[close[0]]}?" if close else f"use one of {', '.join(folded.values())}."
