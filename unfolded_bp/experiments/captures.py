"""Where a recording's slots come from, and the plainest such source: files of grids."""

from functools import lru_cache
from pathlib import Path

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.stored.archive import Names, files_of
from unfolded_bp.channels.stored.grids import Extent, Grids
from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.schedule import Entry, Schedule
from unfolded_bp.nr.grant import Allocation


class Capture:
    """What files of grids and a file of samples both give.

    Attributes:
        numbers: each slot's in its frame.
        entries: the transmissions in those slots.
        first_samples: where each slot that has a grant begins in a file of samples.
        frequency_offset_hz: that which is taken out of the grids.
    """

    paths: list[Path]
    antennas: int
    reading: str
    numbers: list[int]
    entries: list[Entry]
    first_samples: dict[int, int] | None = None
    frequency_offset_hz = 0.0

    def grid(self, slot: int, number: int, own: Allocation) -> Complex[Tensor, "S F N"] | None:
        """An allocation in a slot that has this number, or None if the capture ends before it."""
        raise NotImplementedError

    def file_of(self, slot: int) -> int:
        """Some formats can only be loaded whole, so a file's slots are best read together."""
        return 0


class GridFiles(Capture):
    def __init__(self, path: Path, variable: Names, axes: Names, schedule: Schedule) -> None:
        if schedule.first_sample:
            raise UsageError(f"first_sample is for raw samples, and {path} holds grids")
        self._schedule, (symbols, prbs) = schedule, schedule.span
        carrier = 12 * (schedule.puschs[0].carrier_prbs or 0)
        extent = Extent((symbols.start, len(symbols)), (12 * prbs.start, 12 * len(prbs)), carrier)
        files = [Grids(each, variable, axes, extent) for each in files_of(path)]
        self.paths, self.antennas = [each.path for each in files], files[0].antennas
        if odd := [each.path for each in files if each.antennas != self.antennas]:
            raise UsageError(f"{odd[0]} and {files[0].path} differ in their antennas")
        self._places = [(k, slot) for k, each in enumerate(files) for slot in range(each.slots)]
        if schedule.is_listed and (schedule.slots or 0) > len(self._places):
            raise UsageError(
                f"{schedule.path} has a grant in slot {(schedule.slots or 0) - 1}, and the slots "
                f"of {path} run from 0 to {len(self._places) - 1}"
            )
        self.numbers = schedule.numbers(len(self._places))
        self.entries = schedule.entries(self.numbers)
        more = f", and {len(files) - 1} more files" * (len(files) > 1)
        self.reading = f"{files[0].reading}{more}: {len(self.numbers):,} slots."
        self._slot = lru_cache(maxsize=1)(lambda file, slot: files[file].slot(slot))

    def grid(self, slot: int, number: int, own: Allocation) -> Complex[Tensor, "S F N"]:
        grid = torch.from_numpy(self._slot(*self._places[slot])[own.within(self._schedule.span)])
        if (carrier_hz := self._schedule.carrier_hz) is None:
            return grid
        return self._schedule.numerology.without_carrier_phase(
            grid, carrier_hz, number, own.symbols
        )

    def file_of(self, slot: int) -> int:
        return self._places[slot][0]
