"""`survey.json`: what the survey found, and what it added to the run's config."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from neus_jax.errors import RunError
from neus_jax.regions.wells import Well
from neus_jax.storage.files import read_json, write_json

SURVEY_FILE = "survey.json"
STRUCTURES = "found"
"""The folder of a run that has a structure for each state that the survey found."""


@dataclass(frozen=True)
class Survey:
    steps: int = 0
    slow: dict[str, list[Well]] = field(default_factory=dict)
    """The wells of each CV that has several."""
    additions: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Entries for the config's tables. A start that is a file is named from the run's folder."""
    added_strata: list[str] = field(default_factory=list)
    """The CVs that were added to a `[strata]` table which the config already had."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def write_survey(run: Path, survey: Survey | None) -> None:
    if survey is None:
        (run / SURVEY_FILE).unlink(missing_ok=True)
    else:
        slow = {name: [well._asdict() for well in wells] for name, wells in survey.slow.items()}
        write_json(run / SURVEY_FILE, asdict(survey) | {"slow": slow})


def read_survey(run: Path) -> Survey | None:
    if not (path := run / SURVEY_FILE).is_file():
        return None
    stored = read_json(path)
    try:
        slow = {name: [Well(**well) for well in wells] for name, wells in stored["slow"].items()}
        return Survey(**stored | {"slow": slow})
    except (KeyError, TypeError, AttributeError) as error:
        raise RunError(f"{path} is damaged ({error!r}); restore it from a copy.") from error
