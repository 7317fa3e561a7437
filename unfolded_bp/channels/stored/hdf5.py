"""HDF5 files, MATLAB's v7.3 among them. They are read in pieces."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfolded_bp.channels.stored.arrays import (
    Found,
    Index,
    StoredArray,
    as_numbers,
    kind_of,
    stacked,
)
from unfolded_bp.channels.stored.octave import unread_octave_format

_NOT_NUMBERS = (b"char", b"logical", "char", "logical")
_DEEPEST = 32  # groups and references may form a loop
Route = tuple[str | tuple[int, ...], ...]  # names in groups, and places in arrays of references


def arrays_in_hdf5(path: Path) -> Found:
    with h5py.File(path, "r") as file:
        return _walk(file, "", ())


def _walk(item: Any, name: str, route: Route) -> Found:
    """`route` leads from the file to `item`. h5py's own references cannot be copied or pickled."""
    if (
        item is None
        or len(route) > _DEEPEST
        or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
    ):
        return {}
    if "OCTAVE_NEW_FORMAT" in item.attrs:  # it reverses its axes, and has its own cells
        raise unread_octave_format(item.file.filename, "-hdf5")
    if isinstance(item, h5py.Group):
        keys = (key for key in item if not key.startswith("#"))
        parts = (_walk(item.get(key), f"{name}.{key}".lstrip("."), (*route, key)) for key in keys)
        return {own: array for part in parts for own, array in part.items()}
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return {}
    if h5py.check_ref_dtype(item.dtype):  # a cell, or one field of a struct array
        references = np.asarray(item[()]).T
        elements = [
            _walk(item.file[each] if each else None, name, (*route, place[::-1]))
            for place, each in np.ndenumerate(references)
        ]
        return stacked(elements, references.shape)
    if not (kind := kind_of(item.dtype)) or item.attrs.get("MATLAB_class") in _NOT_NUMBERS:
        return {}
    flipped = "MATLAB_class" in item.attrs  # MATLAB stores its axes in reverse
    read = partial(_read, Path(item.file.filename), route, flipped)
    return {
        name: StoredArray(
            item.shape[::-1] if flipped else item.shape, kind, read, may_be_reversed=not flipped
        )
    }


def _read(path: Path, route: Route, flipped: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        item = file
        for step in route:
            item = item[step] if isinstance(step, str) else file[item[step]]
        piece = as_numbers(np.asarray(item[index[::-1] if flipped else index]))
    return piece.T if flipped else piece
