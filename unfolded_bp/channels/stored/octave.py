"""Octave's text format, which its `save` writes by default under any file name."""

import math
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_bp.channels.stored.arrays import Found, inside
from unfolded_bp.errors import UsageError
from unfolded_bp.tools.files import read_text

_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")


def refuse_octaves_binary_formats(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(8)
    for mark, option in ((b"Octave-1", "-binary"), (b"\x1f\x8b", "-zip")):
        if start.startswith(mark):
            raise unread_octave_format(path, option)


def unread_octave_format(path: Path | str, option: str) -> UsageError:
    return UsageError(f"{path} is as Octave's save {option} writes it: save it with -v7 alone")


def is_octave(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(400).replace(b"\0", b"")
    return b"# Created by Octave" in start or b"# name:" in start[:16]


def arrays_in_octave(path: Path) -> Found:
    return inside(partial(_load, path, path.stat().st_mtime_ns), "")


@lru_cache(maxsize=1)
def _load(path: Path, modified: int) -> dict[str, Any]:
    blocks = re.split(r"^# name: *", read_text(path), flags=re.MULTILINE)[:0:-1]  # the last first
    variables = []
    while blocks:
        variables.append(_variable(blocks))
    return dict(variables)


def _variable(blocks: list[str]) -> tuple[str, Any]:
    """Take one variable off `blocks`, with those that are nested in it."""
    name, _, text = blocks.pop().partition("\n")
    keys = dict(re.findall(r"^# (\w+): *(.*?)\s*$", text, re.MULTILINE))
    body = re.sub(r"^#.*", "", text, flags=re.MULTILINE)
    words, kind = re.sub(r"[(),]", " ", body).split(), keys.get("type", "")
    if "ndims" in keys:  # the sizes, then the values with the first axis fastest
        shape, words = tuple(map(int, words[: int(keys["ndims"])])), words[int(keys["ndims"]) :]
    else:
        shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    value: Any = None
    if _NUMERIC.fullmatch(kind):
        numbers = np.array(["nan" if word == "NA" else word for word in words], float)
        numbers = numbers.view(complex) if "complex" in kind else numbers
        value = numbers.reshape(shape, order="F" if "ndims" in keys else "C")
    elif kind.endswith("struct"):  # the fields of a struct array are cells
        value = dict(_variable(blocks) for _ in range(int(keys["length"])))
    elif kind.endswith("cell"):
        value = np.empty(math.prod(shape), object)
        for k in range(len(value)):
            value[k] = _variable(blocks)[1]
        value = value.reshape(shape, order="F")
    return name.strip(), value
