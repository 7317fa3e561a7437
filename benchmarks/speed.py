"""Prints every speed ratio of docs/performance.md, from one run: python benchmarks/speed.py"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from assembly import KERNELS, multiply_adds
from plain_layered import PlainLayered
from sionna.phy import mimo
from timing import Job, ours, processor, race, sionna_ep, theirs

import unfolded_bp as ubp
from unfolded_bp.training.loss import cross_entropy

EVALUATE = [sys.executable, str(Path(__file__).resolve().parent.parent / "evaluate.py")]
N, M, SNR_DB = 64, 48, -4.0
LARGE = ((256, 192), (640, 480))
OURS = ("layered", "layered_learned", "layered_plus", "ep", "mmse")
LASTING = "layered_plus, 64 vectors a channel"
BEAMS_IN_USE = 55  # on average, at this size

# Floating-point operations a vector that each algorithm needs; an activation counts 30 a symbol.
_FFT, _GRAM = 5 * N * 6 * M, 4 * N * M * M
_GROUPS = 8 * 8 * (1.5 * 8 * 8 * 16 + 8**3 / 2 + 8 * 16 * M)
_LMMSE = _GRAM + 8 * M**3 / 3 + 8 * N * M
FLOPS = {
    "mmse": _LMMSE,
    "layered": _FFT + _GROUPS + 7 * (8 * M * M + 30 * M) + BEAMS_IN_USE * M * (8 * 22 + 7 * 34),
    "layered_plus": _FFT + _LMMSE + 15 * (20 * N * M + 30 * M),
    "ep": _GRAM + 16 * (2 * (2 * M) ** 3 / 3 + 5 * (2 * M) ** 2),
}


def link(antennas: int = N, users: int = M, bits: int = 2, vectors: int = 1) -> ubp.Link:
    return ubp.Link(ubp.OneRing(antennas, users), ubp.Constellation(bits), vectors)


def detection_jobs() -> dict[Any, list[Job]]:
    paper, lasting = link(), link(vectors=64)
    batches = [paper.draw(size, SNR_DB) for size in (512, 2048, 8192)]
    small = [paper.draw(size, SNR_DB) for size in (32, 64, 128)]
    shared, square = [lasting.draw(size, SNR_DB) for size in (64, 128)], torch.randn(1536, 1536)
    detectors = {name: ubp.load_detector(name) for name in OURS}
    lmmse, layered = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2), detectors["layered"]
    jobs: dict[Any, list[Job]] = {}
    for threads in (1, 2):
        jobs["Sionna EP", threads] = [theirs(sionna_ep(), b, threads) for b in small]
        jobs["Sionna LMMSE", threads] = [
            theirs(lmmse, b, threads) for b in [*small, paper.draw(256, SNR_DB)]
        ]
        for name, detector in detectors.items():
            sizes = batches[:1] if name == "ep" else batches
            jobs[name, threads] = [ours(detector, b, threads) for b in sizes]
        jobs[LASTING, threads] = [ours(detectors["layered_plus"], b, threads) for b in shared]
        jobs["matmul", threads] = [Job(lambda: square @ square, 2 * 1536**3, threads)]
    jobs["no plan"] = [ours(layered, b, with_plan=False) for b in batches[:2]]
    jobs["draw"] = [Job(lambda d=d: paper.draw(d, SNR_DB).plan, d) for d in (128, 500)]
    for bits in (4, 6):
        detector = ubp.load_detector("layered", bits, backend="fused")
        jobs["bits", bits] = [ours(detector, link(bits=bits).draw(d, 6.0)) for d in (512, 2048)]
    for size in LARGE:
        jobs[size] = [ours(layered, link(*size).draw(2**24 // (size[0] * size[1]), SNR_DB))]
    return jobs


def training_jobs() -> dict[Any, list[Job]]:
    """The default step of conf/train.yaml: 32 channels with 4 vectors each."""
    default, jobs = link(vectors=4), {}
    batch = default.draw(32, (-6.0, 0.0))
    detector, plain = (
        ubp.load_detector({"preset": "layered", "learn": ["sigma", "damping"]}),
        PlainLayered(),
    )
    arguments = batch.arguments(detector)
    torch.testing.assert_close(detector(*arguments), plain(*arguments), rtol=1e-3, atol=1e-2)

    def step(model: torch.nn.Module) -> None:
        cross_entropy(model(*arguments), batch.bits).sum((-2, -1)).log1p().mean().backward()

    for threads in (1, 2):
        jobs["data", threads] = [Job(lambda: default.draw(32, (-6.0, 0.0)).plan, 128, threads)]
        # Repeated, so that each side also runs with its own memory warm, as it does in training.
        jobs["step", threads] = [Job(lambda: step(detector), 128, threads)] * 2
        jobs["plain step", threads] = [Job(lambda: step(plain), 128, threads)] * 2
    return jobs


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


def show(what: str, value: float, target: str = "") -> None:
    met = {"": "", ">": value >= float(target[1:] or 0), "<": value <= float(target[1:] or 0)}
    verdict = {"": "", True: "met", False: "MISSED"}[met[target[:1]]]
    print(f"{what:<62} {value:>8.2f}  {target:<6} {verdict}", flush=True)


def commands() -> None:
    link().draw(8, 0.0)
    run_command("snr_db=-8", "convergence.vectors=0")  # fills the kernels' cache
    show("--help, seconds", min(run_command("--help")[0] for _ in range(3)), "<2")
    first = [run_command("snr_db=-8", "convergence.vectors=0", until="layered ") for _ in range(3)]
    show("first result, seconds", min(first)[0], "<6")
    for antennas, users in LARGE:
        size = f"system.antennas={antennas}", f"system.users={users}"
        peak = run_command(*size, "snr_db=0", "stop.max_bits=1e5")[1]
        show(f"evaluation at {antennas} x {users}, peak GB", peak, "<2")


def ratios(rounds: int) -> None:
    us = race(detection_jobs(), rounds) | race(training_jobs(), rounds)
    print("\nmicroseconds a vector, on 1 and 2 threads")
    for name in ("Sionna EP", "Sionna LMMSE", *OURS, LASTING, "step", "plain step"):
        print(f"  {name:<36} {us[name, 1]:>9.1f} {us[name, 2]:>9.1f}")
    targets = {"layered": ">100", "layered_learned": ">100", "layered_plus": ">120"}
    targets |= {LASTING: ">250", "ep": ">8"}
    for threads in (1, 2):
        print(f"\n{threads} thread(s) on both sides")
        for name, target in targets.items():
            show(f"Sionna EP / {name}", us["Sionna EP", threads] / us[name, threads], target)
        show("Sionna LMMSE / mmse", us["Sionna LMMSE", threads] / us["mmse", threads], ">5")
        data, step = us["data", threads], us["step", threads]
        show("training step: share of data generation", data / (data + step), "<0.2")
        show("training step: plain complex code / ours", us["plain step", threads] / step, ">2")
    print("\n1 thread")
    layered = us["layered", 1]
    show("Sionna EP / layered, choosing its own plan", us["Sionna EP", 1] / us["no plan"])
    show("drop, plan, channel and vector / layered", us["draw"] / layered, "<2")
    show("16-QAM / QPSK", us["bits", 4] / layered, "<2.5")
    show("64-QAM / QPSK", us["bits", 6] / layered)
    for size in LARGE:
        growth = us[size] / layered / (size[0] * size[1] / (N * M))
        show(f"{size[0]} x {size[1]}: growth of time / growth of MN", growth, "<1.5")
    for name in OURS:
        show(f"{name}: 1 thread / 2 threads", us[name, 1] / us[name, 2], ">1.7")
    show("float32 matrix product: 1 thread / 2 threads", us["matmul", 1] / us["matmul", 2])
    show("float32 matrix product, GFLOP/s", 1e-3 / us["matmul", 1])
    for name, flops in FLOPS.items():
        show(f"{name}: share of that rate", flops * us["matmul", 1] / us[name, 1])


def same_error_rate(drops: int) -> None:
    errors = {"ep": 0, "Sionna EP": 0}
    for index in range(drops // 100):
        batch = link().draw(100, -6.0, index=index)
        for name, job in zip(
            errors, (ours(ubp.load_detector("ep"), batch), theirs(sionna_ep(), batch)), strict=True
        ):
            errors[name] += int(((job.run() > 0).view_as(batch.bits) != batch.bits).sum())
    print(f"\nbit errors among the same {drops * 2 * M:,} bits at -6 dB: {errors}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, help="turns that each job takes")
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    print(f"{processor()}, {os.cpu_count()} cores, torch {torch.__version__}")
    commands()
    ratios(rounds)
    same_error_rate(3000)
    print("\nfused multiply-adds in the assembly")
    for name, function in KERNELS.items():
        print(f"  {name:<18} {multiply_adds(function)}", flush=True)


if __name__ == "__main__":
    main()
