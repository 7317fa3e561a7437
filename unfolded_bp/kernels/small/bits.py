"""From the bits' priors to the levels', and from evidence to LLRs, as in `modulation.py`."""

import math

from unfolded_bp.kernels.activation import LOG2_E, exp2, level_logit, log
from unfolded_bp.kernels.small.group import IN_DOUBT, Group, first_bit
from unfolded_bp.kernels.vector.memory import Array, load, scratch_like, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import (
    LANES,
    PAIR,
    Vector,
    choose,
    larger,
    magnitude,
    real,
    smaller,
)

Sum = tuple[Vector, Vector]  # of exponentials: the largest logit, and the sum over its exponential


@helper
def set_log_prior(group: Group) -> None:
    levels = len(group.points)
    for i in range(2 * group.users):
        for bit in range(group.bits // 2):
            llr = load(group.known, first_bit(group, i) + bit * PAIR)
            share = log(1 + exp2(magnitude(llr) * -LOG2_E))
            for level in range(levels):
                own = smaller(llr if level & levels >> bit + 1 else -llr, 0) - share
                earlier = load(group.log_prior, level, 0, i * LANES) if bit else real(0)
                store(earlier + own, group.log_prior, level, 0, i * LANES)


@helper
def set_llrs(group: Group, points: Array, depths: Array) -> None:
    """Of the vectors in doubt. User m has the levels `points[m]`, of `depths[m]` bits."""
    logits, in_doubt = scratch_like(real(0)), load(group.numbers, IN_DOUBT, 0)
    for i in range(2 * group.users):
        user, at = i - (i >= group.users) * group.users, first_bit(group, i)
        q, p, depth = load(group.q, i * LANES), load(group.p, i * LANES), depths[user]
        if depth == 1:
            store(choose(in_doubt, q * -math.sqrt(8), load(group.llr, at)), group.llr, at)
            continue
        own, prior, j = points[user], group.log_prior, i * LANES
        if depth == 2:  # written out, since loops this short cost more than their work
            a, b = level_logit(q, p, own, prior, 0, 0, j), level_logit(q, p, own, prior, 1, 0, j)
            c, d = level_logit(q, p, own, prior, 2, 0, j), level_logit(q, p, own, prior, 3, 0, j)
            _set(group, at, in_doubt, _joined(a, 1, b), _joined(c, 1, d))
            _set(group, at + PAIR, in_doubt, _joined(a, 1, c), _joined(b, 1, d))
            continue
        for level in range(1 << depth):
            store(level_logit(q, p, own, prior, level, 0, j), logits, level, 0)
        for bit in range(depth):
            step = 1 << depth - bit - 1
            zero, one = (load(logits, 0, 0), real(1)), (load(logits, step, 0), real(1))
            for k in range(1, 1 << depth - 1):
                level = k + (k & -step)  # the next one whose bit is 0
                zero = _joined(*zero, load(logits, level, 0))
                one = _joined(*one, load(logits, level + step, 0))
            _set(group, at + bit * PAIR, in_doubt, zero, one)


@inlined
def _joined(top: Vector, total: Vector, logit: Vector) -> Sum:
    odds = exp2(magnitude(logit - top) * -LOG2_E)
    return larger(top, logit), choose(logit - top, total * odds + 1, total + odds)


@inlined
def _set(group: Group, at: int, in_doubt: Vector, zero: Sum, one: Sum) -> None:
    llr = (one[0] - zero[0]) + log(one[1] / zero[1]) - load(group.known, at)
    store(choose(in_doubt, llr, load(group.llr, at)), group.llr, at)
