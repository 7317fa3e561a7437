"""Checking the keys that describe a slot, and refusing by name those of what is not built."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.tools.files import as_list

# As base stations and other tools spell their keys.
_NOT_BUILT = {
    "transform precoding": r"transform_?precod|pi2_?bpsk",
    "control information": r"(^|_)(uci|csi|ack)|control_information",
    "hopping": r"hopping",
    "PT-RS": r"pt_?rs|phase_tracking",
    "the downlink": r"downlink|pdsch",
}
_OFF = ("none", "disabled", "neither")


def in_scope(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys without those that switch off what is not built."""
    kept = dict(keys)
    for what, pattern in _NOT_BUILT.items():
        for key in [key for key in kept if re.search(pattern, str(key), re.IGNORECASE)]:
            if (value := kept.pop(key)) and str(value).lower() not in _OFF:
                raise UsageError(f"{key} asks for {what}, which unfolded-bp does not receive")
    return kept


def known(keys: Mapping[str, Any], valid: Collection[str], what: str = "key") -> dict[str, Any]:
    """`in_scope`, with all other keys refused unless they are valid."""
    return {check_choice(what, key, valid): value for key, value in in_scope(keys).items()}


def within(name: str, value: Any, least: int, most: int) -> int:
    if (number := check_integer(name, value, least)) > most:
        raise UsageError(f"{name} must be from {least} to {most}, not {number}")
    return number


def by_user(name: str, given: Any, users: int, check: Callable[..., Any], *limits: Any) -> Any:
    """A tuple with a checked value for each user, from one value or a list."""
    if len(values := [None] if given is None else as_list(given)) not in (1, users):
        raise UsageError(f"{name} has {len(values)} values for {users} users")
    return tuple(check(name, each, *limits) for each in values) * (users // len(values))


def checked_run(name: str, given: Any, room: int) -> tuple[int, int]:
    """`[first, count]` within `room`. None is all of it."""
    run = [0, room] if given is None else [check_integer(name, each, 0) for each in as_list(given)]
    if len(run) != 2 or not run[1] or sum(run) > room:
        raise UsageError(f"{name} takes [first, count], from 0 and within {room}: not {given!r}")
    return run[0], run[1]
