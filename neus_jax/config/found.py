"""`found.toml`: a run's config with all that its survey found, laid out for a person to read and edit."""

import json
import math
import re
import textwrap
from pathlib import Path
from typing import Any

from neus_jax.config.document import fold, read_document
from neus_jax.storage.files import replacing
from neus_jax.storage.inputs import CONFIG_FILE
from neus_jax.storage.survey import Survey

FOUND_FILE = "found.toml"
_ORDER = ("system", "dynamics", "cvs", "walls", "strata", "basins", "sampling", "stop", "analysis")


def write_found(run: Path, survey: Survey | None) -> None:
    """Write it from the run's own copy of its config, if the survey added anything to that."""
    if survey is None or not any(survey.additions.values()):
        (run / FOUND_FILE).unlink(missing_ok=True)
        return
    document = read_document(run / CONFIG_FILE)
    remarks = [
        "This config runs as it is: `neus run found.toml --out NEW`. Its files are named from this folder."
    ]
    lines = [f"# {line}" for remark in remarks + survey.notes for line in textwrap.wrap(remark, 110)]
    lines += _entries({key: value for key, value in document.items() if not isinstance(value, dict)})
    tables = (key for key, value in document.items() if isinstance(value, dict))
    for key in sorted(tables, key=lambda key: _ORDER.index(fold(key))):
        parts = {f"{key}.{_key(name)}": each for name, each in document[key].items()}
        for title, table in parts.items() if fold(key) == "basins" else [(key, document[key])]:
            lines += ["", f"[{title}]", *_entries(table)]
    with replacing(run / FOUND_FILE) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _entries(table: dict[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items()]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    """A value on one line, unless it is a list of tables. tomli-w would give each number of a list its own."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + "".join(f"    {_value(each)},\n" for each in value) + "]"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return (
            str(int(value))
            if math.isfinite(value) and value.is_integer() and abs(value) < 1e15
            else repr(value)
        )
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | int) else value.isoformat()
