"""A recording's settings: who sends what in which slot, and which blocks are sent again."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.keys import known, within
from unfolded_bp.nr.ofdm import SLOT_SYMBOLS, Numerology
from unfolded_bp.nr.pusch import KEYS, Pusch
from unfolded_bp.tools.files import as_list
from unfolded_bp.tools.presets import read_yaml

_LAST_SLOT = 10**6
_NEEDED = ("prbs", "mcs")
_OF_THE_FILE = ("grants", "slot_step", "carrier_hz", "first_sample")
_OF_A_GRANT = ("slot", "harq_process", "ndi")
_OF_THE_CARRIER = ("subcarrier_spacing_khz", "carrier_prbs", "decoder", "iterations")


class Entry(NamedTuple):
    """One transmission of one user.

    Attributes:
        slot: counted from the recording's first.
        block: the place among the entries of this transport block's first transmission.
        row: the place of its settings in `Schedule.rows`.
    """

    slot: int
    user: int
    block: int
    grant: Grant
    row: int


class Schedule:
    """`docs/recordings.md` explains the file. Without `grants`, every slot has the same ones.

    Attributes:
        rows: what the file gives for each item of `grants`, or else for all slots.
        puschs: the same, as values.
    """

    def __init__(self, path: Path) -> None:
        self.path, given = path, read_yaml(path)
        with self.naming():
            self.given = known(given, (*KEYS, *_OF_THE_FILE))
            self.is_listed = "grants" in self.given
            listed = self.given.get("grants", [{}])
            if not (isinstance(listed, list) and {type(each) for each in listed} == {dict}):
                raise UsageError("grants must be a list with a mapping of keys for each grant")
            self.carrier_hz = self.given.get("carrier_hz")
            if self.carrier_hz is not None:
                self.carrier_hz = check_number("carrier_hz", self.carrier_hz, 0, 1e12)
            self.step = self.given.get("slot_step")
            if self.step is not None:
                self.step = check_integer("slot_step", self.step, 0)
            self.first_sample = check_integer("first_sample", self.given.get("first_sample", 0), 0)
        self.rows: list[dict[str, Any]] = []
        self.puschs: list[Pusch] = []
        self._slots: list[int] = []
        for row, keys in enumerate(listed):
            with self.naming(row):
                self._add(keys)
        self.numerology = Numerology(self.puschs[0].grants[0].spacing_khz)
        self.span = Allocation.around(each.allocation for each in self.puschs)
        self._listed = self._with_blocks() if self.is_listed else []

    @contextmanager
    def naming(self, row: int | None = None) -> Iterator[None]:
        """An error inside names the file, and any grant."""
        try:
            yield
        except UsageError as error:
            grant = f", grant {row + 1}" if row is not None and self.is_listed else ""
            raise UsageError(f"{self.path}{grant}: {error}") from None

    @property
    def slots(self) -> int | None:
        """How many the file names, if it does."""
        numbers = len(as_list(self.given.get("slot_number")))
        return max(self._slots) + 1 if self.is_listed else numbers if numbers > 1 else None

    @property
    def names_a_number(self) -> bool:
        return any(each.get("slot_number") is not None for each in self.rows)

    def entries(self, numbers: list[int]) -> list[Entry]:
        """In the file's order, for slots with these numbers. A grant's own number goes first."""
        if self.is_listed:
            own = [each.get("slot_number") for each in self.given["grants"]]
            return [
                _in_slot(each, numbers[each.slot]) if own[each.row] is None else each
                for each in self._listed
                if each.slot < len(numbers)
            ]
        grants = self.puschs[0].grants
        return [
            _in_slot(Entry(slot, user, slot * len(grants) + user, grant, 0), number)
            for slot, number in enumerate(numbers)
            for user, grant in enumerate(grants)
        ]

    def numbers(self, slots: int, first: int = 0, usual_step: int | None = None) -> list[int]:
        """Each slot's in its frame. `first` and `usual_step` serve where the file gives none."""
        in_a_frame, step = self.numerology.slots_in_a_frame, self.step
        numbers = as_list(self.given.get("slot_number")) or [first]
        if all(each.get("slot_number") is not None for each in self.given.get("grants", [{}])):
            usual_step = 1
        with self.naming():
            if any(check_integer("slot_number", each, 0) >= in_a_frame for each in numbers):
                khz = self.numerology.spacing_khz
                raise UsageError(f"a slot_number at {khz} kHz is below {in_a_frame}")
            if len(numbers) == 1 and (step := usual_step if step is None else step) is not None:
                return [int(numbers[0] + k * step) % in_a_frame for k in range(slots)]
            if len(numbers) != slots or step is not None:
                raise UsageError(
                    f"the pilots depend on a slot's number, and there are {slots} slots: give a "
                    "slot_number for each, or the first with slot_step, which is 1 if they follow "
                    "each other and 0 if all have that number"
                )
        return [int(each) for each in numbers]

    def beginnings(self, numbers: list[int]) -> list[float]:
        """Of slots with these numbers in a stream of samples, in symbols from the first's."""
        times, step = self.numerology, self.step

        def until(number: int, following: int) -> float:
            slots = (following - number - 1) % times.slots_in_a_frame + 1
            last = number + (slots if step is None else max(1, step))
            return times.beginning(SLOT_SYMBOLS * last) - times.beginning(SLOT_SYMBOLS * number)

        return list(accumulate((until(*pair) for pair in pairwise(numbers)), initial=0.0))

    def before(self, number: int) -> tuple[int, float]:
        """Where a stream of samples could also begin: that slot's number, and the symbols since."""
        step, times = 1 if self.step is None else self.step, self.numerology
        if self.names_a_number and step:
            return number, times.beginning(SLOT_SYMBOLS * times.slots_in_a_frame)
        number, following = (number - step) % times.slots_in_a_frame, number
        return number, self.beginnings([number, following])[1]

    def _add(self, listed: dict[str, Any]) -> None:
        own = known(listed, [key for key in (*KEYS, *_OF_A_GRANT) if key not in _OF_THE_CARRIER])
        row = {key: value for key, value in self.given.items() if key in KEYS} | own
        if lacking := [key for key in _NEEDED if row.get(key) is None]:
            raise UsageError(f"it must give {' and '.join(lacking)}")
        keys = {key: value for key, value in row.items() if key in KEYS}
        keys["slot_number"] = own.get("slot_number") or 0  # `entries` fills in the others
        self.puschs.append(Pusch(**keys))
        following = self._slots[-1] + 1 if self._slots else 0
        self._slots.append(within("slot", own.get("slot", following), 0, _LAST_SLOT))
        self.rows.append(row)

    def _with_blocks(self) -> list[Entry]:
        """A process sends its block again while `ndi` stays, or without one unless `rv` is 0."""
        grants = [(row, grant) for row, each in enumerate(self.puschs) for grant in each.grants]
        users = {rnti: k for k, rnti in enumerate(dict.fromkeys(g.rnti for _, g in grants))}
        entries: dict[int, Entry] = {}
        processes: dict[tuple[int, int], tuple[Entry, Any]] = {}
        for place in sorted(range(len(grants)), key=lambda k: self._slots[grants[k][0]]):
            row, grant = grants[place]
            with self.naming(row):
                process = check_integer("harq_process", self.rows[row].get("harq_process", 0), 0)
                ndi = check_choice("value of ndi", self.rows[row].get("ndi"), (None, 0, 1))
                last, last_ndi = processes.get((grant.rnti, process), (None, None))
                is_again = ndi == last_ndi if ndi is not None else grant.rv or grant.rate is None
                block = last.block if last and is_again else place
                code = entries[block].grant.code if block != place else grant.code
                entry = Entry(
                    self._slots[row], users[grant.rnti], block, grant.resending(code), row
                )
            entries[place], processes[grant.rnti, process] = entry, (entry, ndi)
        return [entries[place] for place in range(len(grants))]


def _in_slot(entry: Entry, number: int) -> Entry:
    return entry._replace(grant=entry.grant._replace(slot_number=number))
