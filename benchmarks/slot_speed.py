"""Speed at the sizes of 5G slots, as ratios to Sionna from one run.

python benchmarks/slot_speed.py [detectors] [decoder] [receivers] [threads] [memory]
python benchmarks/slot_speed.py receivers --device cuda
"""

import argparse
import math
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from typing import Any

import torch
from decoder import noisy_words
from timing import Job, ours, processor, race, theirs

import unfolded_bp as ubp
from unfolded_bp.coding.decoder import DECODERS, USUAL_ITERATIONS, Decoder
from unfolded_bp.coding.graph import LdpcCode
from unfolded_bp.experiments.devices import existing_device
from unfolded_bp.report.tables import as_text
from unfolded_bp.tools import extras

# Es/N0 in dB at which linear MMSE has a bit error rate near 0.1 with 16-QAM.
SIZES = {(4, 2): 4, (4, 4): 8, (6, 3): 2, (8, 4): 1, (12, 6): -1, (16, 8): -2, (64, 16): -9}
DETECTORS = {
    "mmse": "mmse",
    "ep, 3 layers": {"preset": "ep", "stages": {"ep": {"layers": 3}}},
    "layered_search": "layered_search",
}
CODES = {(2, 1024): 1.4, (1, 4224): 1.1, (1, 8448): 1.05}  # at rate 1/2: the SNR in dB
WORDS, SLOTS = 8, 16
RECEIVERS = ("layered_joint", "layered_turbo")
LARGEST_SLOT = """
import re, sys, torch, unfolded_bp as ubp
link = ubp.SlotLink(ubp.Tdl(64, 12), pusch={"prbs": 273})
if sys.argv[1] == "draw":
    batch = link.draw(1, -8)
    torch.save((batch.y.movedim(-1, 1)[:, None].contiguous(), batch.message), sys.argv[2])
else:
    y, message = torch.load(sys.argv[2])
    bits = ubp.PuschReceiver(link.transmitter(), sys.argv[1])(y)
    # `getrusage` would give the parent's peak, if that is higher.
    peak = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
    print(peak, int((bits == message).all(-1).sum()))
"""


def cells() -> dict[str, tuple[ubp.SlotLink, float]]:
    """Each link, and the SNR at which `layered_joint` loses a tenth of its blocks."""
    source = ubp.Tdl(4, 2, ["B100", "C300"], top_doppler_hz=[400, 100])
    return {
        "nrx": (ubp.SlotLink(source, pusch={"prbs": 132, "ports": [0, 2]}), 4.1),
        "umi, 12 PRB": (ubp.SlotLink(ubp.UMi(16, 8), pusch={"prbs": 12}), -1.2),
    }


def detector_jobs(size: tuple[int, int], counts: tuple[int, ...], threads: int) -> dict[str, Any]:
    link = ubp.Link(ubp.Rayleigh(*size), "16qam")
    batches = [link.draw(count, SIZES[size]) for count in counts]
    return {
        name: [
            ours(ubp.load_detector(source, 4, backend="fused"), each, threads) for each in batches
        ]
        for name, source in DETECTORS.items()
    }


def detectors(rounds: int) -> None:
    lmmse = extras.sionna("phy.mimo", "this benchmark").LinearDetector
    rival, rows = lmmse("lmmse", "bit", "app", "qam", 4), [["size", "dB", "Sionna", *DETECTORS]]
    for size, snr_db in SIZES.items():
        link, most = ubp.Link(ubp.Rayleigh(*size), "16qam"), 2**21 // math.prod(size)
        jobs = detector_jobs(size, (most // 8, most // 2, 2 * most), 1)
        jobs["Sionna"] = [theirs(rival, link.draw(most // n, snr_db)) for n in (256, 64, 16, 4)]
        times = race(jobs, rounds)
        cells = [f"{times[name]:.3f} ({times['Sionna'] / times[name]:.1f})" for name in DETECTORS]
        rows.append([f"{size[0]} x {size[1]}", str(snr_db), f"{times['Sionna']:.2f}", *cells])
    print("Microseconds a vector, and in parentheses times as fast as Sionna's LMMSE")
    print(as_text(rows))


def decoder(rounds: int) -> None:
    rows = [["graph", "k", "dB", "block errors", "Sionna", "fused", "times as fast"]]
    for (graph, k), snr_db in CODES.items():
        message, llr = noisy_words(code := LdpcCode.of(graph, k), 2 * k, snr_db, 25 * WORDS)
        reference, fused = (Decoder(code, kind) for kind in DECODERS)

        def in_calls(decoder: Decoder, llr: torch.Tensor) -> torch.Tensor:
            found = [decoder.message(each, USUAL_ITERATIONS) for each in llr.split(WORDS)]
            return torch.cat(found) > 0

        jobs = {"Sionna": [Job(partial(in_calls, reference, llr[:WORDS]), WORDS * k)]}
        jobs["fused"] = [Job(partial(in_calls, fused, llr), len(llr) * k)]
        times, errors = race(jobs, rounds), int((in_calls(fused, llr) != message).any(1).sum())
        figures = [f"{1 / each:.2f}" for each in times.values()]
        figures.append(f"{times['Sionna'] / times['fused']:.0f}")
        rows.append([str(graph), str(k), str(snr_db), f"{errors} of {len(llr)}", *figures])
    print(f"Megabits of message a second, at rate 1/2 with {WORDS} blocks a call")
    print(as_text(rows))


def slots_of(
    link: ubp.SlotLink, snr_db: float, count: int, device: str = "cpu"
) -> tuple[torch.Tensor, torch.Tensor]:
    batch = link.draw(count, snr_db, device=device)
    return batch.y.movedim(-1, 1)[:, None].contiguous(), batch.true_n0


def in_batches(
    call: Any, y: torch.Tensor, no: torch.Tensor, sizes: tuple[int, ...], count: int = SLOTS
) -> list[Job]:
    """A job for each batch size, on the first `count` slots."""

    @torch.no_grad()
    def run(size: int) -> None:
        for each in zip(y[:count].split(size), no[:count].split(size), strict=True):
            call(*each)

    return [Job(partial(run, size), count) for size in sizes]


def receivers(rounds: int, device: str = "cpu") -> None:
    nr, rows = extras.sionna("phy.nr", "this benchmark"), []

    def batches(call: Any, *sizes: int) -> list[Job]:
        """A GPU gets more at once. Sionna's time does not depend on the slots, so a few serve."""
        sizes = sizes if device == "cpu" else (32, 128)
        is_ours = getattr(call, "__self__", call) in own.values() and device == "cpu"
        return in_batches(call, *slots, sizes, SLOTS if is_ours else max(sizes))

    for title, (link, snr_db) in cells().items():
        slots = slots_of(link, snr_db, SLOTS if device == "cpu" else 128, device)
        transmitter = link.transmitter(device)
        own = {name: ubp.PuschReceiver(transmitter, name) for name in RECEIVERS}
        without_decoder = nr.PUSCHReceiver(transmitter, tb_decoder=lambda x: (x, x))
        jobs = {"Sionna": batches(nr.PUSCHReceiver(transmitter), 1, 2, 4)}
        jobs |= {name: batches(each, 4, 8) for name, each in own.items()}
        jobs["Sionna, LLRs"] = batches(without_decoder, 1, 2, 4, 8)
        jobs["layered_joint, LLRs"] = batches(own["layered_joint"].reception, 4, 8)
        times = race(jobs, rounds)
        rows.append([title])
        for name, time in times.items():
            rival = times["Sionna, LLRs" if "LLRs" in name else "Sionna"]
            rows[-1].append(f"{time / 1e3:.2f}" + f" ({rival / time:.2f})" * ("Sionna" not in name))
    print("Milliseconds a slot, and in parentheses times as fast as Sionna's default receiver")
    print(as_text([["link", *times], *rows]))


def threads(rounds: int) -> None:
    jobs: dict[Any, list[Job]] = {}
    for count in (1, 2):
        for size in ((4, 2), (16, 8)):
            for name, each in detector_jobs(size, (2**23 // math.prod(size),), count).items():
                jobs[f"{name}, {size[0]} x {size[1]}", count] = each
        for title, (link, snr_db) in cells().items():
            y, no = slots_of(link, snr_db, 4 * SLOTS)
            for name in RECEIVERS:
                run = partial(ubp.PuschReceiver(link.transmitter(), name), y, no)
                jobs[f"{name}, {title}", count] = [Job(run, len(y), count)]
    times = race(jobs, rounds)
    names = [name for name, count in times if count == 1]
    rows = [[name, f"{times[name, 1] / times[name, 2]:.2f}"] for name in names]
    print(as_text([["work", "two threads, times as fast as one"], *rows]))


def memory(rounds: int) -> None:
    """In processes of their own, since drawing the slot needs more memory than receiving it."""
    with tempfile.NamedTemporaryFile() as file:
        for task in ("draw", *RECEIVERS):
            command = [sys.executable, "-c", LARGEST_SLOT, task, file.name]
            if found := subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split():
                print(
                    f"{task} on a slot of 273 PRB at 64 x 12: the whole process holds at most "
                    f"{int(found[0]) * 1024 / 1e9:.2f} GB. {int(found[1])} of 12 blocks are right"
                )


def main() -> None:
    parts = {each.__name__: each for each in (detectors, decoder, receivers, threads, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--device", default="cpu", help="for `receivers`: cpu, or a GPU")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    device = existing_device(options.device)
    extras.sionna("phy", "this benchmark").config.device = device
    if device == "cpu":
        print(f"On one thread of {processor()}, unless a table says otherwise")
    else:
        print(f"On {torch.cuda.get_device_name(device)}, with torch {torch.__version__}")
        parts["receivers"] = partial(receivers, device=device)
    for name in options.parts:
        print()
        parts[name](options.rounds)


if __name__ == "__main__":
    main()
