"""Runs a detector's first stages on 16 vectors at a time, from the caller's arrays to the LLRs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.activation import Levels
from unfolded_bp.kernels.arrays import flat_of
from unfolded_bp.kernels.linalg.by_lane import room
from unfolded_bp.kernels.slot.rows import copy
from unfolded_bp.kernels.small.bits import set_llrs, set_log_prior
from unfolded_bp.kernels.small.group import (
    FLAGS,
    GROUP_SIGNATURE,
    IN_DOUBT,
    IS_LAST,
    NUMBERS,
    SEARCHED,
    UNSETTLED,
    Group,
)
from unfolded_bp.kernels.small.search_tree import MOST_LEAVES, MOST_PATHS
from unfolded_bp.kernels.small.transfer import (
    WAITING,
    Inputs,
    llrs_by_lane,
    places_for,
    read,
    set_aside,
    take_up,
)
from unfolded_bp.kernels.stages.search_output import tempered
from unfolded_bp.kernels.steps import ADDRESS, LAST, LAYERS, SEARCHES, Step, tables_of
from unfolded_bp.kernels.vector.calls import caller
from unfolded_bp.kernels.vector.lanes import lane_count, lanes_at_most
from unfolded_bp.kernels.vector.memory import (
    HEAP,
    Array,
    borrowed,
    empty,
    load,
    prefetch,
    store,
    zeros,
)
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import (
    LANES,
)
from unfolded_bp.kernels.vector.threads import in_threads

_WORTH_WAITING = 12  # with more lanes in doubt, a group goes on as it is
_call_stage = caller(GROUP_SIGNATURE)


class Program(NamedTuple):
    stages: Array
    tables: Array
    levels: Levels
    points: Array  # [M + 1, levels] each user's, and then those of the stages
    depths: Array  # [M + 1] the bits of a level, likewise
    noise_floor: float
    gain: float  # of the calibration, or 0 for none
    knee: float


class Outputs(NamedTuple):
    llr: Array  # [D T M bits]
    searches: Array  # [D T] how many searches left the vector unsettled, or empty
    energy: Array  # [D] the mean over the columns of h


class _Space(NamedTuple):
    state: Array
    arena: Array
    model: Array
    by_lane: Array
    places: Array
    waiting: Array
    numbers: Array  # of the vectors that wait


def leading_steps(steps: Sequence[Step], leaves: int) -> Sequence[Step]:
    """Those that these kernels can run: all of them, or those up to a search."""

    def fits(step: Step) -> bool:
        if step.module == "mmse_bp":
            return step.function == "run_array" and step.first and len(step.rows) == 1
        if not step.searches:
            return step.module == "ep"
        row = step.rows[0]
        is_whole = row["paths"] == leaves <= MOST_LEAVES and row["margin"] == row["wide_margin"]
        is_plain = not row["nodes"] and not row["best_path_decides"]
        return is_plain and (row["paths"] <= MOST_PATHS or is_whole)

    count = next((k for k, step in enumerate(steps) if not fits(step)), len(steps))
    while 0 < count < len(steps) and not steps[count - 1].searches:
        count -= 1
    return steps[:count]


def run_stack(
    steps: Sequence[Step],
    y: Complex[Tensor, "D T N"],
    h: Complex[Tensor, "D N M"],
    n0: Float[Tensor, " D"],
    prior: Float[Tensor, "D T M bits"] | None,
    *,
    points: Array,
    depths: Array,
    noise_floor: float,
    calibration: tuple[float, float] | None,
) -> Outputs | None:
    """The outputs as tensors, or None if a number is out of range or N0 is negative."""
    (drops, vectors, antennas), users = y.shape, h.shape[-1]
    levels = Levels(points.shape[1] // 2, float(abs(points[-1]).min()))
    is_replaced = [step.module for step in steps[:2]] == ["list_search", "ep"]
    steps = [
        step._replace(rows=[{**step.rows[0], "is_replaced": is_replaced}])
        if step.searches
        else step
        for step in steps
    ]
    stages = tables_of(steps, __package__, GROUP_SIGNATURE, by_lane=True)
    program = Program(*stages, levels, points, depths, noise_floor, *calibration or (0.0, 0.0))
    inputs = Inputs(flat_of(y), flat_of(h), flat_of(n0), flat_of(prior), vectors, antennas)
    total, bits, searches = drops * vectors, 2 * int(depths[-1]), any(s.searches for s in steps)
    llr, energy = np.empty(total * users * bits, np.float32), np.empty(drops, np.float32)
    out = Outputs(llr, np.empty(total * searches, np.int64), energy)
    are_done = in_threads(
        lambda part: _detect(
            program, inputs, out, part.start * LANES, min(part.stop * LANES, total)
        ),
        math.ceil(total / LANES),
        least=math.ceil(2**12 / (antennas * users)),
    )
    if not all(are_done):
        return None
    counts = torch.from_numpy(out.searches.reshape(drops, vectors)) if searches else None
    shaped = torch.from_numpy(llr.reshape(drops, vectors, users, bits))
    return Outputs(shaped, counts, torch.from_numpy(energy))


@kernel
def _detect(program: Program, given: Inputs, out: Outputs, first: int, stop: int) -> bool:
    users, levels = len(program.depths) - 1, program.points.shape[1]
    size, bits = 2 * users * LANES, 2 * program.depths[users]
    width, prior_rows = (users * bits + LANES) * LANES, levels if len(given.prior) else 0
    # Cut from one array, so that all that is known about a vector can be set aside at once.
    floats = 2 * users * room(users + 1) + (levels + prior_rows + 5) * size + 2 * width
    state = zeros(HEAP, (floats + (NUMBERS + LANES) * LANES) & -(LANES**2))
    arena = empty(HEAP, 2**16 + size * size)
    group = Group(
        zeros(state, users, 2, room(users + 1)),
        zeros(state, NUMBERS, LANES),
        zeros(state, size),
        zeros(state, size),
        zeros(state, prior_rows, 1, size),
        zeros(state, width),
        zeros(state, levels + 3, size),
        zeros(state, width),
        borrowed(arena),
        borrowed(program.points[users]),
        users,
        bits,
        program.levels,
    )
    model, by_lane = zeros(HEAP, given.antennas + 1, 2, room(users + 1)), empty(HEAP, width)
    waiting = empty(HEAP, (WAITING + 1) * (len(state) // LANES)), np.empty(WAITING + 1, np.int64)
    space = _Space(state, arena, model, by_lane, places_for(model, group, state), *waiting)
    return _detect_in(space, group, program, given, out, first, stop)


@helper
def _detect_in(
    space: _Space,
    group: Group,
    program: Program,
    given: Inputs,
    out: Outputs,
    start: int,
    stop: int,
) -> bool:
    """The few vectors that the first search leaves in a group wait until they fill another."""
    width, count, later = group.users * group.bits, 0, len(program.stages)
    for number in range(len(program.stages) - 1, -1, -1):
        later = number + 1 if program.stages[number, SEARCHES] else later
    while start < stop or count:
        is_new = start < stop and count < LANES
        lanes = min(LANES, stop - start if is_new else count)
        if is_new:
            floor = program.noise_floor
            if not read(group, space.model, space.places, given, out.energy, start, lanes, floor):
                return False
            for at in range(start * width, (start + LANES) * width, LANES):
                prefetch(out.llr, at + LANES * width)
            if len(given.prior):
                set_log_prior(group)
            store(1, group.numbers, IN_DOUBT, 0)
            store(0, group.numbers, UNSETTLED, 0)
        else:
            count -= lanes
            take_up(space.state, space.waiting, space.places, count, lanes)
        for number in range(0 if is_new else later, len(program.stages)):
            stage = program.stages[number]
            store(0, group.arena, 0)
            group.numbers[FLAGS, IS_LAST], group.numbers[FLAGS, SEARCHED] = (
                stage[LAST],
                number >= later,
            )
            if (
                _call_stage(
                    stage[ADDRESS], group, borrowed(program.tables[number, : stage[LAYERS]])
                )
                != 1
            ):
                return False
            if stage[SEARCHES]:
                in_doubt = load(group.numbers, IN_DOUBT, 0)
                store(load(group.numbers, UNSETTLED, 0) + in_doubt, group.numbers, UNSETTLED, 0)
                left = LANES - lane_count(lanes_at_most(in_doubt, 0))
                if not left:
                    break
                if number + 1 == later < len(program.stages) and left <= _WORTH_WAITING:
                    count = set_aside(
                        space.waiting,
                        space.numbers,
                        count,
                        space.state,
                        group,
                        space.places,
                        start,
                        lanes,
                    )
                    break
            elif stage[LAST]:
                set_llrs(group, program.points, program.depths)
        for at in range(0, width * LANES if program.gain else 0, LANES):
            store(tempered(load(group.llr, at), program.gain, program.knee), group.llr, at)
        llrs_by_lane(space.by_lane, group, space.places)
        if is_new:
            copy(out.llr, start * width, space.by_lane, 0, lanes * width)
        for k in range(lanes if len(out.searches) else 0):
            place = start + k if is_new else space.numbers[count + k]
            out.searches[place] = group.numbers[UNSETTLED, k]
            if not is_new:
                copy(out.llr, place * width, space.by_lane, k * width, width)
        start += LANES * is_new
    return True
