"""A file or a folder of files, as a row of samples that can be read in pieces."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from unfolded_bp.channels.layout import ANTENNAS, PARTS, SAMPLES, USERS, choose_array, name_axes
from unfolded_bp.channels.readers import (
    MOST_LOADED_BYTES,
    READERS,
    arrays_in,
    join_parts,
    readable,
)
from unfolded_bp.errors import UsageError

_PIECE_ENTRIES = 2**22


class Member:
    """One file: `samples` independent samples, each of `matrices` N x M matrices.

    The samples run along the axis `samples`, or else along the first further axis. The matrices
    of one sample, such as its subcarriers, are not taken to be independent.
    """

    def __init__(
        self, path: Path, variable: str | Sequence[str] | None, axes: Sequence[str] | None
    ) -> None:
        self.path = path
        self.variable, self._array = choose_array(path, arrays_in(path), variable)
        self.axes = name_axes(f"{self.variable} in {path}", self._array, axes)
        self.lengths = dict(zip(self.axes, self._array.shape, strict=True))
        further = [name for name in self.axes if name not in (ANTENNAS, USERS, PARTS)]
        self._along = SAMPLES if SAMPLES in further or not further else further[0]
        self._within = [name for name in further if name != self._along]
        self.samples = self.lengths.get(self._along, 1)
        self.matrices = math.prod(self.lengths[name] for name in self._within)
        self.sample_shape = self.matrices, self.lengths[ANTENNAS], self.lengths[USERS]

    def pieces(self) -> Iterator[np.ndarray]:
        """All samples in order, as complex64 arrays of `[samples, matrices, N, M]`."""
        entries = math.prod(self.sample_shape)
        if 16 * entries > MOST_LOADED_BYTES:
            raise UsageError(f"one sample of {self.path}, {self.sample_shape}, is past the limit")
        step = max(1, _PIECE_ENTRIES // entries)
        for start in range(0, self.samples, step):
            yield self._read({self._along: slice(start, start + step)}, self.matrices)

    def matrix(self, sample: int, index: int) -> np.ndarray:
        """One N x M matrix."""
        where = np.unravel_index(index, [self.lengths[name] for name in self._within])
        places = zip((self._along, *self._within), [sample, *map(int, where)], strict=True)
        return np.asarray(self._read({name: slice(k, k + 1) for name, k in places}, 1)[0, 0])

    def _read(self, slices: dict[str, slice], matrices: int) -> np.ndarray:
        with readable(self.path):
            piece = self._array.read(tuple(slices.get(name, slice(None)) for name in self.axes))
            order = (PARTS, self._along, *self._within, ANTENNAS, USERS)
            piece = piece.transpose([self.axes.index(name) for name in order if name in self.axes])
            piece = join_parts(*piece) if PARTS in self.axes else piece
            whole = np.array(piece, np.complex64, order="C")
        return whole.reshape(-1, matrices, *self.sample_shape[1:])


def open_members(
    path: Path, variable: str | Sequence[str] | None, axes: Sequence[str] | None
) -> list[Member]:
    """The file, or the folder's channel files with numbers in their names in natural order."""
    if not path.exists():
        raise UsageError(f"the channel file {path} does not exist")
    files = [path]
    if path.is_dir():
        files = [each for each in path.iterdir() if each.suffix.lower() in READERS]
        files = sorted((each for each in files if not each.name.startswith(".")), key=_natural)
    if not files:
        raise UsageError(f"the folder {path} has no channel file ({', '.join(READERS)})")
    members = [Member(file, variable, axes) for file in files]
    for member in members:
        if member.sample_shape != members[0].sample_shape:
            raise UsageError(
                "the files' shapes do not fit together: (matrices a sample, antennas, users) is "
                f"{members[0].sample_shape} in {files[0]} "
                f"but {member.sample_shape} in {member.path}"
            )
    return members


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]
