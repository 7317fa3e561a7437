"""Prints every speed ratio of docs/results/speed.md, from one run: python benchmarks/speed.py"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import torch
from plain_layered import PlainLayered
from sionna.phy import mimo
from timing import Job, ours, processor, race, theirs

import unfolded_bp as ubp
from unfolded_bp.training.loss import soft_bit_errors

EVALUATE = [sys.executable, str(Path(__file__).resolve().parent.parent / "evaluate.py")]
N, M, SNR_DB, LOW_SNR_DB = 64, 48, -4.0, -8.0
LARGE = ((256, 192), (640, 480))
OURS = {
    **{name: name for name in ("mmse", "layered_search", "layered_plus", "layered", "ep")},
    "spectral": "spectral",
    "layered_plus without fallback": {"preset": "layered_plus", "fallback": None},
}


def link(antennas: int = N, users: int = M, bits: int = 2, vectors: int = 1) -> ubp.Link:
    return ubp.Link(ubp.OneRing(antennas, users), ubp.Constellation(bits), vectors)


def detection_jobs(device: str, threads: int) -> dict[Any, list[Job]]:
    """By detector and load. Each keeps its best batch size."""
    scale = 1 if device == "cpu" else 4

    def batches(sizes: tuple[int, ...], vectors: int = 1, snr_db: float = SNR_DB) -> list[Any]:
        return [link(vectors=vectors).draw(scale * size, snr_db, device=device) for size in sizes]

    loads = {"new": batches((512, 2048)), "shared": batches((64,), 64)}
    loads["low"] = batches((2048,), snr_db=LOW_SNR_DB)
    small = batches((32, 64, 128) if device == "cpu" else (128, 512))
    ep = mimo.EPDetector("bit", 2, l=16, beta=0.8, device=device)
    lmmse = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2, device=device)
    jobs: dict[Any, list[Job]] = {
        ("Sionna EP", "new"): [theirs(ep, batch, threads) for batch in small],
        ("Sionna LMMSE", "new"): [theirs(lmmse, batch, threads) for batch in small],
    }
    for name, source in OURS.items():
        detector = ubp.load_detector(source).to(device)
        for load, each in (
            {"new": loads["new"][:1]} if name in ("ep", "spectral") else loads
        ).items():
            jobs[name, load] = [ours(detector, batch, threads) for batch in each]
    return jobs


def detection(device: str, rounds: int) -> None:
    for threads in (1, 2) if device == "cpu" else (1,):
        us = race(detection_jobs(device, threads), rounds)
        print(f"\n{device}, {threads} thread(s): us a vector (times as fast as Sionna's EP)")
        print(
            f"{'':<30} {'a new channel':>17} {'64 on a channel':>17} {f'at {LOW_SNR_DB:g} dB':>17}"
        )
        for name in ("Sionna EP", "Sionna LMMSE", *OURS):
            times = [us[name, load] for load in ("new", "shared", "low") if (name, load) in us]
            print(
                f"{name:<30}", *(f"{t:>9.1f} ({us['Sionna EP', 'new'] / t:>5.0f})" for t in times)
            )
        print(
            f"layered_search / mmse: {us['layered_search', 'new'] / us['mmse', 'new']:.2f}",
            flush=True,
        )


def training_jobs(device: str = "cpu", compiled: bool = False) -> dict[Any, list[Job]]:
    """The default step of conf/train.yaml: 32 channels with 4 vectors each."""
    default, learn = link(vectors=4), {"preset": "layered", "learn": ["sigma", "damping"]}
    batch = default.draw(32, (-6.0, 0.0), device=device)
    detector, plain = (
        ubp.load_detector(learn, backend="torch").to(device),
        PlainLayered().to(device),
    )
    arguments = batch.arguments(detector)
    torch.testing.assert_close(detector(*arguments), plain(*arguments), rtol=1e-3, atol=1e-2)
    models: dict[str, Any] = {"ours": detector, "plain complex code": plain}
    if compiled:
        models["ours, compiled"] = torch.compile(detector, fullgraph=True)
    jobs = {
        "drawing a batch": [Job(lambda: default.draw(32, (-6.0, 0.0), device=device).plan, 128)]
    }
    for name, model in models.items():
        # Repeated, so that each also runs with its own memory warm, as it does in training.
        jobs[f"step, {name}"] = [
            Job(lambda m=model: soft_bit_errors(m(*arguments), batch.bits).backward(), 128)
        ] * 2
        jobs[f"call, {name}"] = [Job(torch.no_grad()(lambda m=model: m(*arguments)), 128)] * 2
    return jobs


def training(device: str, rounds: int, compiled: bool = False) -> None:
    start = time.perf_counter()
    print("\nthe PyTorch layers of `layered`, on one thread: us a vector")
    for name, us in race(training_jobs(device, compiled), rounds).items():
        print(f"  {name:<28} {us:>8.0f}")
    print(f"  all of this took {time.perf_counter() - start:.0f} s", flush=True)


def growth(device: str, rounds: int) -> None:
    jobs = {}
    for size, bits in [((N, M), 2), ((N, M), 4), ((N, M), 6), *((each, 2) for each in LARGE)]:
        batch = link(*size, bits).draw(2**22 // (size[0] * size[1]) + 8, SNR_DB, device=device)
        jobs[size, bits] = [ours(ubp.load_detector("layered", bits).to(device), batch)]
    us = race(jobs, rounds)
    print("\n`layered`: time over that at 64 x 48 with QPSK, and the same for M N")
    for (size, bits), each in zip(jobs, us.values(), strict=True):
        print(
            f"  {size}, {bits} bits: {each / us[(N, M), 2]:.2f}, {size[0] * size[1] / (N * M):.0f}"
        )


def precision(device: str, rounds: int) -> None:
    sources = {"one-ring": ubp.OneRing(N, M), "Kronecker 0.99": ubp.Kronecker(N, M, 0.99, 0.99)}
    jobs = {}
    for name, kind, snr_db in product(("mmse", "layered"), sources, (20, 30, 50)):
        batch = ubp.Link(sources[kind]).draw(256, snr_db, device=device)
        jobs[f"{name}, {kind}, {snr_db} dB"] = [ours(ubp.load_detector(name).to(device), batch)]
    print("\nwhere channels go to double precision: us a vector")
    for name, us in race(jobs, rounds).items():
        print(f"  {name:<32} {us:>8.0f}")


def run_command(*arguments: str, until: str = "") -> tuple[float, float]:
    """Seconds until evaluate.py prints a line that starts with `until`, and its peak GB."""
    with tempfile.TemporaryDirectory() as folder:
        start, seconds = time.perf_counter(), 0.0
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*EVALUATE, *arguments], cwd=folder, text=True, **pipes) as process:
            for line in process.stdout or ():
                if not seconds and line.startswith(until):
                    seconds = time.perf_counter() - start
            # Linux carries the parent's peak over into the child's, so this runs early.
            _, status, usage = os.wait4(process.pid, 0)
    if status or not seconds:
        raise RuntimeError(f"evaluate.py {' '.join(arguments)} failed")
    return seconds, usage.ru_maxrss / 1e6


def commands(device: str, rounds: int) -> None:
    quick = "snr_db=-8", "convergence.vectors=0", f"device={device}"
    run_command(*quick)  # fills the kernels' cache
    print(f"--help: {min(run_command('--help')[0] for _ in range(2)):.1f} s")
    print(f"first result: {min(run_command(*quick, until='layered ')[0] for _ in range(2)):.1f} s")
    for antennas, users in LARGE:
        size = f"system.antennas={antennas}", f"system.users={users}"
        peak = run_command(*size, "snr_db=0", "stop.max_bits=1e5", f"device={device}")[1]
        print(f"evaluation at {antennas} x {users}: {peak:.1f} GB of main memory", flush=True)


PARTS = {part.__name__: part for part in (commands, detection, training, growth, precision)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}, compile"
    )
    parser.add_argument("--device", default="cpu", help="cpu, or a GPU such as cuda:0")
    parser.add_argument("--rounds", type=int, default=9, help="turns that each job takes")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    device = "cuda:0" if options.device == "cuda" else options.device
    name = processor() if device == "cpu" else torch.cuda.get_device_name(device)
    print(f"{name}, {os.cpu_count()} cores, torch {torch.__version__}")
    if device != "cpu":
        torch.cuda.set_device(device)
    for part in options.parts:
        if part == "compile":
            training(device, options.rounds, compiled=True)
        else:
            PARTS[part](device, options.rounds)


if __name__ == "__main__":
    main()
