"""`.mat` files: MATLAB's v4 to v7.3, and Octave's text."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import scipy.io

from unfolded_bp.channels.stored.arrays import Found, check_loadable, inside
from unfolded_bp.channels.stored.hdf5 import arrays_in_hdf5
from unfolded_bp.channels.stored.octave import arrays_in_octave, is_octave

_HEADER_BYTES, _VARIABLE_HEADER_BYTES = 128, 4096
_NOT_NUMBERS = ("char", "logical", "sparse", "function", "opaque")


def arrays_in_mat(path: Path) -> Found:
    if h5py.is_hdf5(path):
        return arrays_in_hdf5(path)
    if is_octave(path):
        return arrays_in_octave(path)
    found: Found = {}
    for name, shape, kind in _variables(path):
        if kind not in _NOT_NUMBERS and not name.startswith("__"):
            check_loadable(path, name, 16 * math.prod(shape))
            found |= inside(partial(_load, path, path.stat().st_mtime_ns, name), name)
    return found


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """`whosmat`, one variable at a time: it fails on a string, table, date or object."""
    with path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 0:
            yield from scipy.io.whosmat(stream)
            return
        stream.seek(0)
        header, size = stream.read(_HEADER_BYTES), path.stat().st_size
        order = "<" if header.endswith(b"IM") else ">"
        while tag := stream.read(8):
            length = struct.unpack(f"{order}II", tag)[1]
            if (end := stream.tell() + length) > size:
                raise EOFError("it ends inside a variable")
            start = stream.read(min(length, _VARIABLE_HEADER_BYTES))
            with suppress(TypeError):  # such a variable has no shape
                yield from scipy.io.whosmat(io.BytesIO(header + tag + start))
            stream.seek(end)


@lru_cache(maxsize=2)  # a real and an imaginary part
def _load(path: Path, modified: int, name: str) -> Any:
    return scipy.io.loadmat(path, variable_names=[name])[name]
