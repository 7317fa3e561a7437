"""What a new grant costs, and a long recording with a new grant in every slot.

python benchmarks/grants.py [values] [decode] [recording] [--slots 3000] [--prbs 51] [--snr-db 12]
"""

import argparse
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from timing import Job, processor, race

import unfolded_bp as ubp
from unfolded_bp.nr.ofdm import Numerology
from unfolded_bp.nr.sionna import transmitters_for
from unfolded_bp.report.tables import as_text

EVALUATE = [sys.executable, str(Path(__file__).resolve().parent.parent / "evaluate.py")]
WIDTHS, ANTENNAS, SNR_DB, CARRIER_HZ = (4, 24, 132, 273), 4, 12.0, 3489.42e6
FFT_SIZES = {51: 768, 106: 1536, 273: 4096}  # for carriers of 20, 40 and 100 MHz at 30 kHz


def new_grants(prbs: int) -> Iterator[ubp.Pusch]:
    """Of 16-QAM on two layers. No cache holds a grant until it comes again."""
    for k in itertools.count():
        own = {"mcs": 10 + k % 5, "rnti": k % 2**16, "slot_number": k % 20}
        yield ubp.Pusch(prbs=prbs, layers=2, first_prb=k % 3, **own)


def heard(pusch: ubp.Pusch, snr_db: float = SNR_DB) -> tuple[torch.Tensor, torch.Tensor]:
    bits = torch.rand(pusch.block_bits) < 0.5
    x = pusch.transmit([bits])
    y = x @ torch.fft.fft(torch.eye(ANTENNAS))[: x.shape[-1]]
    return y + 10 ** (-snr_db / 20) * torch.randn_like(y), bits


def values(options: argparse.Namespace) -> None:
    rows = [["PRB", "a Pusch", "with its layout", "and a slot sent", "Sionna's transmitter"]]
    for prbs in WIDTHS:
        grants, theirs = new_grants(prbs), ubp.Pusch(prbs=prbs, layers=2)
        works = [
            lambda grants=grants: next(grants),
            lambda grants=grants: next(grants).layout,
            lambda grants=grants: (p := next(grants)).transmit([torch.zeros(p.block_bits) > 0]),
        ]
        times = race({k: [Job(each, 1)] for k, each in enumerate(works)}, 10 * options.rounds)
        times |= race({"Sionna": [Job(lambda p=theirs: transmitters_for(p, "cpu"), 1)]}, 3)
        rows.append([str(prbs), *(f"{each / 1e3:.2f}" for each in times.values())])
    print("Milliseconds for a new grant", as_text(rows), sep="\n")


def decode(options: argparse.Namespace) -> None:
    receiver, count = ubp.load_receiver("layered_turbo"), 40
    rows = [["PRB", "one grant", "a new one each", "ratio", "PuschReceiver, one grant"]]
    for prbs in WIDTHS:
        slots = [(heard(each)[0], each) for each in itertools.islice(new_grants(prbs), count)]
        y = heard(one := ubp.Pusch(prbs=prbs, layers=2, mcs=12))[0]
        theirs = ubp.PuschReceiver(transmitters_for(one, "cpu"), receiver)

        def run(slots: list[Any]) -> None:
            assert all(receiver.decode(y, ubp.Pusch(**own)).crc.all() for y, own in slots)

        jobs = {
            "same": lambda y=y, one=one: run([(y, one.settings)] * count),
            "new": lambda slots=slots: run([(y, each.settings) for y, each in slots]),
            "Sionna's": lambda y=y, r=theirs: [
                r(y.movedim(-1, 0)[None, None]) for _ in range(count)
            ],
        }
        times = race({name: [Job(each, count)] for name, each in jobs.items()}, options.rounds)
        same, new, other = (each / 1e3 for each in times.values())
        rows.append([str(prbs), f"{same:.1f}", f"{new:.1f}", f"{new / same:.2f}", f"{other:.1f}"])
    print("Milliseconds a slot in layered_turbo's decode, one slot a call", as_text(rows), sep="\n")


def write_recording(folder: Path, slots: int, width: int, snr_db: float) -> None:
    """The same slots as grids and as samples, with their settings and their blocks."""
    draw, times, grants, sent = random.Random(0), Numerology(30), [], []
    shape = slots, 14, 12 * width, ANTENNAS
    grids = np.lib.format.open_memmap(folder / "grids.npy", "w+", np.complex64, shape)
    size = FFT_SIZES[width]
    prefixes = [size * 176 // 2048] + [size * 144 // 2048] * 13
    bins = torch.arange(12 * width) - 6 * width
    with (folder / "radio.sigmf-data").open("wb") as samples:
        for slot in range(slots):
            prbs = draw.randint(1, width)
            first = draw.randint(0, width - prbs)
            own = {"prbs": prbs, "first_prb": first, "mcs": draw.randrange(20)}
            grants.append(own | {"layers": draw.randint(1, 2), "rnti": draw.randrange(1, 2**16)})
            y, bits = heard(ubp.Pusch(slot_number=slot % 20, **grants[-1]), snr_db)
            grid = 10 ** (-snr_db / 20) * torch.randn(shape[1:], dtype=y.dtype)
            grid[:, 12 * first : 12 * (first + prbs)] = y
            grids[slot], tones = grid, grid.new_zeros(14, size, ANTENNAS)
            tones[:, bins] = times.without_carrier_phase(grid, -CARRIER_HZ, slot % 20, range(14))
            for symbol, prefix in zip(torch.fft.ifft(tones, dim=1), prefixes, strict=True):
                samples.write(torch.cat((symbol[-prefix:], symbol)).numpy().tobytes())
            sent.append(np.packbits(bits))
    whole = {"datatype": "cf32_le", "sample_rate": 30e3 * size, "num_channels": ANTENNAS}
    parts = whole | {"version": "1.2.0"}, {"sample_start": 0, "frequency": CARRIER_HZ}
    whole, capture = ({f"core:{k}": v for k, v in each.items()} for each in parts)
    meta = {"global": whole, "captures": [capture], "annotations": []}
    (folder / "radio.sigmf-meta").write_text(json.dumps(meta))
    settings = {"carrier_prbs": width, "slot_number": 0, "slot_step": 1, "grants": grants}
    (folder / "grants.yaml").write_text(yaml.safe_dump(settings))
    np.save(folder / "sent.npy", np.concatenate(sent))


def recording(options: argparse.Namespace) -> None:
    rows = [["file", "MB", "seconds", "ms a slot", "peak GB", "good blocks", "all bits right"]]
    with tempfile.TemporaryDirectory() as name:
        # In a process of its own, since Linux carries a parent's peak over into its child's.
        writer = get_context("spawn").Process(
            target=write_recording,
            args=(folder := Path(name), options.slots, options.prbs, options.snr_db),
        )
        writer.start()
        writer.join()
        for file, data in (("grids.npy", "grids.npy"), ("radio.sigmf-meta", "radio.sigmf-data")):
            words = (
                "link=recorded",
                f"link.path={file}",
                "link.pusch=grants.yaml",
                f"out={file}_out",
            )
            start = time.perf_counter()
            process = subprocess.Popen([*EVALUATE, *words], cwd=folder, stdout=subprocess.DEVNULL)
            peak, seconds = os.wait4(process.pid, 0)[2].ru_maxrss, time.perf_counter() - start
            found = np.load(folder / f"{file}_out" / "layered_turbo.npz")
            figures = (folder / data).stat().st_size / 1e6, seconds, 1e3 * seconds / options.slots
            is_right = np.array_equal(found["payload"], np.load(folder / "sent.npy"))
            counts = f"{found['crc'].sum()} of {options.slots}", str(is_right)
            rows.append(
                [file, *(f"{each:.0f}" for each in figures), f"{peak * 1024 / 1e9:.2f}", *counts]
            )
    print("evaluate.py link=recorded, with a new grant in every slot", as_text(rows), sep="\n")


def main() -> None:
    parts = {each.__name__: each for each in (recording, values, decode)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--slots", type=int, default=3000)
    parser.add_argument("--prbs", type=int, default=51, choices=FFT_SIZES, help="of the carrier")
    parser.add_argument("--snr-db", type=float, default=SNR_DB, help="of the recording")
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"On {processor()}")
    for name in options.parts:
        print()
        parts[name](options)


if __name__ == "__main__":
    main()
