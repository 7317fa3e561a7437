"""Each stored format's version, what earlier versions fixed for good, and versioned JSON.

`docs/formats.md` describes the files, and `experiments/migration.py` converts runs.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded_bp.errors import UsageError
from unfolded_bp.tools.files import write_atomically

EXPERIMENT = 5  # its receivers are the corrected ones
COUNTS = 5  # in results.csv, a rate without errors is 0
CHECKPOINT = 3  # validations hold the cross-entropy, and are of the corrected detectors
WEIGHTS = 3  # it adds receivers, and a modulation for each user. Other weights are written as 2
RECORDING = 3  # it adds the slots in which a user was silent
COMPLEXITY = 1

# Weights of version 1 and the presets name these without `ubp.`, so no user's class may take them.
RESERVED_FAMILIES = ("Ep", "Gamp", "MfGabp", "MmseBp", "OampNet2", "SpectralBp")

ANYTHING = object()
# Keys of `experiment.json` that older runs lack, with the value under which those ran.
ADDED = {
    "snr_axis": "es_n0",
    "*channel.whole_degrees": False,
    "*channel.empty": "keep",
    "*code.outer_iterations": 1,
    "*code.decoder": "sionna",
    "*link.transmissions": 1,
    "*link.phase_noise_deg": 0,
    "training.loss": "cross_entropy",
    "training.layer_by_layer": False,
    "training.accumulated": ANYTHING,
    "start": ANYTHING,
    "batch": ANYTHING,
    "*own_code": ANYTHING,
    "*own_output": ANYTHING,
    "*own_state": ANYTHING,
    "*precision": ANYTHING,
    "device": ANYTHING,
    "training.optimizer_settings": ANYTHING,
}


def write_record(path: Path, version: int, content: Mapping[str, Any]) -> None:
    """Write JSON that states its format's version."""
    write_atomically(path, json.dumps({"format_version": version, **content}, indent=1) + "\n")


def read_record(path: Path, newest: int, *keys: str) -> dict[str, Any]:
    """Read what `write_record` wrote, in a format up to `newest`, with at least these keys."""
    try:
        record = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist") from None
    except ValueError as error:
        raise UsageError(f"{path} is empty, truncated or not JSON: {error}") from None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise UsageError(f"{path} was not written by unfolded-bp: it has no format_version")
    check_version(path, record["format_version"], newest)
    return with_keys(path, record, *keys)


def with_keys(path: Path, record: dict[str, Any], *keys: str) -> dict[str, Any]:
    if missing := [key for key in keys if key not in record]:
        raise UsageError(f"{path} is damaged: it lacks {', '.join(missing)}")
    return record


def check_version(path: Path, version: int, newest: int) -> None:
    """Refuse a file from a later release."""
    if version > newest:
        raise UsageError(
            f"{path} has the newer format {version}, and this release reads up to {newest}: "
            "upgrade unfolded-bp"
        )
