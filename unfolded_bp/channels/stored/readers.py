"""The numeric arrays of a file in any format. No pickle is executed."""

import pickle
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from unfolded_bp.channels.stored.arrays import Found, check_loadable, inside
from unfolded_bp.channels.stored.hdf5 import arrays_in_hdf5
from unfolded_bp.channels.stored.matlab import arrays_in_mat
from unfolded_bp.channels.stored.octave import refuse_octaves_binary_formats
from unfolded_bp.channels.stored.text import arrays_in_text
from unfolded_bp.errors import UsageError

_BAD_FILE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, struct.error, scipy.io.matlab.MatReadError),
)


def arrays_in(path: Path) -> Found:
    """The file's arrays, by name. Nested names are joined by a dot."""
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise UsageError(f"{path} is not a channel file; the kinds are {', '.join(READERS)}")
    if path.stat().st_size == 0:
        raise UsageError(f"{path} is empty")
    refuse_octaves_binary_formats(path)
    with readable(path):
        return reader(path)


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
            f"{path} is truncated, damaged or not a {path.suffix} file ({' '.join(cause):.120})"
        ) from None


def _npz(path: Path) -> Found:
    with zipfile.ZipFile(path) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
    found: Found = {}
    for name, member in members.items():
        check_loadable(path, name, member.file_size)
        try:
            found |= inside(partial(_load_npz, path, path.stat().st_mtime_ns, name), name)
        except ValueError as error:
            if "allow_pickle" not in str(error):  # pickled metadata beside the channels is skipped
                raise
    return found


@lru_cache(maxsize=2)  # a real and an imaginary part
def _load_npz(path: Path, modified: int, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def _npy(path: Path) -> Found:
    # Unlike np.load, this opens nothing but a plain array.
    return inside(partial(np.lib.format.open_memmap, path, mode="r"), "array")


def _pt(path: Path) -> Found:
    load = partial(_load_pt, path, path.stat().st_mtime_ns)
    return inside(load, "" if isinstance(load(), Mapping) else "tensor")


@lru_cache(maxsize=1)
def _load_pt(path: Path, modified: int) -> Any:
    def as_arrays(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: as_arrays(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [as_arrays(each) for each in item]
        if not isinstance(item, torch.Tensor):
            return None
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        return item.to(wider.get(item.dtype, item.dtype)).numpy(force=True)

    return as_arrays(torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path)))


TEXT = (".csv", ".tsv", ".txt", ".dat")
READERS = {
    ".mat": arrays_in_mat,
    **dict.fromkeys((".h5", ".hdf5"), arrays_in_hdf5),
    **{".npy": _npy, ".npz": _npz, ".pt": _pt},
    **dict.fromkeys(TEXT, arrays_in_text),
}
