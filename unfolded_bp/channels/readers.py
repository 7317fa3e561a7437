"""The numeric arrays of a file, with axes in the order in which the user saved them.

No pickle is executed. HDF5, MATLAB v7.3, `.npy` and `.pt` are read in pieces; the other formats
allow only whole arrays.
"""

import math
import pickle
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from unfolded_bp.errors import UsageError

Index = tuple[int | slice, ...]
MOST_LOADED_BYTES = 2**33  # for an array that its format can only load whole
_MATLAB_NUMBERS = ("double", "single")


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. `read` returns a piece of it."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]


def arrays_in(path: Path) -> dict[str, StoredArray]:
    """The file's floating-point and complex arrays, by name. Nested names are joined by a dot."""
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise UsageError(f"{path} is not a channel file; the kinds are {', '.join(READERS)}")
    if path.stat().st_size == 0:
        raise UsageError(f"{path} is empty")
    with readable(path):
        return dict(reader(path))


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn the libraries' many ways of failing on a bad file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (UsageError, PermissionError):
        raise
    except pickle.UnpicklingError:
        raise UsageError(
            f"{path} is not a file of plain tensors, and its pickle will not be executed"
        ) from None
    except _BAD_FILE as error:
        cause = str(error).split(". ")[0].splitlines()[:1]
        raise UsageError(
            f"{path} is truncated, damaged or not a {path.suffix} file ({' '.join(cause)})"
        ) from None


_BAD_FILE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError),
)
Found = Iterator[tuple[str, StoredArray]]


def _mat(path: Path) -> Found:
    if h5py.is_hdf5(path):
        yield from _hdf5(path)
        return
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in (*_MATLAB_NUMBERS, "struct"):
            _check_loadable(path, name, 16 * math.prod(shape))
            yield from _loaded_whole(name, partial(_load_mat, path, path.stat().st_mtime_ns, name))


@lru_cache(maxsize=2)  # a real and an imaginary part
def _load_mat(path: Path, modified: int, name: str) -> np.ndarray:
    loaded: np.ndarray = scipy.io.loadmat(path, variable_names=[name])[name]
    return loaded


def _npz(path: Path) -> Found:
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
    for name, member in members.items():
        _check_loadable(path, name, member.file_size)
        try:
            yield from _loaded_whole(name, partial(_load_npz, path, path.stat().st_mtime_ns, name))
        except ValueError as error:
            if "allow_pickle" not in str(error):  # pickled metadata beside the channels is skipped
                raise


@lru_cache(maxsize=2)
def _load_npz(path: Path, modified: int, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def _loaded_whole(name: str, load: Callable[[], np.ndarray]) -> Found:
    """Holds on to no data, so that a folder of such files need not fit in memory."""
    array = load()
    if array.dtype.kind in "fc":
        yield name, StoredArray(array.shape, array.dtype.kind == "c", lambda index: load()[index])
    elif array.dtype.names and array.size == 1:  # a MATLAB struct
        for key in array.dtype.names:
            yield from _loaded_whole(f"{name}.{key}", partial(_field, load, key))


def _field(load: Callable[[], np.ndarray], key: str) -> np.ndarray:
    return np.asarray(load().flat[0][key])


def _npy(path: Path) -> Found:
    # Unlike np.load, this opens nothing but a plain array.
    yield from _loaded_whole("array", partial(np.lib.format.open_memmap, path, mode="r"))


def _hdf5(path: Path) -> Found:
    found: list[tuple[str, StoredArray]] = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        fields = sorted(item.dtype.names or ())
        if fields == ["imag", "real"] or item.dtype.kind in "fc":
            flipped = "MATLAB_class" in item.attrs  # MATLAB stores its axes in reverse
            shape = item.shape[::-1] if flipped else item.shape
            read = partial(_read_hdf5, path, name, flipped)
            found.append((name.replace("/", "."), StoredArray(shape, item.dtype.kind != "f", read)))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    yield from found


def _read_hdf5(path: Path, name: str, flipped: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        piece: np.ndarray = file[name][index[::-1] if flipped else index]
    if piece.dtype.names:
        piece = join_parts(piece["real"], piece["imag"])
    return piece.T if flipped else piece


def _pt(path: Path) -> Found:
    def load() -> Any:
        return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))

    def walk(item: Any, keys: tuple[Any, ...]) -> Found:
        if isinstance(item, Mapping):
            for key, value in item.items():
                yield from walk(value, (*keys, key))
        elif isinstance(item, torch.Tensor) and (item.is_complex() or item.is_floating_point()):
            array = StoredArray(tuple(item.shape), item.is_complex(), partial(read, keys))
            yield ".".join(map(str, keys)) or "tensor", array

    def read(keys: tuple[Any, ...], index: Index) -> np.ndarray:
        item = load()
        for key in keys:
            item = item[key]
        precision = torch.complex64 if item.is_complex() else torch.float32
        piece: np.ndarray = item[index].to(precision).numpy(force=True)
        return piece

    yield from walk(load(), ())


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """A single-precision complex array from its parts."""
    joined = real.astype(np.complex64)
    joined.imag = imaginary
    return joined


def _check_loadable(path: Path, name: str, size: int) -> None:
    if size > MOST_LOADED_BYTES:
        raise UsageError(
            f"{name} in {path} needs {size / 2**30:.0f} GiB, past the limit of "
            f"{MOST_LOADED_BYTES // 2**30} GiB for this format: save it as v7.3, .h5 or .npy"
        )


READERS = {".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5, ".npy": _npy, ".npz": _npz, ".pt": _pt}
