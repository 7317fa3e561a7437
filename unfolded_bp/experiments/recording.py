"""A recording: its slots and their grants, in the pieces that are decoded together."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.stored.archive import Names
from unfolded_bp.channels.stored.sigmf import is_sigmf
from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.captures import Capture, GridFiles
from unfolded_bp.experiments.sample_file import SampleFile
from unfolded_bp.experiments.schedule import Schedule
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.uplink import Uplink, uplink_of
from unfolded_bp.receivers.inputs import check_size
from unfolded_bp.receivers.pieces import pieces


class Group(NamedTuple):
    """Grants of one slot that are received together, and their places among the entries."""

    slot: int
    places: list[int]
    grants: tuple[Grant, ...]
    allocation: Allocation


class Recording:
    """`docs/recordings.md` explains the arguments.

    Attributes:
        groups: slot after slot.
        skipped: the slots that `pieces` has left out so far, with the reason for each.
    """

    def __init__(self, path: Any, pusch: Any, variable: Names = None, axes: Names = None) -> None:
        path, settings = (Path(str(each)).expanduser() for each in (path, pusch))
        if not path.exists():
            raise UsageError(f"the recording {path} does not exist")
        self.schedule = Schedule(settings)
        kind = SampleFile if is_sigmf(path) else GridFiles
        self.capture: Capture = kind(path, variable, axes, self.schedule)
        self.entries = self.capture.entries
        self.groups = list(self._groups())
        self.skipped: dict[int, str] = {}
        # Users may be impossible to tell apart, and that must not show after an hour's work.
        shared = {
            self.entries[each.places[-1]].row: each for each in self.groups if each.places[1:]
        }
        for group in (self.groups[0], *shared.values()):
            with self.schedule.naming(self.entries[group.places[-1]].row):
                check_size(self.uplink(group, "cpu").layout, self.capture.antennas)

    def uplink(self, group: Group, device: str) -> Uplink:
        own = self.schedule.puschs[0].settings
        return uplink_of(group.grants, group.allocation, own["decoder"], own["iterations"], device)

    def grid(self, group: Group) -> Complex[Tensor, "S F N"] | None:
        """None if it cannot be received. `skipped` then says why."""
        grid = self.capture.grid(group.slot, group.grants[0].slot_number, group.allocation)
        if grid is not None and grid.isfinite().all():
            return grid
        self.skipped[group.slot] = "lie past the file's end" if grid is None else "hold NaN or Inf"
        return None

    def pieces(self, device: str) -> Iterator[tuple[list[Group], Complex[Tensor, "D S F N"]]]:
        """A few slots at a time that have the same grants. Each retransmission has its own turn."""
        has_harq = any(each.block != place for place, each in enumerate(self.entries))
        alike: dict[Any, list[Group]] = {}
        for turn, each in enumerate(self.groups):
            key = turn if has_harq else (self.capture.file_of(each.slot), each.grants)
            alike.setdefault(key, []).append(each)
        for groups in alike.values():
            layout = self.uplink(groups[0], device).layout
            for part in pieces(len(groups), layout, self.capture.antennas, torch.device(device)):
                read = [(each, y) for each in groups[part] if (y := self.grid(each)) is not None]
                if read:
                    yield [each for each, _ in read], torch.stack([y for _, y in read]).to(device)

    def _groups(self) -> Iterator[Group]:
        """Listed grants that share no element are received apart, which is quicker."""
        entries, schedule = self.entries, self.schedule
        in_order = sorted(range(len(entries)), key=lambda place: entries[place].slot)
        for slot, places in groupby(in_order, lambda place: entries[place].slot):
            for own in self._overlapping(list(places)) if schedule.is_listed else [list(places)]:
                grants = tuple(entries[place].grant for place in own)
                around = Allocation.around(each.allocation for each in grants)
                yield Group(slot, own, grants, around if schedule.is_listed else schedule.span)

    def _overlapping(self, places: list[int]) -> list[list[int]]:
        sets: list[list[int]] = []
        for place in places:
            own = self.entries[place].grant.allocation
            met = [
                s for s in sets if any(own.overlaps(self.entries[k].grant.allocation) for k in s)
            ]
            joined = sorted(k for each in (*met, [place]) for k in each)
            sets = [each for each in sets if each not in met] + [joined]
        return sorted(sets)
