"""`link=recorded`: decode a recording, count its block errors by CRC, and save what was found."""

import hashlib
import io
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from unfolded_bp.errors import check_number, warn
from unfolded_bp.experiments.devices import announce_compilation, existing_device
from unfolded_bp.experiments.diagnosis import advice
from unfolded_bp.experiments.folder import claimed
from unfolded_bp.experiments.recording import Recording
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.report.slot_figure import slot_figure
from unfolded_bp.report.style import save
from unfolded_bp.report.tables import as_text
from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.tools import formats
from unfolded_bp.tools.files import write_atomically

_BY_SLOT = ("n0", "interference", "sinr_db", "timing_offset_us", "frequency_offset_hz")
_COLUMNS = {
    "user": "{user}",
    "blocks": "{blocks:,}",
    "bad CRC": "{block_errors:,}",
    "BLER": "{bler:.3f}",
    "95% interval": "[{bler_low:.3f}, {bler_high:.3f}]",
    "SINR dB": "{sinr_db:z.1f}",
    "late us": "{timing_offset_us:z.2f}",
    "high Hz": "{frequency_offset_hz:z.0f}",
}
Arrays = dict[str, np.ndarray]


def decode_recording(settings: Mapping[str, Any], sources: list[Any], out: Path) -> None:
    options = {key: value for key, value in settings["link"].items() if key != "kind"}
    n0 = None if (given := options.pop("n0")) is None else check_number("link.n0", given, 0)
    device, recording = existing_device(settings["device"]), Recording(**options)
    receivers: dict[str, Receiver] = {}
    for source in sources:
        receiver = load_receiver(source, backend=settings["backend"], seed=settings["seed"])
        name = re.sub(r"[^\w.-]", "_", receiver.name)
        receivers[f"{name}_{len(receivers) + 1}" if name in receivers else name] = receiver.to(
            device
        )
    print(recording.reading)
    announce_compilation(device)
    record = {"pusch": asdict(recording.pusch), "slot_numbers": recording.numbers}
    experiment = {"command": "decode", "recording": _fingerprint(recording), **record, "n0": n0}
    experiment |= {"reading": [options["variable"], options["axes"]], "receivers": [*receivers]}
    with claimed(out, experiment, settings):
        summary, passes = {}, []
        for name, receiver in receivers.items():
            found = _decoded(recording, receiver, n0, device, out / name)
            _save(found, out / name, recording.files[0].path.suffix.lower() == ".mat")
            summary[name] = _by_user(found, recording)
            passes.append(found["crc"])
            print(_table(name, summary[name]))
        formats.write_record(
            out / "recording.json", formats.RECORDING, record | {"receivers": summary}
        )
    print(f"The bits, the estimates and the figures are in {out}")
    for line in advice(recording, np.logical_or.reduce(passes)):
        warn(line)


@torch.no_grad()
def _decoded(
    recording: Recording, receiver: Receiver, n0: float | None, device: str, stem: Path
) -> Arrays:
    """Arrays with one row for each slot. The first slot is drawn."""
    found: Arrays = {}
    for places, pusch, y in recording.pieces(device):
        uplink = pusch.uplink(device)
        reception = receiver(y, uplink.layout, n0)
        bits, passes = uplink.decode(uplink.layout.at_data(reception.llr), pusch.iterations)
        own = {f"bits_{u}": bits[:, u, :count].byte() for u, count in enumerate(uplink.lengths)}
        own |= {"crc": passes} | {name: getattr(reception, name) for name in _BY_SLOT}
        for name, tensor in own.items():
            rows = tensor.numpy(force=True)
            shape = len(recording.numbers), *rows.shape[1:]
            found.setdefault(name, np.empty(shape, rows.dtype))[places] = rows
        if places[0] == 0:
            h, symbols = (each[0].numpy(force=True) for each in (reception.h, reception.symbols))
            is_data, title = uplink.layout.is_data.cpu().numpy(), f"{stem.name}: the first slot"
            save(slot_figure(title, h, symbols, is_data, pusch.owners), stem)
    return found


def _save(found: Arrays, stem: Path, for_matlab: bool) -> None:
    arrays: dict[str, Any] = {"format_version": formats.RECORDING, **found}
    np.savez_compressed(content := io.BytesIO(), **arrays)
    write_atomically(stem.with_name(f"{stem.name}.npz"), content.getvalue())
    if for_matlab:
        scipy.io.savemat(content := io.BytesIO(), arrays, do_compression=True, oned_as="column")
        write_atomically(stem.with_name(f"{stem.name}.mat"), content.getvalue())


def _by_user(found: Arrays, recording: Recording) -> list[dict[str, Any]]:
    """The counts, and the estimates' medians over slots and layers."""
    rows = []
    for user, passes in enumerate(found["crc"].T):
        (count := ErrorCount()).add((~passes).astype(int).tolist(), 1)
        (low, high), is_own = count.interval(), np.equal(recording.pusch.owners, user)
        row = {"user": user, "blocks": count.trials, "block_errors": count.errors}
        medians = {name: float(np.median(found[name][:, is_own])) for name in _BY_SLOT[2:]}
        rows.append(row | {"bler": count.rate, "bler_low": low, "bler_high": high} | medians)
    return rows


def _table(name: str, rows: list[dict[str, Any]]) -> str:
    cells = [[form.format(**row) for form in _COLUMNS.values()] for row in rows]
    return f"{name}\n{as_text([list(_COLUMNS), *cells])}"


def _fingerprint(recording: Recording) -> str:
    digest = hashlib.sha256()
    for each in recording.files:
        with each.path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:16]
