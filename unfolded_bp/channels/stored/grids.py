"""Received resource grids, in any of the formats that channels come in."""

import math
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfolded_bp.channels.stored.archive import Names
from unfolded_bp.channels.stored.arrays import join_parts
from unfolded_bp.channels.stored.layout import typed
from unfolded_bp.channels.stored.octave import is_octave
from unfolded_bp.channels.stored.readers import TEXT, arrays_in, readable
from unfolded_bp.channels.stored.variables import Sought, choose_array
from unfolded_bp.errors import UsageError, check_choice

_SLOT_SYMBOLS, _MOST_SUBCARRIERS = 14, 3300
_PROPOSED = 4
_ORDER = ["parts", "slots", "symbols", "subcarriers", "antennas"]
_MATLAB = ["subcarriers", "symbols", "antennas", "slots"]
_OURS, _SIONNA = _ORDER[1:], ["slots", "antennas", "antennas", "symbols", "subcarriers"]
_GRIDS = Sought("the received grids", "link.variable", lambda _: False)


class Extent(NamedTuple):
    """`[first, count]` of a slot's symbols and of a carrier's subcarriers."""

    symbols: tuple[int, int]
    subcarriers: tuple[int, int]
    carrier: int = 0  # all its subcarriers, if that is known

    def fits(self, symbols: int, subcarriers: int) -> bool:
        """An axis holds just the allocation, or else whole slots, or a whole carrier."""
        is_carrier = subcarriers % 12 == 0 and sum(self.subcarriers) <= subcarriers
        is_carrier = is_carrier and self.carrier in (0, subcarriers)
        in_band = subcarriers == self.subcarriers[1] or is_carrier
        in_time = symbols == self.symbols[1] or symbols % _SLOT_SYMBOLS == 0
        return in_band and in_time and subcarriers <= _MOST_SUBCARRIERS


class Grids:
    """One file's slots, read one at a time and cut to the allocation."""

    def __init__(self, path: Path, variable: Names, axes: Names, extent: Extent) -> None:
        self.path, self._extent = path, extent
        self.variable, self._array = choose_array(path, arrays_in(path), variable, _GRIDS)
        self._what = f"{self.variable} in {path}, whose shape is {list(self._array.shape)},"
        self._axes = self._inferred() if axes is None else self._named(axes)
        self.antennas = self._length("antennas", self._axes)
        self._in_a_row = max(1, self._length("symbols", self._axes) // _SLOT_SYMBOLS)
        self.slots = self._length("slots", self._axes) * self._in_a_row

    @property
    def reading(self) -> str:
        pairs = zip(self._array.shape, self._axes, strict=True)
        lengths = ", ".join(f"{length} {name}" for length, name in pairs)
        return f"Read {self.variable} in {self.path} as ({lengths})"

    def slot(self, number: int) -> np.ndarray:
        """`[S, F, N]`."""
        axes, shape = self._axes, self._array.shape
        (outer, inner), index = divmod(number, self._in_a_row), [slice(None)] * len(axes)
        along = [k for k, name in enumerate(axes) if name == "slots"]
        for axis, at in zip(along, np.unravel_index(outer, [shape[k] for k in along]), strict=True):
            index[axis] = slice(int(at), int(at) + 1)
        for name, (first, count) in zip(("symbols", "subcarriers"), self._extent[:2], strict=True):
            if shape[axis := axes.index(name)] != count:
                first += inner * _SLOT_SYMBOLS * (name == "symbols")
                index[axis] = slice(first, first + count)
        order = sorted(range(len(axes)), key=lambda axis: _ORDER.index(axes[axis]))
        with readable(self.path):
            grid = self._array.read(tuple(index)).transpose(order)
        grid = join_parts(*grid) if "parts" in axes else grid
        size = self._extent.symbols[1], self._extent.subcarriers[1]
        return np.array(grid, np.complex64).reshape(*size, self.antennas)

    def _length(self, name: str, axes: list[str]) -> int:
        return math.prod(n for n, own in zip(self._array.shape, axes, strict=True) if own == name)

    def _fits(self, axes: list[str]) -> bool:
        if len(axes) != len(self._array.shape) or 0 in self._array.shape:
            return False
        sizes = (self._length(name, axes) for name in ("symbols", "subcarriers"))
        is_once = axes.count("symbols") == axes.count("subcarriers") == 1
        return is_once and self._extent.fits(*sizes)

    def _named(self, given: Names) -> list[str]:
        words = given if isinstance(given, list | tuple) else str(given).split(",")
        words = [f"{str(word).strip().lower().removesuffix('s')}s" for word in words]
        axes = [check_choice("name in link.axes", word, _ORDER) for word in words]
        while len(axes) > len(self._array.shape) and axes[-1] in ("antennas", "slots"):
            axes.pop()  # MATLAB drops trailing axes of length 1
        if not self._fits(axes):
            raise self._misfit(f"does not fit link.axes={typed(axes)}")
        if self._length("parts", axes) != (1 if self._array.is_complex else 2):
            raise self._misfit("must be complex, or real with one axis of 2 `parts`")
        return axes

    def _inferred(self) -> list[str]:
        """MATLAB's order for its files. Elsewhere, the one known order that fits."""
        count, kind = len(self._array.shape), self.path.suffix.lower()
        if not self._array.is_complex:
            raise self._misfit("is real: name an axis `parts`, or both arrays in link.variable")
        cells = ["slots"] * self._array.listed
        matlab = cells + _MATLAB[: count - len(cells)]
        if (kind == ".mat" or (kind in TEXT and is_octave(self.path))) and self._fits(matlab):
            return matlab
        # With three axes, the first may be slots or antennas, as MATLAB's h5write turns them round.
        known = [matlab, _OURS[-count:], _SIONNA[-count:] if count != 4 else _MATLAB[::-1]]
        known += [_OURS[:3]] * (count == 3)
        fitting = list(dict.fromkeys(tuple(axes) for axes in known if self._fits(axes)))
        if len(fitting) != 1:
            if not (proposed := fitting or self._fitting_orders()):
                raise self._misfit("fits the settings in no order of its axes")
            examples = "; or ".join(f"link.axes={typed(axes)}" for axes in proposed[:_PROPOSED])
            raise self._misfit(f"needs its axes named, as in {examples}")
        return list(fitting[0])

    def _fitting_orders(self) -> list[tuple[str, ...]]:
        """Of the axes that are neither symbols nor subcarriers, the last is taken for antennas."""
        count, orders = len(self._array.shape), []
        for symbols, subcarriers in permutations(range(count), 2):
            others = iter(["slots"] * (count - 3) + ["antennas"])
            names = {symbols: "symbols", subcarriers: "subcarriers"}
            orders.append(tuple(names.get(axis) or next(others) for axis in range(count)))
        return [axes for axes in orders if self._fits(list(axes))]

    def _misfit(self, problem: str) -> UsageError:
        symbols, subcarriers, carrier = self._extent
        return UsageError(
            f"{self._what} {problem}. The settings ask for {subcarriers[1]} subcarriers or a "
            f"carrier of {carrier or f'at least {sum(subcarriers)}'}, and {symbols[1]} symbols or "
            "slots of 14"
        )
