"""Runs a detector's stages on one channel after another, so that each stays in the cache.

Stages are called by address. Only those in use are compiled, and each of them only once.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from unfolded_bp.kernels import spectral_bp
from unfolded_bp.kernels.activation import Levels
from unfolded_bp.kernels.linalg import padded
from unfolded_bp.kernels.memory import (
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
from unfolded_bp.kernels.problem import STAGE_SIGNATURE, Problem
from unfolded_bp.kernels.runtime import c_function, helper, kernel
from unfolded_bp.kernels.selection import plan_from_channel
from unfolded_bp.kernels.simd import LANES, PAIR, imag, join, lane, power, real
from unfolded_bp.kernels.threads import in_threads
from unfolded_bp.kernels.transform import Schedule, schedule, transform

StageKernel = Callable[[Problem, Array], int]
_DONE, _NOT_FINITE, _FAILED = range(3)
_ARENA_FLOATS = 2**15
_LEAST_ENERGY = float(np.finfo(np.float32).tiny)


class Program(NamedTuple):
    """A detector, as the kernel reads it."""

    addresses: Array  # [stages]
    layers: Array  # [stages]; a stage without layers chooses the plan
    tables: Array  # [stages, layers, columns]
    steps: Schedule
    levels: Levels
    noise_floor: float


def run_stack(
    stages: Sequence[tuple[StageKernel, list[list[float]]]],
    r: Complex[Tensor, "D T N"],
    h: Complex[Tensor, "D N M"],
    n0: Float[Tensor, " D"],
    plan: tuple[Int[Tensor, "D G B"], Int[Tensor, "D G S"]],
    *,
    choose_plan: bool,
    on_beams: bool,
    levels: Levels,
    noise_floor: float,
) -> tuple[Float[Tensor, "D T 2 M"], Float[Tensor, "D T 2 M"]] | None:
    """The last stage's soft output (q, p), or None if `h` is not finite.

    Args:
        stages: each stage's kernel and table.
        r: the received vectors, already on DFT beams if `on_beams`.
        plan: the plan's beams and users; with `choose_plan`, room for them.
    """
    (drops, vectors, antennas), users = r.shape, h.shape[-1]
    stages = [(plan_from_channel, []), *stages] if choose_plan else stages
    layers = np.array([len(table) for _, table in stages])
    columns = max(len(row) for _, table in stages for row in table)
    tables = np.zeros((len(stages), layers.max(), columns), np.float32)
    for index, (_, table) in enumerate(stages):
        if table:
            tables[index, : len(table), : len(table[0])] = table
    addresses = np.array([compiled(function).address for function, _ in stages], np.int64)
    steps = schedule(antennas if on_beams else 1)
    program = Program(addresses, layers, tables, steps, levels, noise_floor)

    received, channels = (_array(each).view(np.float32) for each in (r, h))
    noise, beams, selected = _array(n0), _array(plan[0]), _array(plan[1])
    q, p = np.empty((2, drops, vectors, 2, users + -users % LANES), np.float32)
    statuses = in_threads(
        lambda d: _detect(
            program, received[d], channels[d], noise[d], beams[d], selected[d], q[d], p[d]
        ),
        drops,
        least=math.ceil(2**15 / (max(1, vectors) * antennas * users)),
        own_pool=any(function is spectral_bp.run for function, _ in stages),
    )
    if _FAILED in statuses:
        raise RuntimeError("a fused stage ran out of memory, or its SVD did not converge")
    if _NOT_FINITE in statuses:
        return None
    return torch.from_numpy(q[..., :users]), torch.from_numpy(p[..., :users])


@cache
def compiled(function: StageKernel) -> Any:
    """A stage kernel as machine code."""
    return c_function(function, STAGE_SIGNATURE)


def _array(tensor: Tensor) -> Array:
    # Flattened first: an axis of size 1 may have any stride, which a change of dtype refuses.
    flat = tensor.detach().resolve_conj().resolve_neg().contiguous().view(-1).numpy()
    return np.ascontiguousarray(flat).reshape(tensor.shape)


@intrinsic
def _call_stage(typing: Any, address: Any, problem: Any, table: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values[1:]])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.int64(types.int64, *STAGE_SIGNATURE.args), generate


@kernel
def _detect(
    program: Program,
    r: Array,
    h: Array,
    n0: Array,
    beams: Array,
    selected: Array,
    q_out: Array,
    p_out: Array,
) -> int:
    vectors, antennas, users = r.shape[1], h.shape[1], h.shape[2] // 2
    xi, columns = zeros(HEAP, padded(antennas), 2, users), zeros(HEAP, 2, antennas, 2, LANES)
    received, q, p = (
        zeros(HEAP, vectors, 2, antennas),
        zeros(HEAP, vectors, 2, users),
        zeros(HEAP, vectors, 2, users),
    )
    arena, flat = empty(HEAP, _ARENA_FLOATS), h.reshape(len(h), antennas * 2 * users)
    for d in range(len(h)):
        energy = _energy(flat[d]) / users
        if not math.isfinite(energy):
            return _NOT_FINITE
        energy = energy if energy > _LEAST_ENERGY else 1.0
        scale = 1 / math.sqrt(energy)
        for j in range(0, users, LANES):
            _to_planes(columns[0], np.intp(0), h[d], j, scale)
            transform(xi, j, columns, program.steps)
        for j in range(0, antennas, LANES):
            _to_planes(received, j, r[d], j, scale)
        noise = max(n0[d] / energy, program.noise_floor)
        for t in range(vectors):
            for j in range(0, users, LANES):
                store(0, q, t, j)
                store(0, p, t, j)
        layers_before = 0
        for stage in range(len(program.addresses)):
            first, last = layers_before == 0, stage == len(program.addresses) - 1
            store(0, arena, 0)
            problem = Problem(
                borrowed(xi),
                borrowed(received),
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
                first,
                last,
            )
            table = borrowed(program.tables[stage, : program.layers[stage]])
            if _call_stage(program.addresses[stage], problem, table) != 1:
                return _FAILED
            layers_before += len(table)
        for t in range(vectors):
            for j in range(0, users, LANES):
                store(load(q, t, j), q_out, d, t, j)
                store(load(p, t, j), p_out, d, t, j)
    return _DONE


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
