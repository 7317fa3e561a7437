"""The package's one error and one warning, and the checks that raise the error."""

import math
from collections.abc import Collection
from typing import Any


class UsageError(ValueError):
    """A mistake that the user can mend. The message names the cause."""


class DetectorWarning(UserWarning):
    """A detector is run where it is not expected to do well."""


def one_of(what: str, value: Any, valid: Collection[Any]) -> Any:
    """Return `value`, or refuse it and list the valid ones."""
    if not any(value == choice for choice in valid):
        raise UsageError(f"unknown {what} {value!r}; valid: {', '.join(map(str, valid))}")
    return value


def whole(what: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Users write large counts as floats, such as 1e6."""
    if not _is_number(value) or value != int(value) or value < least:
        raise UsageError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(what: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`, both included."""
    if not _is_number(value) or not low <= value <= high:
        limits = "" if (low, high) == (-math.inf, math.inf) else f" from {low:g} to {high:g}"
        raise UsageError(f"{what} must be a finite number{limits}, not {value!r}")
    return float(value)


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and math.isfinite(value)
    except TypeError:
        return False
