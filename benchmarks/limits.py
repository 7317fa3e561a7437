"""How far each kernel is from the processor's limits, on one thread: python benchmarks/limits.py

The counts are lower bounds: the multiply-adds of a kernel's products and factorisations, ten for
an exponential or a logarithm, and the bytes of its arguments and results.
"""

import argparse
import importlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from slot_speed import DETECTORS, SIZES, cells, slots_of
from timing import Job, ours, processor, race
from torch.utils._pytree import tree_leaves

import unfolded_bp as ubp
from unfolded_bp.beams import BeamRule
from unfolded_bp.kernels.vector.memory import load, store
from unfolded_bp.kernels.vector.processor import MANY_REGISTERS
from unfolded_bp.kernels.vector.runtime import kernel
from unfolded_bp.kernels.vector.simd import LANES, real
from unfolded_bp.report.tables import as_text

COMPLEX, EXP = 4, 10  # in real multiply-adds
TURNS = 2**22


class Work(NamedTuple):
    run: Callable[[], Any]
    operations: float
    size: int  # in bytes


@kernel
def multiply_add(numbers: np.ndarray, turns: int) -> None:
    """As many independent sums as the registers hold."""
    x, y = load(numbers, 0), load(numbers, LANES)
    a, b, c, d, e, f = x, x + 1, x + 2, x + 3, x + 4, x + 5
    g, h, i, j, k, m = x + 6, x + 7, x + 8, x + 9, x + 10, x + 11
    for _ in range(turns):
        a, b, c, d, e, f = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y, f * x + y
        if MANY_REGISTERS:
            g, h, i, j, k, m = g * x + y, h * x + y, i * x + y, j * x + y, k * x + y, m * x + y
    store(real(a + b + c + d + e + f + g + h + i + j + k + m), numbers, 2 * LANES)


def bytes_in(*things: Any) -> int:
    return sum(getattr(each, "nbytes", 0) for each in tree_leaves(things))


def vector_operations(name: str, n: int, m: int, bits: int) -> float:
    """A search is counted as one factorisation, since the rest depends on the noise."""
    gram, levels = COMPLEX * n * m * (m + 3) / 2, 2 ** (bits // 2)
    moments, llrs = 2 * m * EXP * (levels - 1), m * bits * EXP * (levels - 2)
    linear = gram + COMPLEX * (m**3 / 3 + m**2)
    groups, beams, users = BeamRule().sizes(n, m)
    filters = COMPLEX * groups * (beams**2 * (m / 2 + users + beams / 6) + beams * users * m)
    counts = {
        "mmse": linear,
        "ep, 3 layers": linear + 2 * (moments + (2 * m) ** 3 / 3 + (2 * m) ** 2),
        "layered_search": gram + COMPLEX * m**3 / 6,
        "mmse_bp": filters + 15 * (moments + COMPLEX * m**2),
        "mf_bp": 16 * n * m * (2 * COMPLEX + 2 * EXP),
        "layered_plus": linear + 15 * (moments + n * m * (2 * COMPLEX + 2)),
    }
    return counts[name] + llrs


def detectors() -> Iterator[tuple[str, Work]]:
    links = {size: ubp.Link(ubp.Rayleigh(*size), "16qam") for size in ((4, 2), (16, 8))}
    for (n, m), link in (links | {(64, 48): ubp.Link(ubp.OneRing(64, 48))}).items():
        batch, bits = link.draw(2**22 // (n * m), SIZES.get((n, m), -4)), 4 if m < 48 else 2
        others = {name: name for name in ("mmse_bp", "mf_bp", "layered_plus") if m == 48}
        for name, source in (DETECTORS | others).items():
            job = ours(ubp.load_detector(source, bits, backend="fused"), batch)
            size = bytes_in(batch.y, batch.h, batch.n0, job.run())
            operations = job.vectors * vector_operations(name, n, m, bits)
            yield f"{name}, {n} x {m}", Work(job.run, operations, size)


def posterior_operations(heard: Any, basis: Any, roots: Any, counts: Any, level: Any) -> float:
    _, windows, symbols, width, antennas = heard[0].shape
    modes, shapes = counts.sum((1, 2)).double(), (counts > 0).sum((1, 2))
    sums = width * (symbols * shapes * (shapes / 2 + antennas) + modes * (modes / 2 + antennas))
    return COMPLEX * windows * float((sums + modes**3 / 3 + modes**2 * antennas).sum())


def channel_operations(posterior: Any, time: Any, frequency: Any, *_: Any) -> float:
    (symbols, shapes), (width, size) = time.shape, frequency.shape
    windows, antennas = posterior[1].shape[1], posterior[1].shape[-1]
    modes = posterior[0].ne(0).any(-2).sum(-1).double()
    own = shapes * (modes * (size + antennas + modes) + symbols * antennas)
    return COMPLEX * windows * width * float(own.sum())


def refit_operations(given: Any, rule: Any, weights: Any) -> float:
    return given[0].numel() * (5 * EXP + sum(each.numel() for each in weights))


SLOT_KERNELS: dict[str, Callable[..., float]] = {
    "slot.posterior.posterior_of": posterior_operations,
    "slot.channel.channel_of": channel_operations,
    "slot.elements.in_elements": lambda _, at, y, h, *__: COMPLEX * len(at) * h[:, 0].numel(),
    "slot.covariance.covariances": lambda y, shares, _: 2 * shares.numel() * y.shape[-1] ** 2,
    "slot.eigen.eigh": lambda matrices: COMPLEX * 4 * matrices.numel() * matrices.shape[-1],
    "slot.symbols.moments": lambda llr, _: EXP * llr.numel(),
    "slot.refit.refitted": refit_operations,
}


def slot_kernels() -> Iterator[tuple[str, Work]]:
    """Each repeats the calls that it gets from `layered_joint`, for 8 slots of UMi on 12 PRB."""
    link, snr_db = cells()["umi, 12 PRB"]
    receive = ubp.PuschReceiver(link.transmitter(), "layered_joint")
    slots = slots_of(link, snr_db, 8)

    def calls_of(path: str) -> tuple[Any, list[Any]]:
        module, _, name = f"unfolded_bp.kernels.{path}".rpartition(".")
        function = getattr(importlib.import_module(module), name)
        with patch(f"{module}.{name}", wraps=function) as spy:
            receive(*slots)
        return function, [call.args for call in spy.call_args_list]

    def repeat(function: Any, calls: list[Any]) -> int:
        return sum(bytes_in(each, function(*each)) for each in calls)

    for path, count in SLOT_KERNELS.items():
        function, calls = calls_of(path)
        run = partial(repeat, function, calls)
        yield path.rpartition(".")[0], Work(run, sum(count(*each) for each in calls), run())
    decode, ((llr, graph, *others, passes),) = calls_of("ldpc.decode")
    noise = np.random.default_rng(0).normal(size=llr.shape).astype(np.float32)  # takes every pass
    run = partial(repeat, decode, [(noise, graph, *others, passes)])
    edges = len(llr) * passes * len(graph.column) * graph.lifting
    yield "ldpc", Work(run, edges * (2 * EXP + 8), run())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    torch.set_num_threads(1)
    works, large = dict([*detectors(), *slot_kernels()]), torch.ones(2, 2**26)
    jobs = {name: [Job(torch.no_grad()(work.run), 1)] for name, work in works.items()}
    peak = partial(multiply_add, np.full(3 * LANES, 0.5, np.float32), TURNS)
    jobs["operation"] = [Job(peak, TURNS * LANES * (12 if MANY_REGISTERS else 6))]
    jobs["byte"] = [Job(run, large.nbytes) for run in (large.sum, lambda: large[0].copy_(large[1]))]
    us = race(jobs, rounds)
    print(
        f"One thread of {processor()} does {1e-3 / us['operation']:.0f} multiply-adds, "
        f"or moves {1e-3 / us['byte']:.0f} bytes, in a nanosecond"
    )
    rows = [["kernel", "of the arithmetic", "of the memory", "times its limit"]]
    for name, work in works.items():
        shares = work.operations * us["operation"] / us[name], work.size * us["byte"] / us[name]
        rows.append([name, *(f"{each:.0%}" for each in shares), f"{1 / max(shares):.1f}"])
    print(as_text(rows))


if __name__ == "__main__":
    main()
