"""`link=recorded`: decode a recording, count its block errors by CRC, and save what was found."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_bp.errors import UsageError, check_number, warn
from unfolded_bp.experiments.devices import announce_compilation, existing_device
from unfolded_bp.experiments.diagnosis import advice, silences
from unfolded_bp.experiments.findings import Findings
from unfolded_bp.experiments.folder import claimed
from unfolded_bp.experiments.identity import digest
from unfolded_bp.experiments.recording import Group, Recording
from unfolded_bp.nr.code import Block
from unfolded_bp.nr.sionna import as_sionna_sends
from unfolded_bp.nr.transport import TransportCode
from unfolded_bp.receivers.blocks import without_gradients
from unfolded_bp.receivers.conventions import Attempt, attempts
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.report.slot_figure import slot_figure
from unfolded_bp.report.style import save
from unfolded_bp.tools import formats
from unfolded_bp.tools.progress import progress_bar

_MOST_NAMED = 10


def decode_recording(settings: Mapping[str, Any], sources: list[Any], out: Path) -> None:
    options = {key: value for key, value in settings["link"].items() if key != "kind"}
    n0 = None if (given := options.pop("n0")) is None else check_number("link.n0", given, 0)
    device, recording = existing_device(settings["device"]), Recording(**options)
    stations: dict[str, _Station] = {}
    for source in sources:
        receiver = load_receiver(source, backend=settings["backend"], seed=settings["seed"])
        name = re.sub(r"[^\w.-]", "_", receiver.name)
        name = f"{name}_{len(stations) + 1}" if name in stations else name
        stations[name] = _Station(receiver.to(device), recording, n0, out / name)
    print(recording.capture.reading)
    announce_compilation(device)
    record = _settings_of(recording)
    experiment = {"command": "decode", "recording": _fingerprint(recording), **record, "n0": n0}
    experiment |= {"reading": [options["variable"], options["axes"]], "receivers": [*stations]}
    if "grants" in record:
        experiment["grants"] = digest(record["grants"])
    with claimed(out, experiment, settings):
        with progress_bar(len(recording.groups), "Decoding") as bar:
            for groups, y in recording.pieces(device):
                for station in stations.values():
                    station.decode(groups, y)
                bar.update(len(groups))
        findings = {name: each.findings for name, each in stations.items()}
        if next(iter(findings.values())).skipped.all():
            raise UsageError(f"nothing can be decoded: {'; '.join(_skipped(recording))}")
        passes = np.logical_or.reduce([each.crc for each in findings.values()])
        silent = silences(recording, passes, next(iter(findings.values())).noise)
        for name, each in findings.items():
            each.silent = silent
            each.save(out / name, recording.capture.paths[0].suffix.lower() == ".mat")
            print(name, each.table(), sep="\n")
        record["skipped_slots"] = sorted(recording.skipped)
        record["receivers"] = {name: each.by_user() for name, each in findings.items()}
        formats.write_record(out / "recording.json", formats.RECORDING, record)
    print(f"The bits, the estimates and the figures are in {out}")
    for line in _skipped(recording):
        warn(f"{line}. They are skipped, and not counted.")
    for line in advice(recording, passes):
        warn(line)


class _Station:
    """A receiver with its HARQ buffers. It draws the first slot that it decodes."""

    def __init__(
        self, receiver: Receiver, recording: Recording, n0: float | None, stem: Path
    ) -> None:
        self.receiver, self.recording, self.n0, self.stem = receiver, recording, n0, stem
        self.findings = Findings(recording)
        self._buffers: dict[int, dict[TransportCode, Block]] = {}
        self._to_come = Counter(each.block for each in recording.entries)

    def decode(self, groups: list[Group], y: torch.Tensor) -> None:
        uplink = self.recording.uplink(groups[0], str(y.device))
        blocks = [self.recording.entries[place].block for place in groups[0].places]
        earlier = [self._buffers.pop(each, {}) for each in blocks]
        n0 = None if self.n0 is None else y.new_full((len(y),), self.n0, dtype=torch.float64)
        is_first, others = self.findings.skipped.all(), [as_sionna_sends(g) for g in uplink.grants]
        with without_gradients(self.receiver):
            tried = list(attempts(self.receiver, [y], uplink, others, n0, earlier))
            for attempt in tried:
                self.findings.add(groups, attempt)
            if is_first:
                self._draw([a for a in tried if a.slots[0] == 0 and a.is_better[0].any()][-1])
        self._to_come.subtract(blocks)
        for user, block in enumerate(blocks):
            if self._to_come[block]:
                # Under each code, the attempt that counts leaves its soft bits.
                own = tried[::-1] + [each for each in tried if each.is_better[0, user]]
                kept = {each.blocks[user].code: each.blocks[user] for each in own}
                self._buffers[block] = earlier[user] | kept

    def _draw(self, attempt: Attempt) -> None:
        reception, uplink = attempt.reception, attempt.uplink
        shown = reception.h[0], reception.symbols[0], uplink.layout.is_data
        h, symbols, is_data = (each.numpy(force=True) for each in shown)
        title = f"{self.stem.name}: the first slot"
        save(slot_figure(title, h, symbols, is_data, uplink.owners), self.stem)


def _settings_of(recording: Recording) -> dict[str, Any]:
    schedule = recording.schedule
    first = schedule.puschs[0].settings | {"slot_number": recording.entries[0].grant.slot_number}
    record = {"pusch": first, "slot_numbers": recording.capture.numbers}
    own = ("grants", "carrier_hz", "first_sample")
    return record | {key: schedule.given[key] for key in own if key in schedule.given}


def _skipped(recording: Recording) -> list[str]:
    lines = []
    for reason in dict.fromkeys(recording.skipped.values()):
        slots = sorted(slot for slot, own in recording.skipped.items() if own == reason)
        more = f" and {len(slots) - _MOST_NAMED:,} more" * (len(slots) > _MOST_NAMED)
        named = ", ".join(map(str, slots[:_MOST_NAMED]))
        lines.append(f"these slots, counted from 0, {reason}: {named}{more}")
    return lines


def _fingerprint(recording: Recording) -> str:
    whole = hashlib.sha256()
    for path in recording.capture.paths:
        with path.open("rb") as stream:
            whole.update(hashlib.file_digest(stream, "sha256").digest())
    return whole.hexdigest()[:16]
