"""Runs a detector's stages on one channel after another, so that each stays in the cache.

Stages are called by address. Only those in use are compiled, and each of them only once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.errors import search_overflow
from unfolded_bp.kernels.activation import Levels
from unfolded_bp.kernels.arrays import array_of
from unfolded_bp.kernels.linalg.products import padded
from unfolded_bp.kernels.linalg.transform import Schedule, schedule, transform
from unfolded_bp.kernels.problem import OUT_OF_RANGE, STAGE_SIGNATURE, Carried, Problem
from unfolded_bp.kernels.steps import ADDRESS, FIRST, LAST, LAYERS, SEARCHES, Step, tables_of
from unfolded_bp.kernels.vector.calls import caller
from unfolded_bp.kernels.vector.memory import (
    HEAP,
    Array,
    borrowed,
    empty,
    load,
    prefetch,
    store,
    unzip,
    zeros,
)
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import LANES, PAIR, imag, join, lane, power, real
from unfolded_bp.kernels.vector.threads import in_threads

_DONE, _NOT_FINITE, _FAILED, _OVERFLOWED = range(4)
_STAGES = f"{__package__}.stages"
_ARENA_FLOATS = 2**15
_LEAST_ENERGY = float(np.finfo(np.float32).tiny)
_call_stage = caller(STAGE_SIGNATURE)


class Program(NamedTuple):
    """A detector, as the kernel reads it."""

    stages: Array
    tables: Array  # [stages, layers, columns]
    dft: Schedule
    levels: Levels
    points: Array
    noise_floor: float


class Outputs(NamedTuple):
    """By channel and vector. Users are padded to whole vectors until they leave this file."""

    q: Array  # [D, T, 2, M] the last stage's soft output, for vectors that no search settled
    p: Array
    llr: Array  # [D, T, bits / 2, 2, M] of the last search that saw the vector
    searches: Array  # [D, T] how many searches left the vector unsettled
    energy: Array  # [D] the mean over the columns of h


def run_stack(
    steps: Sequence[Step],
    r: Complex[Tensor, "D T N"],
    h: Complex[Tensor, "D N M"],
    n0: Float[Tensor, " D"],
    plan: tuple[Int[Tensor, "D G B"], Int[Tensor, "D G S"]],
    prior: Float[Tensor, "D T rows 2 M"] | None,
    *,
    on_beams: bool,
    points: Float[Tensor, " levels"],
    half_spacing: float,
    noise_floor: float,
) -> Outputs | None:
    """The outputs as tensors, or None if `h` is not finite.

    Args:
        r: the received vectors, already on DFT beams if `on_beams`.
        plan: the plan's beams and users, or room for them if a step chooses the plan.
        prior: as in `Carried`.
    """
    (drops, vectors, antennas), users = r.shape, h.shape[-1]
    stages, tables = tables_of(steps, _STAGES, STAGE_SIGNATURE)
    levels = Levels(len(points) // 2, half_spacing)
    dft = schedule(antennas if on_beams else 1)
    program = Program(stages, tables, dft, levels, array_of(points), noise_floor)

    width, searches = users + -users % LANES, any(step.searches for step in steps)
    prior = n0.new_empty(drops, vectors, 0, 2, users) if prior is None else prior
    inputs = [array_of(each) for each in (r, h)]
    inputs += map(array_of, (n0, *plan, torch.nn.functional.pad(prior, (0, width - users))))
    q, p = np.empty((2, drops, vectors, 2, width), np.float32)
    depth = (len(points).bit_length() - 1) * searches
    llr = np.empty((drops, vectors, depth, 2, width), np.float32)
    outputs = Outputs(q, p, llr, np.zeros((drops, vectors), np.int64), np.empty(drops, np.float32))
    statuses = in_threads(
        lambda d: _detect(
            program, *(each[d] for each in inputs), Outputs(*(o[d] for o in outputs))
        ),
        drops,
        least=math.ceil(2**15 / (max(1, vectors) * antennas * users)),
        own_pool=any(getattr(step.module_in(_STAGES), "USES_LAPACK", False) for step in steps),
    )
    if _FAILED in statuses:
        raise RuntimeError("a fused stage ran out of memory, or its SVD did not converge")
    if _OVERFLOWED in statuses:
        raise search_overflow()
    if _NOT_FINITE in statuses:
        return None
    cut = (torch.from_numpy(each)[..., :users] for each in (q, p, llr))
    return Outputs(*cut, *map(torch.from_numpy, outputs[3:]))


@kernel
def _detect(
    program: Program,
    r: Array,
    h: Array,
    n0: Array,
    beams: Array,
    selected: Array,
    prior: Array,
    out: Outputs,
) -> int:
    vectors, antennas, users = r.shape[1], h.shape[1], h.shape[2] // 2
    xi, columns = zeros(HEAP, padded(antennas), 2, users), zeros(HEAP, 2, antennas, 2, LANES)
    received, q, p = (
        zeros(HEAP, vectors, 2, antennas),
        zeros(HEAP, vectors, 2, users),
        zeros(HEAP, vectors, 2, users),
    )
    kept, index = empty(HEAP, vectors, len(program.points) + 2, 2, users), np.arange(vectors)
    arena, flat = empty(HEAP, _ARENA_FLOATS), h.reshape(len(h), antennas * 2 * users)
    for d in range(len(h)):
        out.energy[d] = energy = _energy(flat[d]) / users
        if not math.isfinite(energy):
            return _NOT_FINITE
        energy = energy if energy > _LEAST_ENERGY else 1.0
        scale = 1 / math.sqrt(energy)
        for j in range(0, users, LANES):
            _to_planes(columns[0], np.intp(0), h[d], j, scale)
            transform(xi, j, columns, program.dft)
        for j in range(0, antennas, LANES):
            _to_planes(received, j, r[d], j, scale)
        noise = max(n0[d] / energy, program.noise_floor)
        for t in range(vectors):
            index[t] = t
            for j in range(0, users, LANES):
                store(0, q, t, j)
                store(0, p, t, j)
        unsettled, searched = vectors, False
        for number in range(len(program.stages)):
            stage = program.stages[number]
            store(0, arena, 0)
            carried = Carried(
                borrowed(index),
                borrowed(program.points),
                borrowed(prior[d]),
                borrowed(kept),
                borrowed(out.llr[d]),
                searched,
            )
            problem = Problem(
                borrowed(xi),
                borrowed(received[:unsettled]),
                borrowed(q),
                borrowed(p),
                borrowed(arena),
                borrowed(flat[min(d + 1, len(h) - 1)]),
                borrowed(beams[d]),
                borrowed(selected[d]),
                noise,
                antennas,
                users,
                program.levels,
                stage[FIRST] != 0,
                stage[LAST] != 0,
                carried,
            )
            table = borrowed(program.tables[number, : stage[LAYERS]])
            status = _call_stage(stage[ADDRESS], problem, table)
            if status != 1:
                return _OVERFLOWED if status == OUT_OF_RANGE else _FAILED
            if stage[SEARCHES]:
                unsettled, searched = _close_ranks(problem, out.searches[d]), True
                if not unsettled:
                    break
        for t in range(unsettled):
            _copy(out.q[d, index[t]], q[t])
            _copy(out.p[d, index[t]], p[t])
    return _DONE


@helper
def _close_ranks(problem: Problem, searches: Array) -> int:
    """Move the vectors that are still in doubt to the front. Returns their number."""
    index, unsettled = problem.carried.index, 0
    for t in range(len(problem.r)):
        if index[t] >= 0:
            searches[index[t]] += 1
            index[unsettled] = index[t]
            _copy(problem.r[unsettled], problem.r[t])
            _copy(problem.q[unsettled], problem.q[t])
            _copy(problem.p[unsettled], problem.p[t])
            unsettled += 1
    return unsettled


@helper
def _copy(target: Array, source: Array) -> None:
    for j in range(0, source.shape[-1], LANES):
        store(load(source, j), target, j)


@helper
def _energy(flat: Array) -> float:
    whole, sums = len(flat) & -PAIR, join(0, 0)
    for at in range(0, whole, PAIR):
        sums += join(power(load(flat, at)), power(load(flat, at + LANES)))
    total = 0.0
    for k in range(LANES):
        total += lane(real(sums) + imag(sums), k)
    for at in range(whole, len(flat)):
        total += flat[at] * flat[at]
    return total


@helper
def _to_planes(planes: Array, at: int, pairs: Array, j: int, scale: float) -> None:
    """Copy up to 16 columns of (real, imaginary) pairs, from j on, into planes from `at` on."""
    count, factor = pairs.shape[1] // 2 - j, np.float32(scale)
    if count >= LANES:
        for row in range(len(pairs)):
            values = unzip(load(pairs, row, 2 * j), load(pairs, row, 2 * j + LANES))
            store(values * factor, planes, row, at)
            prefetch(pairs[row], 2 * j + PAIR + LANES)
        return
    for row in range(len(pairs)):
        store(0, planes, row, at)
        for k in range(count):
            planes[row, 0, np.uintp(at + k)] = pairs[row, np.uintp(2 * (j + k))] * factor
            planes[row, 1, np.uintp(at + k)] = pairs[row, np.uintp(2 * (j + k) + 1)] * factor
