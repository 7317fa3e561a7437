"""A run's folder belongs to one experiment."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from unfolded_bp.errors import UsageError
from unfolded_bp.files import read_record, write_atomically, write_record

FILE_NAME = "experiment.json"
FORMAT_VERSION = 1
_NOT_RESULTS = (".", "multirun.yaml")  # hidden files, and what Hydra writes before a job starts


def claim(out: Path, experiment: Mapping[str, Any], config: Mapping[str, Any]) -> None:
    """Make `out` this experiment's folder, or confirm that it already is.

    Args:
        experiment: everything that decides the results.
        config: the resolved configuration, which is written for the reader.
    """
    record = out / FILE_NAME
    if out.exists() and not out.is_dir():
        raise UsageError(f"out={out} is a file, not a folder")
    if record.exists():
        stored = read_record(record, FORMAT_VERSION, "experiment")["experiment"]
        if difference := _first_difference(stored, json.loads(json.dumps(experiment))):
            raise UsageError(f"{out} holds a different experiment ({difference}): give another out")
    elif out.exists() and any(not each.name.startswith(_NOT_RESULTS) for each in out.iterdir()):
        raise UsageError(f"{out} holds files that are not this experiment's: give another out")
    else:
        out.mkdir(parents=True, exist_ok=True)
        write_record(record, FORMAT_VERSION, {"experiment": experiment})
    text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    write_atomically(out / "config.yaml", text)


def _first_difference(stored: Any, given: Any, path: str = "") -> str | None:
    if isinstance(stored, dict) and isinstance(given, dict):
        pairs = [(key, stored.get(key), given.get(key)) for key in {**stored, **given}]
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        pairs = list(zip(range(len(stored)), stored, given, strict=True))
    elif stored == given:
        return None
    else:
        return f"{path[1:]} was {stored!s:.60}, now {given!s:.60}"
    found = (_first_difference(old, new, f"{path}.{key}") for key, old, new in pairs)
    return next(filter(None, found), None)
