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

_NOT_NUMBERS = (b"char", b"logical", "char", "logical")
_DEEPEST = 32  # groups and references may form a loop


def arrays_in_hdf5(path: Path) -> Found:
    with h5py.File(path, "r") as file:
        return _walk(file, "", 0)


def _walk(item: Any, name: str, depth: int) -> Found:
    if (
        item is None
        or depth > _DEEPEST
        or {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
    ):
        return {}
    if isinstance(item, h5py.Group):
        keys = (key for key in item if not key.startswith("#"))
        parts = (_walk(item.get(key), f"{name}.{key}".lstrip("."), depth + 1) for key in keys)
        return {own: array for part in parts for own, array in part.items()}
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return {}
    if h5py.check_ref_dtype(item.dtype):  # a cell, or one field of a struct array
        references = np.asarray(item[()]).T
        elements = [
            _walk(item.file[each] if each else None, name, depth + 1) for each in references.flat
        ]
        return stacked(elements, references.shape)
    if not (kind := kind_of(item.dtype)) or item.attrs.get("MATLAB_class") in _NOT_NUMBERS:
        return {}
    flipped = "MATLAB_class" in item.attrs  # MATLAB stores its axes in reverse
    # Asking a referenced dataset for its name searches the whole file.
    read = partial(_read, Path(item.file.filename), item.ref, flipped)
    return {
        name: StoredArray(
            item.shape[::-1] if flipped else item.shape, kind, read, may_be_reversed=not flipped
        )
    }


def _read(path: Path, reference: Any, flipped: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        piece = as_numbers(np.asarray(file[reference][index[::-1] if flipped else index]))
    return piece.T if flipped else piece
