"""Which array of a file holds the channels."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_bp.channels.stored.arrays import PART_NAMES, Found, Index, StoredArray, join_parts
from unfolded_bp.errors import UsageError

_NOT_CHANNELS = re.compile(r"pilot|preamble|noise|symbol|precod|codebook|steering", re.IGNORECASE)
_CHANNELS = re.compile(r"(^|[._])h|chan|coeff|csi", re.IGNORECASE)
_MOST_LISTED = 5


class Sought(NamedTuple):
    """What an array should hold, the key that names it, and which names speak against it."""

    what: str
    key: str
    is_unlikely: Callable[[str], bool]


def _is_something_else(name: str) -> bool:
    own = name.rpartition(".")[2]
    return bool(_NOT_CHANNELS.search(own)) and not _CHANNELS.search(own)


_OF_CHANNELS = Sought("the channels", "channel.variable", _is_something_else)


def choose_array(
    path: Path, arrays: Found, variable: str | Sequence[str] | None, sought: Sought = _OF_CHANNELS
) -> tuple[str, StoredArray]:
    """The array that `variable` names, or the only one that could hold what is sought."""
    if not arrays:
        raise UsageError(f"{path} holds no array of numbers")
    found, choices = listing(arrays), _candidates(arrays, sought)
    if variable is None:
        likely = [names for names in choices if not sought.is_unlikely(names[0])]
        if len(likely) != 1:
            raise UsageError(
                f"cannot tell which array of {path} holds {sought.what}; found {found}. "
                f"Name it{_example(likely or choices, arrays, sought.key)}"
            )
        names = likely[0]
    else:
        given = variable if isinstance(variable, list | tuple) else [variable]
        names = [str(name).strip("/").replace("/", ".") for name in given]
    if missing := [name for name in names if name not in arrays]:
        raise UsageError(f"{path} has no array {missing[0]!r}; found {found}")
    if len(names) == 1:
        return names[0], arrays[names[0]]
    parts = [arrays[name] for name in names]
    if len(parts) != 2 or parts[0].shape != parts[1].shape or any(p.is_complex for p in parts):
        raise UsageError(f"{sought.key} must name two real arrays of one shape; found {found}")
    return " + j ".join(names), replace(parts[0], kind="complex", read=partial(_read_parts, parts))


def listing(arrays: Found, most: int = _MOST_LISTED) -> str:
    """The largest arrays, with their shapes."""
    names = sorted(arrays, key=lambda name: -math.prod(arrays[name].shape))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"{name:.60} {list(arrays[name].shape)}" for name in names[:most]) + more


def _read_parts(parts: list[StoredArray], index: Index) -> np.ndarray:
    return join_parts(*(part.read(index) for part in parts))


def _example(choices: list[list[str]], arrays: Found, key: str) -> str:
    if not choices:
        return f" with {key}"
    names = max(choices, key=lambda names: math.prod(arrays[names[0]].shape))
    typed = [
        name if re.fullmatch(r"[A-Za-z_][\w.]*", name, re.ASCII) else f"'{name}'" for name in names
    ]
    value = typed[0] if len(typed) == 1 else f"[{','.join(typed)}]"
    return f', as in "{key}={value}"' if "'" in value else f", as in {key}={value}"


def _candidates(arrays: Found, sought: Sought) -> list[list[str]]:
    """Complex arrays and pairs of parts; failing those, real arrays. Matrices before vectors."""
    shaped = {name: each for name, each in arrays.items() if len(each.shape) >= 2}
    wide = {name: each for name, each in shaped.items() if sum(n > 1 for n in each.shape) >= 2}
    pool = wide or shaped
    by_spelling = {name.lower(): name for name in pool}
    pairs = [
        [name, by_spelling[other]]
        for name in pool
        for other in dict.fromkeys(_imaginary_names(name.lower()))
        if other in by_spelling
    ]
    complete = [[name] for name, each in pool.items() if each.is_complex] + pairs
    real = [[name] for name, each in pool.items() if each.kind == "real"]
    # Real channels beside complex pilots are still the channels.
    if all(sought.is_unlikely(names[0]) for names in complete):
        return complete + (real or [[name] for name, each in pool.items() if not each.is_complex])
    return complete


def _imaginary_names(real: str) -> list[str]:
    return [
        real[: found.start()] + other + real[found.end() :]
        for word, other in PART_NAMES
        for found in re.finditer(word, real)
    ]
