"""A file or a folder of files, as a row of samples that can be read in pieces."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from unfolded_bp.channels.stored import arrays
from unfolded_bp.channels.stored.layout import (
    ANTENNAS,
    PARTS,
    PATHS,
    POOL,
    SAMPLES,
    USERS,
    length_of,
    name_axes,
)
from unfolded_bp.channels.stored.readers import READERS, TEXT, arrays_in, readable
from unfolded_bp.channels.stored.variables import choose_array
from unfolded_bp.errors import UsageError

_PIECE_ENTRIES = 2**22
Names = str | Sequence[str] | None


class Member:
    """One file: `samples` independent samples, each of `matrices` matrices.

    The samples run along the axis `pool`, or `samples`, or else the first further axis that is
    longer than 1. The matrices of one sample, such as its subcarriers, are not independent.
    """

    def __init__(self, path: Path, variable: Names, axes: Names) -> None:
        self.path = path
        self.variable, self.array = choose_array(path, arrays_in(path), variable)
        self.axes = names = name_axes(f"{self.variable} in {path}", self.array, axes)
        shape = self.array.shape
        further = [k for k, name in enumerate(names) if name not in (ANTENNAS, USERS, PARTS, PATHS)]
        along = POOL if POOL in names else SAMPLES
        self._along = [k for k in further if names[k] == along] or [
            k for k in further if shape[k] > 1
        ][:1]
        self._within = [k for k in further if k not in self._along]
        self.samples, matrices = (
            math.prod(shape[k] for k in each) for each in (self._along, self._within)
        )
        self.sample_shape = (
            matrices,
            length_of(ANTENNAS, names, shape),
            length_of(USERS, names, shape),
        )

    @property
    def reading(self) -> str:
        pairs = zip(self.array.shape, self.axes, strict=True)
        return ", ".join(
            f"{length} {name}" + ", summed" * (name == PATHS) for length, name in pairs
        )

    @property
    def axes_in_a_sample(self) -> dict[str, int]:
        """Those that count its matrices, with their lengths."""
        return {self.axes[k]: self.array.shape[k] for k in self._within}

    def pieces(self) -> Iterator[np.ndarray]:
        """All samples in order, as complex64 arrays of `[samples, matrices, N, M]`."""
        steps = self.array.shape[self._along[0]] if self._along else 1
        entries = math.prod(self.array.shape) // steps
        if 16 * entries > arrays.MOST_LOADED_BYTES:
            raise UsageError(f"one sample of {self.path}, {self.sample_shape}, is past the limit")
        step = max(1, _PIECE_ENTRIES // entries)
        for start in range(0, steps, step):
            piece = self._read(dict.fromkeys(self._along[:1], slice(start, start + step)))
            yield piece.reshape(-1, *self.sample_shape)

    def matrices(self, sample: int, numbers: np.ndarray) -> np.ndarray:
        """`[*numbers.shape, N, M]` of one sample. One matrix is read alone."""
        if numbers.ndim:
            return self._read(self._at(self._along, sample)).reshape(self.sample_shape)[numbers]
        slices = self._at(self._along, sample) | self._at(self._within, int(numbers))
        return self._read(slices).reshape(self.sample_shape[1:])

    def _at(self, axes: list[int], number: int) -> dict[int, slice]:
        places = np.unravel_index(number, [self.array.shape[k] for k in axes])
        return {axis: slice(int(k), int(k) + 1) for axis, k in zip(axes, places, strict=True)}

    def _read(self, slices: dict[int, slice]) -> np.ndarray:
        named = {
            name: [k for k, own in enumerate(self.axes) if own == name]
            for name in (PARTS, PATHS, ANTENNAS, USERS)
        }
        order = [
            *named[PARTS],
            *named[PATHS],
            *self._along,
            *self._within,
            *named[ANTENNAS],
            *named[USERS],
        ]
        with readable(self.path):
            piece = self.array.read(
                tuple(slices.get(k, slice(None)) for k in range(len(self.axes)))
            )
            piece = piece.transpose(order)
            piece = arrays.join_parts(*piece) if named[PARTS] else piece
            piece = np.array(piece, np.complex64, order="C")
        return piece.sum(tuple(range(len(named[PATHS])))) if named[PATHS] else piece


def files_of(path: Path) -> list[Path]:
    """The file, or the folder's channel files with numbers in their names in natural order."""
    if not path.exists():
        raise UsageError(f"the channel file {path} does not exist")
    if not path.is_dir():
        return [path]
    files = [
        f for f in path.iterdir() if f.suffix.lower() in READERS and not f.name.startswith(".")
    ]
    if not files:
        raise UsageError(f"the folder {path} has no channel file ({', '.join(READERS)})")
    # Text beside other channel files is notes.
    kinds = [f for f in files if f.suffix.lower() not in TEXT] or [
        f for f in files if f.suffix.lower() == ".csv"
    ]
    return sorted(kinds or files, key=_natural)


def open_members(path: Path, variable: Names, axes: Names) -> list[Member]:
    members = [Member(file, variable, axes) for file in files_of(path)]
    for member in members:
        if member.sample_shape != members[0].sample_shape:
            raise UsageError(
                "the files' shapes do not fit together: (matrices a sample, antennas, users) is "
                f"{members[0].sample_shape} in {members[0].path} "
                f"but {member.sample_shape} in {member.path}"
            )
    return members


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]
