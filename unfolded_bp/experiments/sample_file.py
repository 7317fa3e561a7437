"""A recording's slots in a radio's samples."""

from bisect import bisect_right
from heapq import nsmallest
from itertools import accumulate, groupby, product
from pathlib import Path

from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.stored.archive import Names
from unfolded_bp.channels.stored.sigmf import RawSamples
from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.captures import Capture
from unfolded_bp.experiments.schedule import Schedule
from unfolded_bp.nr import synchronisation
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.ofdm import SLOT_SYMBOLS
from unfolded_bp.nr.sionna import as_sionna_sends
from unfolded_bp.nr.uplink import uplink_of
from unfolded_bp.receivers.conventions import has_a_good_block
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.tools.progress import progress_bar

_SEARCHED_SECONDS, _GRANTS_FOR_FREQUENCY = 0.25, 32
_SOUGHT_GRANTS, _ENOUGH_PRBS = 8, 32  # the first are sought together: these, or two with as many
Sought = tuple[synchronisation.Placed, ...]


class SampleFile(Capture):
    """Its slots are found, and the radio's offsets measured, before any is decoded."""

    def __init__(self, path: Path, variable: Names, axes: Names, schedule: Schedule) -> None:
        if variable is not None or axes is not None:
            raise UsageError(f"link.variable and link.axes are for grids, and {path} holds samples")
        self._raw = raw = RawSamples(path, 1e3 * schedule.numerology.spacing_khz)
        self.paths, self.antennas, self._schedule = raw.paths, raw.antennas, schedule
        self._carrier, self._is_guessed = _carrier(raw, schedule), False
        first_number, origin, is_sionnas = self._first_slot()
        starts = self._lay_out(first_number, origin, schedule.slots or self._most_slots)
        if schedule.slots is None:  # as many as the file holds
            whole = bisect_right(starts, self._latest(schedule.span))
            starts = self._lay_out(first_number, origin, max(1, whole))
        in_order = sorted(self.entries, key=lambda each: each.slot)
        placed = [(each.slot, _pilots_of(each.grant, is_sionnas)) for each in in_order]
        self.frequency_offset_hz = synchronisation.frequency_offset_hz(
            self._carrier, [(starts[slot], grant) for slot, grant in placed[:_GRANTS_FOR_FREQUENCY]]
        )
        offset_hz = self._carrier.offset_hz + self.frequency_offset_hz
        self._carrier = self._carrier._replace(offset_hz=offset_hz)
        self._starts = self._followed(starts, placed)
        self.first_samples = {k: round(each / raw.ratio) for k, each in self._starts.items()}
        guess = ", at a guess: its pilots were not found" * self._is_guessed
        self.reading = (
            f"Read {path} as {raw.antennas} antennas at {raw.rate_hz / 1e6:.10g} MHz, with the "
            f"carrier at {self._carrier.frequency_hz / 1e6:.10g} MHz: {len(self.numbers):,} slots."
            f"\nThe first has the number {self.numbers[0]} and begins at sample "
            f"{round(origin / raw.ratio):,}{guess}.\n"
            f"An offset of {self.frequency_offset_hz:z.0f} Hz is taken out."
        )

    def grid(self, slot: int, number: int, own: Allocation) -> Complex[Tensor, "S F N"] | None:
        start = self._starts[slot]
        return self._carrier.grid(start, number, own) if start <= self._latest(own) else None

    @property
    def _most_slots(self) -> int:
        return self._raw.length // (SLOT_SYMBOLS * self._raw.size) + 1

    def _latest(self, own: Allocation) -> int:
        """The last start of a slot that the file holds. Half a symbol allows for its error."""
        last = self._carrier.useful_parts(0, own.symbols)[-1]
        return self._raw.length - int(last) - self._raw.size // 2

    def _lay_out(self, first_number: int, origin: int, slots: int) -> list[int]:
        """Set the slots' numbers and entries, and give their first samples."""
        self.numbers = self._schedule.numbers(slots, first_number, usual_step=1)
        self.entries = self._schedule.entries(self.numbers)
        beginnings = self._schedule.beginnings(self.numbers)
        return [origin + round(self._raw.size * each) for each in beginnings]

    def _first_slot(self) -> tuple[int, int, bool]:
        """Its number, its first sample, and whether the pilots are Sionna's."""
        schedule, raw = self._schedule, self._raw
        numbers = range(1 if schedule.names_a_number else schedule.numerology.slots_in_a_frame)
        hypotheses: dict[Sought, tuple[int, bool]] = {}
        for each in product(numbers, (False, True)):
            hypotheses.setdefault(self._sought(*each), each)
        start, grant = next(iter(hypotheses))[0]
        first = round(schedule.first_sample * raw.ratio)
        earliest = first - start - int(self._carrier.useful_parts(0, grant.allocation.symbols)[0])
        shifts = range(earliest, self._latest(grant.allocation) - start + 1)
        if not (shifts := shifts[: round(_SEARCHED_SECONDS * raw.rate_hz * raw.ratio)]):
            raise UsageError(
                f"{raw.path} holds less than a slot from sample {schedule.first_sample}"
            )
        hypothesis, origin = self._found(list(hypotheses), shifts)
        number, is_sionnas = hypotheses[hypothesis]
        # Where one grant goes on without end, a weak one may have been found only in a later slot.
        while schedule.slots is None:
            earlier, symbols = schedule.before(number)
            shift = origin - round(raw.size * symbols)
            sought = self._sought(earlier, is_sionnas)
            if shift < shifts.start or not synchronisation.is_there(self._carrier, sought, shift):
                break
            number, origin = earlier, shift
        return number, origin, is_sionnas

    def _found(self, hypotheses: list[Sought], shifts: range) -> tuple[Sought, int]:
        """Where the pilots alone cannot tell, it is the first place with a good CRC."""
        found = synchronisation.search(self._carrier, hypotheses, shifts)
        if not found[0].is_sure:
            receiver = load_receiver("layered_joint")
            for each in sorted(found, key=lambda each: each.shift):
                if self._decodes(receiver, hypotheses[each.hypothesis], each.shift):
                    return hypotheses[each.hypothesis], each.shift
            self._is_guessed = True
        return hypotheses[found[0].hypothesis], found[0].shift

    def _decodes(self, receiver: Receiver, sought: Sought, shift: int) -> bool:
        start, grant = shift + sought[0][0], sought[0][1]
        offset_hz = synchronisation.frequency_offset_hz(self._carrier, [(start, grant)])
        carrier = self._carrier._replace(offset_hz=self._carrier.offset_hz + offset_hz)
        y = carrier.grid(start, grant.slot_number, grant.allocation).nan_to_num(0, 0, 0)
        return has_a_good_block(receiver, y, uplink_of((grant,), grant.allocation))

    def _sought(self, first_number: int, is_sionnas: bool) -> Sought:
        """The first grants, as long as their pilots could not be taken for an earlier slot's."""
        starts = self._lay_out(first_number, 0, self._schedule.slots or _SOUGHT_GRANTS)
        first = nsmallest(_SOUGHT_GRANTS, self.entries, key=lambda each: each.slot)
        widths = accumulate((len(each.grant.allocation.prbs) for each in first), initial=0)
        first = first[: max(2, sum(each < _ENOUGH_PRBS for each in widths))]
        by_number = {each.grant.slot_number: each.slot for each in reversed(first)}
        slots = by_number.values() if self._schedule.names_a_number else [first[0].slot]
        kept = (each for each in first if each.slot in slots)
        return tuple((starts[each.slot], _pilots_of(each.grant, is_sionnas)) for each in kept)

    def _followed(self, starts: list[int], placed: list[tuple[int, Grant]]) -> dict[int, int]:
        by_slot = {k: [g for _, g in own] for k, own in groupby(placed, lambda each: each[0])}
        slots = ((starts[slot], grants) for slot, grants in by_slot.items())
        followed, found = synchronisation.followed(self._carrier, slots), {}
        with progress_bar(len(by_slot), "Following the clock") as bar:
            for slot, start in zip(by_slot, followed, strict=True):
                found[slot] = start
                bar.update()
        return found


def _carrier(raw: RawSamples, schedule: Schedule) -> synchronisation.Carrier:
    carrier_hz = raw.frequency_hz if schedule.carrier_hz is None else schedule.carrier_hz
    if carrier_hz is None:
        raise UsageError(
            f"{raw.path} has no core:frequency, which sets each symbol's phase: add it, or give "
            f"carrier_hz in {schedule.path}"
        )
    offset_hz = carrier_hz - (raw.frequency_hz or carrier_hz)
    prbs = int(schedule.puschs[0].carrier_prbs or schedule.span.prbs.stop)
    times = schedule.numerology
    carrier = synchronisation.Carrier(raw.read, raw.size, times, prbs, carrier_hz, offset_hz)
    band, spacing_hz = carrier.subcarriers(schedule.span.prbs), 1e3 * times.spacing_khz
    reach_hz = max(abs(offset_hz + spacing_hz * edge) for edge in (band.start, band.stop))
    if reach_hz > raw.rate_hz / 2:
        raise UsageError(
            f"the grants reach {reach_hz / 1e6:g} MHz from the centre of {raw.path}, whose samples "
            f"reach {raw.rate_hz / 2e6:g} MHz: check carrier_prbs, carrier_hz and "
            "subcarrier_spacing_khz"
        )
    return carrier


def _pilots_of(grant: Grant, is_sionnas: bool) -> Grant:
    return grant._replace(pilots_from=as_sionna_sends(grant).pilots_from) if is_sionnas else grant
