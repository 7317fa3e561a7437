"""Which array of a file holds the channels, and what its axes mean."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from unfolded_bp.channels.readers import StoredArray, join_parts
from unfolded_bp.errors import UsageError

ANTENNAS, USERS, SAMPLES, PARTS = "antennas", "users", "samples", "parts"
_MOST_INFERRED_ANTENNAS = 512
_PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"))


def choose_array(
    path: Path, arrays: Mapping[str, StoredArray], variable: str | Sequence[str] | None
) -> tuple[str, StoredArray]:
    """The array that `variable` names, or the only one that could hold channels."""
    found = ", ".join(f"{name} {list(each.shape)}" for name, each in arrays.items())
    if not arrays:
        raise UsageError(f"{path} holds no array of floating-point or complex numbers")
    if variable is None:
        choices = _candidates(arrays)
        if len(choices) != 1:
            raise UsageError(
                f"cannot tell which array of {path} holds the channels; found {found}. "
                "Give channel.variable=NAME, or channel.variable=[REAL_PART,IMAGINARY_PART]"
            )
        names = choices[0]
    else:
        given = variable if isinstance(variable, list | tuple) else [variable]
        names = [str(name).strip("/").replace("/", ".") for name in given]
    if missing := [name for name in names if name not in arrays]:
        raise UsageError(f"{path} has no array {missing[0]!r}; found {found}")
    if len(names) == 1:
        return names[0], arrays[names[0]]
    parts = [arrays[name] for name in names]
    if len(parts) != 2 or parts[0].shape != parts[1].shape or any(p.is_complex for p in parts):
        raise UsageError(f"channel.variable must name two real arrays of one shape; found {found}")
    joined = StoredArray(parts[0].shape, True, lambda i: join_parts(*(p.read(i) for p in parts)))
    return " + j ".join(names), joined


def _candidates(arrays: Mapping[str, StoredArray]) -> list[list[str]]:
    """Complex arrays and pairs of parts; failing those, real arrays. Matrices before vectors."""
    shaped = {name: each for name, each in arrays.items() if len(each.shape) >= 2}
    wide = {name: each for name, each in shaped.items() if sum(n > 1 for n in each.shape) >= 2}
    pool = wide or shaped
    whole = [[name] for name, each in pool.items() if each.is_complex]
    pairs = [[a, b] for a, b in itertools.permutations(pool, 2) if _are_parts(a, b)]
    return whole + pairs or [[name] for name in pool]


def _are_parts(real: str, imaginary: str) -> bool:
    real, imaginary = real.lower(), imaginary.lower()
    return any(
        real[: found.start()] + other + real[found.end() :] == imaginary
        for word, other in _PART_NAMES
        for found in re.finditer(word, real)
    )


def name_axes(what: str, array: StoredArray, axes: Sequence[str] | None) -> list[str]:
    """A name for each axis: the user's, checked, or the only sensible ones."""
    shape = array.shape
    if 0 in shape:
        raise UsageError(f"{what} is empty: its shape is {list(shape)}")
    names = _infer(what, array) if axes is None else _tidy(axes)
    if ANTENNAS not in names or USERS not in names:
        raise UsageError(f"channel.axes={_typed(names)} must name `antennas` and `users`")
    # MATLAB drops trailing axes of length 1.
    droppable = all(name not in (ANTENNAS, USERS, PARTS) for name in names[len(shape) :])
    if len(names) < len(shape) or not droppable or len(set(names)) != len(names):
        raise UsageError(
            f"channel.axes={_typed(names)} does not fit {what}, whose shape is {list(shape)}: "
            "give each axis a name of its own"
        )
    names = names[: len(shape)]
    has_parts = PARTS in names and shape[names.index(PARTS)] == 2
    if not array.is_complex and not has_parts:
        raise UsageError(
            f"{what}, of shape {list(shape)}, is real. Name an axis of length 2 `parts`, or give "
            "channel.variable=[REAL_PART,IMAGINARY_PART]"
        )
    if array.is_complex and PARTS in names:
        raise UsageError(f"{what} is complex, so it has no axis `parts`")
    return names


def _tidy(axes: Sequence[str]) -> list[str]:
    words = axes if isinstance(axes, list | tuple) else str(axes).split(",")
    names = [str(word).strip().lower() for word in words]
    return [
        f"{name}s" if f"{name}s" in (ANTENNAS, USERS, SAMPLES, PARTS) else name for name in names
    ]


def _infer(what: str, array: StoredArray) -> list[str]:
    """Sensible: no more users than antennas, and at most one further axis longer than 1."""
    shape, known = array.shape, {}
    if not array.is_complex and shape.count(2) == 1:
        known[shape.index(2)] = PARTS
    free = [axis for axis in range(len(shape)) if axis not in known]
    long = [axis for axis in free if shape[axis] > 1]
    axes = long if len(long) >= 2 else free
    readings: dict[tuple[int, ...], list[str]] = {}
    for antennas, users in itertools.permutations(axes, 2):
        if shape[users] <= shape[antennas] <= _MOST_INFERRED_ANTENNAS:
            rest = sorted(set(free) - {antennas, users}, key=lambda axis: -shape[axis])
            others = (SAMPLES if not k else f"extra{k}" for k in range(len(rest)))
            names = {
                **known,
                antennas: ANTENNAS,
                users: USERS,
                **dict(zip(rest, others, strict=True)),
            }
            # Both readings of a square matrix fit. The usual one is taken, and printed.
            is_square = shape[antennas] == shape[users] and shape.count(shape[users]) == 2
            key = tuple(sorted((antennas, users))) if is_square else (antennas, users)
            readings.setdefault(key, [names[axis] for axis in range(len(shape))])
    if len(readings) == 1 and len(long) <= 3:
        return next(iter(readings.values()))
    likely = list(readings.values())[:3] or [[ANTENNAS, USERS, SAMPLES]]
    examples = [f"channel.axes={_typed(names)}" for names in likely]
    raise UsageError(
        f"cannot tell the axes of {what}, whose shape is {list(shape)}. Name them in the order "
        f"in which you saved them, such as {' or '.join(examples)}"
    )


def _typed(names: Sequence[str]) -> str:
    return f"[{','.join(names)}]"
