"""Options that several commands share, and the text forms of their values."""

from collections.abc import Sequence
from typing import Annotated, Any

from cyclopts import Parameter

from neus_jax.config.document import parse_value
from neus_jax.errors import InputError

Settings = Annotated[
    tuple[str, ...],
    Parameter(
        name="--set", help="KEY=VALUE overrides a key of the config, as in stop.steps=2e8. May be repeated."
    ),
]


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} {text}: write KEY=VALUE, with no space around the equals sign.")
        pairs[key.strip()] = value
    return pairs


def overrides(texts: Sequence[str], option: str = "--set") -> dict[str, Any]:
    return {key: parse_value(value) for key, value in assignments(option, texts).items()}


def items(text: str) -> list[str]:
    """The parts of a list, split at the commas that are outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote or character in "'\"":
            quote = "" if character == quote else quote or character
        else:
            depth += (character in "[{") - (character in "]}")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def values(text: str) -> list[Any]:
    return [parse_value(part) for part in items(text)]
