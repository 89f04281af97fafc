"""Running OpenMM's parsers on a user's files: they want clean text, and fail with any kind of exception."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from neus_jax.errors import InputError, NeusError
from neus_jax.systems.files.text import read_text


def read_content(path: Path) -> str:
    """A file's text, which must not be empty, without blank lines at its end."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # from a web page
    if not text.strip():
        raise InputError(f"{path} is empty; save it again, or name another file.")
    lines = text.split("\n")
    while not lines[-1].strip():
        lines.pop()
    return "\n".join(lines) + "\n"


@contextmanager
def clean_copy(path: Path, text: str | None = None) -> Iterator[str]:
    """The name of an ASCII copy of a file. Other characters become one `?` each, which keeps the columns."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name.lower()
        copy.write_text(read_content(path) if text is None else text, encoding="ascii", errors="replace")
        yield str(copy)


@contextmanager
def explained(problem: str, remedy: str) -> Iterator[None]:
    """Report a parser's failure as bad input."""
    try:
        yield
    except NeusError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:400].rstrip(".") or type(error).__name__
        raise InputError(f"{problem} ({cause}); {remedy}.") from error
