"""Timing on a machine whose speed drifts: everything takes turns, and medians are compared."""

import platform
import statistics
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import torch

import unfolded_bp as ubp
from unfolded_bp.simulation.link import Batch


class Job(NamedTuple):
    run: Callable[[], Any]
    vectors: int
    threads: int = 1


def race(jobs: dict[Any, list[Job]], rounds: int) -> dict[Hashable, float]:
    """Microseconds a vector for each name: the median over rounds, at its best job (batch size).

    The least time would favour short jobs on one thread, which more often find the machine quiet.
    """
    times: dict[Any, list[list[float]]] = {name: [[] for _ in each] for name, each in jobs.items()}
    threads = torch.get_num_threads()
    for _ in range(rounds + 1):
        for name, variants in jobs.items():
            for job, taken in zip(variants, times[name], strict=True):
                torch.set_num_threads(job.threads)
                start = time.perf_counter()
                job.run()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                taken.append(1e6 * (time.perf_counter() - start) / job.vectors)
    torch.set_num_threads(threads)
    # The first round compiles and warms up.
    return {name: min(statistics.median(t[1:]) for t in each) for name, each in times.items()}


def ours(detector: ubp.Detector, batch: Batch, threads: int = 1) -> Job:
    """The public call, with its checks and changes of layout."""
    arguments = batch.arguments(detector)
    return Job(torch.no_grad()(lambda: detector(*arguments)), batch.y.shape[:2].numel(), threads)


def theirs(detector: Any, batch: Batch, threads: int = 1) -> Job:
    """A Sionna detector on the same samples. It has no call for vectors that share a channel."""
    y, h = batch.y[:, 0], batch.h[:, 0]
    s = batch.n0[..., None] * torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    return Job(torch.no_grad()(lambda: detector(y, h, s)), len(y), threads)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
