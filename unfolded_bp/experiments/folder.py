"""A run's folder belongs to one experiment, and to one process at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.identity import as_json, first_difference
from unfolded_bp.experiments.migration import (
    STALE,
    from_format_1,
    from_format_2,
    from_format_3,
    from_format_4,
)
from unfolded_bp.experiments.stale import set_aside
from unfolded_bp.tools import formats
from unfolded_bp.tools.files import naming_the_events, write_atomically

FILE_NAME = "experiment.json"
_NOT_RESULTS = (".", "multirun.yaml")  # hidden files, and what Hydra writes before a job starts
Record = dict[str, Any]


def stored_experiment(out: Path | None, command: str) -> Record | None:
    """What `out` holds, in today's form, if it is a run of this command."""
    if out is None or not (out / FILE_NAME).is_file():
        return None
    record = formats.read_record(out / FILE_NAME, formats.EXPERIMENT, "experiment")
    stored: Record = record["experiment"]
    if stored.get("command") != command:
        raise _refusal(out, f"command was {stored.get('command')}, now {command}")
    stored = from_format_1(stored) if record["format_version"] == 1 else stored
    stored = from_format_2(stored) if record["format_version"] <= 2 else stored
    stored = from_format_3(stored) if record["format_version"] <= 3 else stored
    return from_format_4(stored) if record["format_version"] <= 4 else stored


@contextmanager
def claimed(
    out: Path,
    experiment: Record,
    config: Mapping[str, Any] | None = None,
    grow: Callable[[Record, Record], None] | None = None,
) -> Iterator[None]:
    """Hold `out` as this experiment's folder.

    Args:
        experiment: everything that decides the results.
        config: a command's resolved configuration, which is written for the reader.
        grow: given the stored record and the new one, fills in what each may lack of the other.
    """
    if out.exists() and not out.is_dir():
        raise UsageError(f"out={out} is a file, not a folder")
    is_run = (out / FILE_NAME).exists()
    if (
        not is_run
        and out.exists()
        and any(not f.name.startswith(_NOT_RESULTS) for f in out.iterdir())
    ):
        raise UsageError(f"{out} holds files that are not this experiment's: give another out")
    out.mkdir(parents=True, exist_ok=True)
    with _locked(out), naming_the_events(out):
        given = as_json(experiment)
        if (stored := stored_experiment(out, given["command"])) is not None:
            stale_names = stored.pop(STALE, None)
            if grow is not None:
                grow(stored, given)
            if difference := first_difference(stored, given):
                raise _refusal(out, difference)
            if stale_names is not None:
                set_aside(out, stored, stale_names)
        formats.write_record(out / FILE_NAME, formats.EXPERIMENT, {"experiment": given})
        text = yaml.safe_dump(as_json(config or given), sort_keys=False, allow_unicode=True)
        write_atomically(out / "config.yaml", text)
        yield


def _refusal(out: Path, difference: str) -> UsageError:
    return UsageError(f"{out} holds a different experiment ({difference}): give another out")


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """The system drops this lock when the process ends, however it ends."""
    # A soft lock would outlive a kill, and shut the run out of its own folder.
    lock = FileLock(out / ".lock", fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        message = f"another command is running in {out}: wait for it, or give another out"
        raise UsageError(message) from None
    except OSError:  # some network file systems have no locks
        pass
    try:
        yield
    finally:
        lock.release()
