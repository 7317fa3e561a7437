"""What one receiver finds in a recording: its blocks and estimates, as arrays and as a table."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfolded_bp.experiments.recording import Group, Recording
from unfolded_bp.receivers.conventions import Attempt
from unfolded_bp.report.tables import as_text
from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.tools import formats
from unfolded_bp.tools.files import write_atomically

_POWERS = ("n0", "interference")
_BY_LAYER = ("sinr_db", "timing_offset_us", "frequency_offset_hz")
_RATES = ("bler", "bler_low", "bler_high")
_COLUMNS = {
    "user": "{user}",
    "RNTI": "{rnti}",
    "grants": "{grants:,}",
    "silent": "{silent:,}",
    "blocks": "{blocks:,}",
    "bad CRC": "{block_errors:,}",
    "BLER": "{bler:.3f}",
    "95% interval": "[{bler_low:.3f}, {bler_high:.3f}]",
    "SINR dB": "{sinr_db:z.1f}",
    "late us": "{timing_offset_us:z.2f}",
    "high Hz": "{frequency_offset_hz:z.0f}",
}
_MOST_PRINTED = 40


class Findings:
    """With a row for each of the recording's entries. A skipped one keeps zeros and NaN."""

    def __init__(self, recording: Recording) -> None:
        self.recording, grants = recording, [each.grant for each in recording.entries]
        self.crc, self.skipped = np.zeros(len(grants), bool), np.ones(len(grants), bool)
        self.silent = np.zeros(len(grants), bool)
        # Eight bits to a byte, since a long recording has billions.
        self._payloads = [np.zeros(each.code.bits // 8, np.uint8) for each in grants]
        shapes = dict.fromkeys(_POWERS, ()) | dict.fromkeys(
            _BY_LAYER, (max(g.layers for g in grants),)
        )
        self._estimates = {
            name: np.full((len(grants), *shape), np.nan, np.float32)
            for name, shape in shapes.items()
        }

    @property
    def noise(self) -> np.ndarray:
        """With the interference."""
        return self._estimates["n0"] + self._estimates["interference"]

    def add(self, groups: list[Group], attempt: Attempt) -> None:
        """Keep what is better in an attempt at these groups."""
        if not (better := attempt.is_better.nonzero().tolist()):
            return
        found = {
            name: getattr(attempt.reception, name).numpy(force=True) for name in self._estimates
        }
        found["frequency_offset_hz"] = found["frequency_offset_hz"] + np.float32(
            self.recording.capture.frequency_offset_hz
        )
        slots = attempt.slots.tolist()
        for slot, user in better:
            place, block = groups[slots[slot]].places[user], attempt.blocks[user]
            self._payloads[place] = np.packbits(block.bits[slot].numpy(force=True))
            self.crc[place], self.skipped[place] = bool(block.crc[slot]), False
            layers = np.flatnonzero(np.equal(attempt.uplink.owners, user))
            for name in _POWERS:
                self._estimates[name][place] = found[name][slot]
            for name in _BY_LAYER:
                self._estimates[name][place, : len(layers)] = found[name][slot, layers]

    def save(self, stem: Path, for_matlab: bool) -> None:
        own = self._by_grant() if self.recording.schedule.is_listed else self._by_slot()
        arrays: dict[str, Any] = {"format_version": formats.RECORDING, **own}
        np.savez_compressed(content := io.BytesIO(), **arrays)
        write_atomically(stem.with_name(f"{stem.name}.npz"), content.getvalue())
        if for_matlab:
            scipy.io.savemat(content := io.BytesIO(), arrays, do_compression=True, oned_as="column")
            write_atomically(stem.with_name(f"{stem.name}.mat"), content.getvalue())

    def by_user(self) -> list[dict[str, Any]]:
        """The counts, and the estimates' medians, without the slots in which a user was silent."""
        entries, granted = self.recording.entries, dict[int, list[int]]()
        for place in np.flatnonzero(~self.skipped).tolist():
            granted.setdefault(entries[place].user, []).append(place)
        return [
            {"user": user, "rnti": entries[places[0]].grant.rnti, "grants": len(places)}
            | {"silent": int(self.silent[places].sum())}
            | self._summary([place for place in places if not self.silent[place]])
            for user, places in sorted(granted.items())
        ]

    def _summary(self, places: list[int]) -> dict[str, Any]:
        """A block is good once it has passed."""
        if not places:
            return {"blocks": 0, "block_errors": 0} | dict.fromkeys((*_RATES, *_BY_LAYER))
        entries = self.recording.entries
        passed = {entries[place].block for place in places if self.crc[place]}
        blocks = dict.fromkeys(entries[place].block for place in places)
        (count := ErrorCount()).add([int(each not in passed) for each in blocks], 1)
        rates = dict(zip(_RATES, (count.rate, *count.interval()), strict=True))
        medians = {name: float(np.nanmedian(self._estimates[name][places])) for name in _BY_LAYER}
        return {"blocks": count.trials, "block_errors": count.errors} | rates | medians

    def table(self) -> str:
        rows, is_listed = self.by_user(), self.recording.schedule.is_listed
        unused = ["RNTI", "grants"] * (not is_listed) + ["silent"] * (not self.silent.any())
        columns = {title: form for title, form in _COLUMNS.items() if title not in unused}
        cells = [[_cell(form, row) for form in columns.values()] for row in rows[:_MOST_PRINTED]]
        more = f"\nrecording.json has all {len(rows):,} users." * (len(rows) > _MOST_PRINTED)
        return as_text([list(columns), *cells]) + more

    def _common(self) -> dict[str, np.ndarray]:
        sizes = np.array([8 * len(each) for each in self._payloads])
        own = {"crc": self.crc, "block_bits": sizes, "skipped": self.skipped}
        own |= {"silent": self.silent, **self._estimates}
        if (starts := self.recording.capture.first_samples) is None:
            return own
        return own | {"first_sample": np.array([starts[e.slot] for e in self.recording.entries])}

    def _by_grant(self) -> dict[str, np.ndarray]:
        entries = self.recording.entries
        own = {name: np.array([getattr(e, name) for e in entries]) for name in ("slot", "block")}
        own["rnti"] = np.array([each.grant.rnti for each in entries])
        return own | self._common() | {"payload": np.concatenate(self._payloads)}

    def _by_slot(self) -> dict[str, np.ndarray]:
        grants = self.recording.groups[0].grants
        arrays = {
            name: each.reshape(-1, len(grants), *each.shape[1:])
            for name, each in self._common().items()
        }
        arrays |= {k: arrays[k][:, 0] for k in (*_POWERS, "skipped", "first_sample") if k in arrays}
        is_sent = np.arange(arrays["sinr_db"].shape[-1]) < np.array([[g.layers] for g in grants])
        arrays |= {name: arrays[name][:, is_sent] for name in _BY_LAYER}
        for user, sizes in enumerate(arrays["block_bits"].T):
            own = self._payloads[user :: len(grants)]
            rows = [np.pad(each, (0, sizes.max() // 8 - len(each))) for each in own]
            arrays[f"bits_{user}"] = np.unpackbits(np.stack(rows), 1)
        return arrays


def _cell(form: str, row: dict[str, Any]) -> str:
    """Empty where a user that was always silent has no value."""
    return "" if any(row[name] is None and name in form for name in row) else form.format(**row)
