"""An array in a file, and the arrays inside structs, cells and lists."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_bp.errors import UsageError

Index = tuple[slice, ...]
MOST_LOADED_BYTES = 2**33  # for an array that its format can only load whole
PART_NAMES = (("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, with axes in the order in which the user saved them."""

    shape: tuple[int, ...]
    kind: str  # complex, real or integer
    read: Callable[[Index], np.ndarray]
    listed: int = 0  # leading axes that run over the elements of a cell or struct array
    ragged: frozenset[int] = frozenset()  # axes along which those elements differ, padded with 0
    may_be_reversed: bool = False  # plain HDF5, which MATLAB's h5write turns round without a mark
    cells: tuple[int, ...] = ()  # the shape of the cell array, with its axes of length 1

    @property
    def is_complex(self) -> bool:
        return self.kind == "complex"


Found = dict[str, StoredArray]


def kind_of(dtype: np.dtype) -> str | None:
    """None for what is not numbers."""
    if _part_fields(dtype):
        return "complex"
    return {"c": "complex", "f": "real", "i": "integer", "u": "integer"}.get(dtype.kind)


def as_numbers(piece: np.ndarray) -> np.ndarray:
    """Join the fields of an array of (real, imaginary) records."""
    fields = _part_fields(piece.dtype)
    return join_parts(piece[fields[0]], piece[fields[1]]) if fields else piece


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A single-precision complex array from its parts."""
    joined = real.astype(np.complex64)
    joined.imag = imaginary
    return joined


def inside(load: Callable[[], Any], name: str) -> Found:
    """The arrays in what `load` returns. No data is held, so a folder need not fit in memory."""
    return _walk(load(), load, (), name)


def _walk(item: Any, load: Callable[[], Any], keys: tuple[Any, ...], name: str) -> Found:
    if isinstance(item, np.ndarray) and (kind := kind_of(item.dtype)):
        return {name: StoredArray(item.shape, kind, partial(_read, load, keys))}
    if isinstance(item, Mapping | np.void):
        fields = item if isinstance(item, Mapping) else item.dtype.names or ()
        parts = (
            _walk(item[key], load, (*keys, key), f"{name}.{key}".lstrip(".")) for key in fields
        )
        return {own: array for part in parts for own, array in part.items()}
    if isinstance(item, list | tuple):
        return stacked(
            [_walk(each, load, (*keys, k), name) for k, each in enumerate(item)], (len(item),)
        )
    is_opaque = type(item).__name__ in ("MatlabOpaque", "MatlabFunction")
    if isinstance(item, np.ndarray) and item.dtype.hasobject and not is_opaque:
        places = np.ndindex(item.shape)
        return stacked([_walk(item[k], load, (*keys, k), name) for k in places], item.shape)
    return {}


def _read(load: Callable[[], Any], keys: tuple[Any, ...], index: Index) -> np.ndarray:
    item = load()
    for key in keys:
        item = item[key]
    return as_numbers(np.asarray(item[index]))


def stacked(elements: Sequence[Found], shape: tuple[int, ...]) -> Found:
    """The elements of a cell or struct array, in C order, as one array for each name in them."""
    if len(elements) <= 1:
        return dict(*elements)
    leading, found = tuple(length for length in shape if length > 1), {}
    for name in dict.fromkeys(name for element in elements for name in element):
        arrays = [element.get(name) for element in elements]
        arrays = [each if each is not None and 0 not in each.shape else None for each in arrays]
        if filled := [each for each in arrays if each is not None]:
            axes = max(len(each.shape) for each in filled)  # MATLAB drops trailing axes of length 1
            shapes = np.array(
                [each.shape + (1,) * (axes - len(each.shape)) for each in filled], int
            )
            inner = tuple(map(int, shapes.max(0)))
            ragged = {*np.flatnonzero(shapes.min(0) != inner).tolist()}.union(
                *(a.ragged for a in filled)
            )
            found[name] = StoredArray(
                leading + inner,
                min((each.kind for each in filled), key=("complex", "real", "integer").index),
                partial(_read_stack, arrays, leading, inner),
                len(leading) + filled[0].listed,
                frozenset(len(leading) + axis for axis in ragged),
                cells=shape,
            )
    return found


def _read_stack(
    arrays: list[StoredArray | None], leading: tuple[int, ...], inner: tuple[int, ...], index: Index
) -> np.ndarray:
    ranges = [range(length)[part] for length, part in zip(leading + inner, index, strict=True)]
    is_complex = any(
        each is not None and each.is_complex for each in _chosen(arrays, leading, ranges)
    )
    out = np.zeros([len(each) for each in ranges], np.complex64 if is_complex else np.float32)
    places = np.ndindex(out.shape[: len(leading)])
    for place, array in zip(places, _chosen(arrays, leading, ranges), strict=True):
        own = index[len(leading) :]
        if array is not None and not any(part.start for part in own[len(array.shape) :]):
            piece = array.read(own[: len(array.shape)])
            piece = piece.reshape(piece.shape + (1,) * (len(inner) - piece.ndim))
            out[(*place, *map(slice, piece.shape))] = piece
    return out


def _chosen(arrays: list[Any], leading: tuple[int, ...], ranges: list[range]) -> Iterator[Any]:
    numbers = np.ravel_multi_index(np.ix_(*ranges[: len(leading)]), leading)
    return (arrays[number] for number in np.ravel(numbers))


def _part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in PART_NAMES:
        if set(names) == {real, imaginary} and not dtype.hasobject:
            return names[real], names[imaginary]
    return None


def check_loadable(path: Path, name: str, size: int) -> None:
    if size > MOST_LOADED_BYTES:
        raise UsageError(
            f"{name} in {path} needs {size / 2**30:.0f} GiB, past the limit of "
            f"{MOST_LOADED_BYTES // 2**30} GiB for this format: save it as v7.3, .h5 or .npy"
        )
