"""What the axes of an array mean: the user's names, a tool's layout, or the only safe guess."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from unfolded_bp.channels.source import MOST_ANTENNAS, MOST_USERS
from unfolded_bp.channels.stored.arrays import StoredArray
from unfolded_bp.errors import UsageError
from unfolded_bp.tools.presets import spelling

ANTENNAS, USERS, SAMPLES, PARTS, PATHS, POOL = (
    "antennas",
    "users",
    "samples",
    "parts",
    "paths",
    "pool",
)
TOOLS = ("quadriga", "deepmimo", "sionna_cir", "sionna_cfr")
_SYNONYMS = dict.fromkeys(("taps", "clusters", "rays", "delays"), PATHS)
_MERGEABLE = (ANTENNAS, USERS, SAMPLES, PATHS, POOL)
_MOST_INFERRED_ANTENNAS = 512
_MOST_LONE_ANTENNAS = 128  # in a single matrix; more rows may as well be a pool of users
_LEAST_SUBCARRIERS = 24


def name_axes(what: str, array: StoredArray, axes: Sequence[str] | str | None) -> list[str]:
    """A name for each axis."""
    shape = array.shape
    if 0 in shape:
        raise UsageError(f"{what} is empty: its shape is {list(shape)}")
    if not array.is_complex and 2 not in shape:
        raise _is_real(what, shape)
    names = _infer(what, array) if axes is None else _tidy(axes)
    if len(names) == 1 and (
        tool := next((t for t in TOOLS if spelling(t) in spelling(names[0])), None)
    ):
        names = _of_tool(what, tool, array)
    if array.listed == 1 and len(names) == len(shape) - 1 and not {SAMPLES, POOL} & set(names):
        names = [SAMPLES, *names]
    if ANTENNAS not in names or not {USERS, POOL} & set(names):
        raise UsageError(
            f"channel.axes={typed(names)} must name `antennas` and `users` or `pool`, or be one of "
            f"{', '.join(TOOLS)}"
        )
    # MATLAB drops trailing axes of length 1.
    droppable = all(name not in (ANTENNAS, USERS, PARTS, POOL) for name in names[len(shape) :])
    single = [name for name in names if name not in _MERGEABLE]
    if len(names) < len(shape) or not droppable or len(set(single)) != len(single):
        raise UsageError(
            f"channel.axes={typed(names)} does not fit {what}, whose shape is {list(shape)}: "
            "give each axis a name of its own"
        )
    names = names[: len(shape)]
    if not array.is_complex and not (PARTS in names and shape[names.index(PARTS)] == 2):
        raise _is_real(what, shape)
    if array.is_complex and PARTS in names:
        raise UsageError(f"{what} is complex, so it has no axis `parts`")
    if ANTENNAS in names[: array.listed]:
        raise UsageError(
            f"the first axis of {what}, {list(shape)}, runs over its cells, not over antennas"
        )
    if any(names[axis] != PATHS for axis in array.ragged):
        raise UsageError(f"the cells of {what} differ in size, which only an axis of `paths` may")
    return names


def length_of(name: str, names: Sequence[str], shape: Sequence[int]) -> int:
    return math.prod(length for own, length in zip(names, shape, strict=True) if own == name)


def reversal_warning(what: str, array: StoredArray, names: list[str]) -> str | None:
    """For named axes that make better sense from the other end."""

    def is_ordinary(order: list[str]) -> bool:
        antennas, users = (length_of(name, order, array.shape) for name in (ANTENNAS, USERS))
        others = math.prod(array.shape) // (antennas * users * length_of(PARTS, order, array.shape))
        fits = length_of(PARTS, order, array.shape) <= 2 and users <= antennas <= MOST_ANTENNAS
        return fits and (others == 1 or others >= antennas)

    if not array.may_be_reversed or is_ordinary(names) or not is_ordinary(names[::-1]):
        return None
    return (
        f"{what} is read with {length_of(ANTENNAS, names, array.shape)} antennas. If MATLAB's "
        f"h5write wrote it, its axes are reversed: give channel.axes={typed(names[::-1])}"
    )


def typed(names: Sequence[str]) -> str:
    return f"[{','.join(names)}]"


def _is_real(what: str, shape: tuple[int, ...]) -> UsageError:
    return UsageError(
        f"{what}, of shape {list(shape)}, is real. Name an axis of length 2 `parts`, or give the "
        "names of the real and imaginary arrays as a list in channel.variable"
    )


def _tidy(axes: Sequence[str] | str) -> list[str]:
    words = axes if isinstance(axes, list | tuple) else str(axes).split(",")
    names = [str(word).strip().lower() for word in words]
    known = (*_MERGEABLE, PARTS, *_SYNONYMS)
    plural = [f"{name}s" if f"{name}s" in known else name for name in names]
    return [_SYNONYMS.get(name, name) for name in plural]


def _of_tool(what: str, tool: str, array: StoredArray) -> list[str]:
    """The end of the link with more antennas is the base station, so downlinks serve as well."""
    listed, shape = [POOL] * array.listed, array.shape[array.listed :]
    if tool.startswith("sionna") and not array.is_complex and array.shape[0] == 2:
        # Unless told out_type="numpy", Sionna RT gives a pair of real and imaginary parts.
        rest = replace(array, shape=array.shape[1:], listed=max(0, array.listed - 1))
        return [PARTS, *_of_tool(what, tool, replace(rest, kind="complex"))]
    if tool == "deepmimo":
        links = shape if listed else shape[1:]
        ends = [ANTENNAS, USERS] if len(links) > 1 and links[0] > links[1] else [USERS, ANTENNAS]
        own = [POOL] * (not listed) + [*ends, "subcarriers"]
    elif tool == "quadriga" and len(shape) >= 2:
        ends = [ANTENNAS, USERS] if shape[0] >= shape[1] else [USERS, ANTENNAS]
        if array.listed > 1:
            listed = _quadriga_cells(what, array, shape)
        own = [
            *ends,
            PATHS,
            POOL if not listed and min(shape[:2]) == 1 and len(shape) > 3 else SAMPLES,
        ]
    elif tool.startswith("sionna") and len(shape) in (6, 7):
        receivers, receive, transmitters, transmit = shape[-6:-2]
        is_uplink = receive >= transmit
        is_pool = len(shape) == 6 and (transmitters if is_uplink else receivers) > max(
            receive, transmit
        )
        station, terminals = ["stations", ANTENNAS], [POOL if is_pool else USERS, USERS]
        tail = [PATHS, "times"] if tool == "sionna_cir" else ["times", "subcarriers"]
        ends = station + terminals if is_uplink else terminals + station
        listed, own = [SAMPLES] * array.listed, [SAMPLES] * (len(shape) - 6) + ends + tail
    else:
        own = []
    if not 2 <= len(shape) <= len(own):
        raise UsageError(f"{what}, whose shape is {list(array.shape)}, lacks the layout of {tool}")
    return listed + own[: len(shape)]


def _quadriga_cells(what: str, array: StoredArray, shape: tuple[int, ...]) -> list[str]:
    """Its links are receivers x transmitters x frequencies. A drop has one station."""
    ends = ["stations", POOL] if shape[0] > shape[1] else [POOL, "stations"]
    names = [n for n, length in zip([*ends, "carriers"], array.cells, strict=False) if length > 1]
    if shape[0] == shape[1] or len(names) != array.listed or POOL not in names:
        raise UsageError(
            f"cannot tell which cells of {what}, {list(array.shape)}, share a station: name each "
            "axis, as in channel.axes=[pool,stations,users,antennas,paths]"
        )
    return names


def _infer(what: str, array: StoredArray) -> list[str]:
    """The one ordinary reading. Where there are more, ask."""
    shape = array.shape
    known = dict.fromkeys(range(array.listed), SAMPLES) | dict.fromkeys(array.ragged, PATHS)
    twos = [axis for axis, length in enumerate(shape) if length == 2 and axis not in known]
    if not array.is_complex and twos:
        known[twos[-1]] = PARTS
    free = [axis for axis in range(len(shape)) if axis not in known]
    long = [axis for axis in free if shape[axis] > 1]
    readings: dict[tuple[int, ...], list[str]] = {}
    for antennas, users in itertools.permutations(long if len(long) >= 2 else free, 2):
        if shape[users] <= shape[antennas] <= _MOST_INFERRED_ANTENNAS:
            # Both readings of a square matrix fit. The usual one is taken, and printed.
            is_square = shape[antennas] == shape[users] and shape.count(shape[users]) == 2
            key = tuple(sorted((antennas, users))) if is_square else (antennas, users)
            readings.setdefault(key, _reading(shape, {**known, antennas: ANTENNAS, users: USERS}))
    pools = _pool_readings(shape, known, long, array.listed)
    is_sure = (
        len(readings) == 1
        and len(long) <= 3 - array.listed
        and (array.is_complex or len(twos) == 1)
    )
    if (
        is_sure
        and not array.ragged
        and not _may_be_a_pool(shape, next(iter(readings.values())), array.listed)
    ):
        return next(iter(readings.values()))
    likely = sorted(readings.values(), key=lambda names: -length_of(SAMPLES, names, shape))[:3]
    examples = [f"channel.axes={typed(names)}" for names in likely]
    for names in pools[:1]:
        users = max(
            1, min(length_of(ANTENNAS, names, shape) // 2, length_of(POOL, names, shape) // 10, 16)
        )
        examples.append(f"for single users, channel.axes={typed(names)} system.users={users}")
    if not examples:
        raise UsageError(
            f"{what}, whose shape is {list(shape)}, has no axes that could be antennas and users"
        )
    raise UsageError(
        f"cannot tell the axes of {what}, whose shape is {list(shape)}. Name them in the order in "
        f"which you saved them, and any axis of paths or taps `paths`: {'; or '.join(examples)}"
    )


def _reading(shape: tuple[int, ...], named: dict[int, str]) -> list[str]:
    rest = sorted(set(range(len(shape))) - set(named), key=lambda axis: -shape[axis])
    has_samples = bool({SAMPLES, POOL} & set(named.values()))
    others = (f"extra{k}" if k else SAMPLES for k in itertools.count(has_samples))
    names = {**named, **dict(zip(rest, others, strict=False))}
    return [names[axis] for axis in range(len(shape))]


def _pool_readings(
    shape: tuple[int, ...], known: dict[int, str], long: list[int], listed: int
) -> list[list[str]]:
    """The longest axis, or the cells, as single users."""
    if listed:
        named, others = {**known, **dict.fromkeys(range(listed), POOL)}, long
    elif len(long) >= 2 and shape[longest := max(long, key=shape.__getitem__)] >= 10:
        named, others = {**known, longest: POOL}, [axis for axis in long if axis != longest]
    else:
        return []
    fitting = [axis for axis in others if shape[axis] <= min(MOST_ANTENNAS, MOST_USERS)]
    return [_reading(shape, {**named, axis: ANTENNAS}) for axis in fitting]


def _may_be_a_pool(shape: tuple[int, ...], names: list[str], listed: int) -> bool:
    """Whether the shape is also that of [user, (its antenna,) station's antenna, (subcarrier)]."""
    lengths = [n for n, name in zip(shape, names, strict=True) if name != PARTS]
    roles = [name for name in names if name != PARTS]
    antennas, users, samples = (
        length_of(name, names, shape) for name in (ANTENNAS, USERS, SAMPLES)
    )
    if users == 1:
        return samples > 1
    if len(lengths) >= 3 and lengths[1] == 1 and lengths[0] > 1:
        return True
    if samples == 1:
        return antennas > _MOST_LONE_ANTENNAS
    return (
        not listed
        and roles[0] == SAMPLES
        and roles[-1] == ANTENNAS
        and antennas >= _LEAST_SUBCARRIERS
    )
