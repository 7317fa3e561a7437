"""The package's one error and one warning, and the checks that raise the error."""

import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

Built = TypeVar("Built")


class UsageError(ValueError):
    """A mistake that the user can mend. The message names the cause.

    >>> try:
    ...     ubp.Constellation(3)
    ... except ubp.UsageError as error:
    ...     print(error)
    unknown bits_per_symbol 3; valid: 2, 4, 6, 8
    """


class NotFiniteError(UsageError):
    """An input holds NaN or Inf."""


class DetectorWarning(UserWarning):
    """A result may not be what it seems, as when a detector runs where it does badly.

    >>> import warnings
    >>> warnings.simplefilter("ignore", ubp.DetectorWarning)
    """


class Terminated(SystemExit):
    """SIGTERM came before the work was done. Uncaught, it ends the process with status 143."""

    def __init__(self) -> None:
        super().__init__(143)

    @classmethod
    def raise_it(cls, *_: Any) -> None:
        raise cls


def search_overflow() -> UsageError:
    return NotFiniteError(
        "y is so large beside h and n0 that a search overflows: check their units"
    )


def plain_warning(
    usual: Callable[..., str], message: Any, category: type, *place: Any, **more: Any
) -> str:
    """For `warnings.formatwarning`: a command's user needs no file and line."""
    return (
        f"warning: {message}\n"
        if category is DetectorWarning
        else usual(message, category, *place, **more)
    )


def warn(message: str) -> None:
    warnings.warn(message, DetectorWarning, stacklevel=2)


def check_choice(what: str, value: Any, valid: Collection[Any]) -> Any:
    """Return `value`, or refuse it and list the valid ones."""
    if not any(value == choice for choice in valid):
        raise UsageError(f"unknown {what} {value!r}; valid: {', '.join(map(str, valid))}")
    return value


def check_integer(what: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Users write large counts as floats, such as 1e6."""
    if not _is_number(value) or value != int(value) or value < least:
        raise UsageError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_number(what: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`, both included."""
    if not _is_number(value) or not low <= value <= high:
        limits = "" if (low, high) == (-math.inf, math.inf) else f" from {low:g} to {high:g}"
        raise UsageError(f"{what} must be a finite number{limits}, not {value!r}")
    return float(value)


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and math.isfinite(value)
    except (TypeError, ValueError):
        return False


def construct(kind: Callable[..., Built], options: Mapping[str, Any], *leading: Any) -> Built:
    """Call `kind`, refusing options that it does not have, or lacks, by name."""
    if not isinstance(options, Mapping):
        raise UsageError(f"the options of {kind.__name__} must be a mapping, not {options!r}")
    signature = inspect.signature(kind)
    try:
        signature.bind(*leading, **options)
    except TypeError as error:
        valid = ", ".join(list(signature.parameters)[len(leading) :])
        raise UsageError(f"{kind.__name__}: {error}; valid: {valid}") from None
    return kind(*leading, **options)
