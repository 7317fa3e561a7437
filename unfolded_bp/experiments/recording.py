"""A recording: files of received grids, and the PUSCH settings that go with them."""

from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.stored.archive import Names, files_of
from unfolded_bp.channels.stored.grids import Allocation, Grids
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.receivers.inputs import check_size
from unfolded_bp.receivers.pieces import pieces
from unfolded_bp.receivers.uplink import in_scope
from unfolded_bp.simulation.pusch import Pusch
from unfolded_bp.tools.files import as_list
from unfolded_bp.tools.presets import read_yaml

_NEEDED = ("prbs", "mcs")
_BY_USER = ("mcs", "layers", "bands", "rnti", "data_id", "dmrs_id")


class Recording:
    """`docs/recordings.md` explains the arguments.

    Attributes:
        pusch: the settings, with the first slot's number.
        given: those that the YAML file names.
        numbers: each slot's number in its frame.
    """

    def __init__(self, path: Any, pusch: Any, variable: Names = None, axes: Names = None) -> None:
        path, settings = (Path(str(each)).expanduser() for each in (path, pusch))
        if not path.exists():
            raise UsageError(f"the recording {path} does not exist")
        self.given = read_yaml(settings)
        try:
            self.pusch = own = _pusch(self.given)
        except UsageError as error:
            raise UsageError(f"{settings}: {error}") from None
        allocation = Allocation(own.symbols, (12 * own.first_prb, 12 * own.prbs))
        self.files = [Grids(each, variable, axes, allocation) for each in files_of(path)]
        self.antennas = self.files[0].antennas
        if odd := [each.path for each in self.files if each.antennas != self.antennas]:
            raise UsageError(f"{odd[0]} and {self.files[0].path} differ in their antennas")
        self._places = [(each, slot) for each in self.files for slot in range(each.slots)]
        try:
            self.numbers = _numbers(self.given, len(self._places), own.subcarrier_spacing_khz)
            check_size(own.layout("cpu"), self.antennas)
        except UsageError as error:
            raise UsageError(f"{settings}: {error}") from None

    @property
    def reading(self) -> str:
        more = f", and {len(self.files) - 1} more files" * (len(self.files) > 1)
        return f"{self.files[0].reading}{more}: {len(self.numbers):,} slots."

    def pieces(self, device: str) -> Iterator[tuple[list[int], Pusch, Complex[Tensor, "D S F N"]]]:
        """A few slots at a time with their places, which share a number and so their pilots."""
        layout = self.pusch.layout("cpu")
        for file in self.files:  # some formats can only be loaded whole
            own = [k for k, (each, _) in enumerate(self._places) if each is file]
            own.sort(key=self.numbers.__getitem__)
            for number, alike in groupby(own, self.numbers.__getitem__):
                places, pusch = list(alike), replace(self.pusch, slot_number=number)
                for part in pieces(len(places), layout, self.antennas, torch.device(device)):
                    grids = np.stack([file.slot(self._places[k][1]) for k in places[part]])
                    yield places[part], pusch, torch.from_numpy(grids).to(device)


def _pusch(given: dict[str, Any]) -> Pusch:
    options = in_scope(given)
    for key in options:
        check_choice("key", key, [*(each.name for each in fields(Pusch)), "slot_step"])
    if lacking := [key for key in _NEEDED if options.get(key) is None]:
        raise UsageError(f"it must give {' and '.join(lacking)}")
    users = options.pop("users", max(len(as_list(options.get(key))) for key in _BY_USER))
    options.pop("slot_step", None)
    options["slot_number"] = (as_list(options.get("slot_number")) or [0])[0]
    return Pusch(check_integer("users", users), **options)


def _numbers(given: dict[str, Any], slots: int, spacing_khz: int) -> list[int]:
    in_a_frame, step = 10 * spacing_khz // 15, given.get("slot_step")
    numbers = as_list(given.get("slot_number")) or [0]
    if any(check_integer("slot_number", each, 0) >= in_a_frame for each in numbers):
        raise UsageError(f"a slot_number at {spacing_khz} kHz is below {in_a_frame}")
    if len(numbers) == 1 and step is not None:
        step = check_integer("slot_step", step, 0)
        return [int(numbers[0] + k * step) % in_a_frame for k in range(slots)]
    if len(numbers) != slots or step is not None:
        raise UsageError(
            f"the pilots depend on a slot's number, and there are {slots} slots: give a "
            "slot_number for each, or the first with slot_step, which is 1 if they follow each "
            "other and 0 if all have that number"
        )
    return [int(each) for each in numbers]
