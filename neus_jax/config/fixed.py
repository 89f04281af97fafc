"""The part of a config that a run may not change, as plain values by dotted key."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neus_jax.config.code import Code
from neus_jax.config.load import Config
from neus_jax.config.schema.table import Table
from neus_jax.sampling.settings import SamplingSettings
from neus_jax.storage.inputs import digest

_FREE = ("stop", "analysis", "sampling.checkpoint_seconds", "system.include_dir")
FILE = "file "
"""Starts the value that stands for a file's content."""


def fixed_values(config: Config) -> dict[str, Any]:
    """Defaults are left out, so that stating one, or a release that adds a key, changes nothing."""
    values = dict(_leaves("", config))
    for key, default in vars(SamplingSettings()).items():
        if values.get(f"sampling.{key}") == default:
            values.pop(f"sampling.{key}", None)
    # These orders are those of the log's columns and of the strata's numbers.
    return values | {"cvs": list(config.cvs), "strata": list(config.strata.names)}


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if key in _FREE:
        return
    if isinstance(value, Table):
        fields = type(value).model_fields
        for name, item in value:
            if not _same(item, fields[name].default):
                part = "" if fields[name].alias == "" else name  # a grid's keys lie directly in [strata]
                yield from _leaves(f"{key}.{part}".strip("."), item)
    elif isinstance(value, dict) or (
        isinstance(value, list) and value and isinstance(value[0], Table | dict)
    ):
        for place, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(f"{key}.{place}", item)
    else:
        yield key, _plain(value)


def _same(value: Any, default: Any) -> bool:
    return not isinstance(value, Table) and value == default


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return FILE + digest(value)
    if isinstance(value, Code):
        return f"{FILE}{digest(value.path)}:{value.name}" if value.path else str(value)
    return str(value) if isinstance(value, float) and math.isinf(value) else value
