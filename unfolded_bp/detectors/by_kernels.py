"""The bridge from stages to their kernels: who may take the fast path, and with what steps."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from unfolded_bp.beams import BeamRule, dft
from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.detectors.inputs import Call, check_values, not_finite
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.mmse_bp import LINEAR_MMSE, is_linear_mmse
from unfolded_bp.layers.observation import noise_floor
from unfolded_bp.layers.stage import (
    Belief,
    FusedStage,
    SearchStage,
    Sizes,
    Stage,
    extrinsic_llr,
    is_built_in,
)
from unfolded_bp.modulation import Constellation
from unfolded_bp.tools.backend import kernels_accept
from unfolded_bp.tools.internals import all_modules, has_hooks

_MOST_USERS, _MOST_SEARCHED_USERS, _MOST_EDGES, _MOST_SHARED_EDGES = 16, 12, 4096, 512


class Output(NamedTuple):
    llr: Float[Tensor, "D T M bits"]  # extrinsic
    searches: Int[Tensor, "D T"] | None
    energy: Float[Tensor, " D"]  # the mean over the columns of h
    is_calibrated: bool = False


def why_not_fused(stages: list[Stage], call: Call) -> str | None:
    """Why the kernels cannot take this call, or None if they can."""
    if not kernels_accept(call.y, call.h, call.n0, *([] if call.prior is None else [call.prior])):
        return "the kernels need complex64 inputs on the CPU, with gradients off"
    if call.plan is not None and call.plan.basis is not None:
        return "the kernels take DFT beams only"
    for stage in stages:
        # An inherited kernel would compute the parent's layers.
        if not isinstance(stage, FusedStage) or "kernel" not in vars(type(stage)):
            return f"{type(stage).__name__} has no kernel"
    modules, parameters = all_modules(stages)
    for module in modules:
        # A subclass or a hook may change what a layer does, and a kernel would not follow.
        if has_hooks(module) or not is_built_in(module):
            return f"{type(module).__name__} has no kernel, or has a hook"
    if not kernels_accept(*parameters):
        return "the kernels need float32 parameters on the CPU, with gradients off"
    return None


def calibration_values(calibration: Calibration | None) -> tuple[float, float] | None:
    """Its gain and knee, unless only PyTorch can apply it."""
    if type(calibration) is not Calibration:
        return None
    modules, parameters = all_modules([calibration])
    if any(map(has_hooks, modules)) or not kernels_accept(*parameters):
        return None
    return float(calibration.gain), float(calibration.knee)


def run_kernels(
    stages: list[Any],
    constellation: Constellation,
    call: Call,
    fallback: bool,
    calibration: tuple[float, float] | None = None,
    linear_for: Mixture | None = None,
) -> Output:
    """Check the call's values, and run the stages' kernels.

    Args:
        calibration: a gain and a knee, which the kernels for small systems apply themselves.
        linear_for: each user's modulation, if they differ and the stages are a linear filter.
    """
    from unfolded_bp.kernels.steps import Step

    sizes = Sizes(call.y.shape[1], *call.h.shape[1:])
    steps = [
        Step(*stage.kernel(sizes))._replace(
            first=k == 0, last=k == len(stages) - 1, searches=isinstance(stage, SearchStage)
        )
        for k, stage in enumerate(stages)
    ]
    uses_plan, on_beams = (any(getattr(s, k) for s in stages) for k in ("uses_plan", "uses_beams"))
    is_small = call.y.numel() and _is_small(sizes, any(step.searches for step in steps))
    if is_small and not (fallback or uses_plan or on_beams):
        found = _by_lane(steps, constellation, call, calibration, linear_for)
        if found is not None:
            return found
    check_values(call)  # the kernels check h as they read it
    if fallback:
        at_hand = is_linear_mmse(stages[0])
        linear = steps.pop(0) if at_hand else Step(*LINEAR_MMSE.kernel(sizes), True, True)
        remember = Step("fallback", [{"passed_on": at_hand}], "remember")
        steps = [linear, remember, *steps, Step("fallback", [], "compare")]
    return _by_channel(steps, constellation, call, linear_for, uses_plan, on_beams)


def _is_small(sizes: Sizes, searches: bool) -> bool:
    """Whether a vector in each lane is quicker, although each then prepares its channel anew."""
    most_edges = _MOST_SHARED_EDGES if sizes.vectors > 2 else _MOST_EDGES
    most_users = _MOST_SEARCHED_USERS if searches else _MOST_USERS
    return sizes.users <= most_users and sizes.antennas * sizes.users <= most_edges


def _by_lane(
    steps: list[Any],
    qam: Constellation,
    call: Call,
    calibration: tuple[float, float] | None,
    linear_for: Mixture | None,
) -> Output | None:
    """None if these kernels do not fit the steps, or meet a value that they cannot take."""
    from unfolded_bp.kernels.small.stack import leading_steps, run_stack

    users = call.h.shape[-1]
    if not (leading := leading_steps(steps, 2 ** (qam.bits_per_symbol * users))):
        return None
    bits = (qam.bits_per_symbol,) * users if linear_for is None else linear_for.bits
    points, depths = _levels((*bits, qam.bits_per_symbol))
    is_all = len(leading) == len(steps)
    out = run_stack(
        leading,
        call.y,
        call.h,
        call.n0,
        call.prior,
        points=points,
        depths=depths,
        noise_floor=noise_floor(users, torch.float32),
        calibration=calibration if is_all else None,
    )
    if out is None:
        return None
    if not is_all:  # the vectors that are left start again, where longer lists have room
        d, t = (out.searches == sum(step.searches for step in leading)).nonzero(as_tuple=True)
        if len(d):
            prior = None if call.prior is None else call.prior[d, t, None]
            rest = replace(call, y=call.y[d, t, None], h=call.h[d], n0=call.n0[d], prior=prior)
            found: Any = _by_channel(steps, qam, rest, linear_for, False, False)
            out.llr[d, t], out.searches[d, t] = found.llr[:, 0], found.searches[:, 0]
    return Output(*out, is_all and calibration is not None)


@lru_cache(maxsize=64)
def _levels(bits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A row for each modulation, filled up with zeros, and the bits of a level in each."""
    rows = [
        Constellation(each).levels(torch.empty(0, dtype=torch.float32, device="cpu"))
        for each in bits
    ]
    return pad_sequence(rows, batch_first=True).numpy(), np.array(bits) // 2


def _by_channel(
    steps: list[Any],
    constellation: Constellation,
    call: Call,
    linear_for: Mixture | None,
    uses_plan: bool,
    on_beams: bool,
) -> Output:
    from unfolded_bp.kernels.stack import run_stack
    from unfolded_bp.kernels.steps import Step

    drops, antennas, users = call.h.shape
    if call.plan is not None:
        plan = call.plan.beams, call.plan.users
    else:
        groups, beams, selected = BeamRule().sizes(antennas, users) if uses_plan else (1, 1, 1)
        room = call.h.new_empty((drops, groups, 1), dtype=torch.int64)
        plan = room.repeat(1, 1, beams), room.repeat(1, 1, selected)
        steps = [Step("plan"), *steps] if uses_plan else steps
    prior = call.prior
    if prior is not None:
        by_bit = prior.unflatten(-1, (constellation.bits_per_symbol // 2, 2)).movedim(2, -1)
        prior = torch.cat((constellation.log_prior(prior).movedim(0, 2), by_bit), 2)
    out = run_stack(
        steps,
        dft(call.y, -1) if on_beams else call.y,
        call.h,
        call.n0,
        plan,
        prior,
        on_beams=on_beams,
        points=constellation.levels(call.n0),
        half_spacing=constellation.half_spacing,
        noise_floor=noise_floor(users, torch.float32),
    )
    if out is None:
        raise not_finite("h")
    searches = sum(step.searches for step in steps)
    if linear_for is not None:
        return Output(linear_for.llr(out.q, out.p), None, out.energy)
    if not searches:
        return Output(
            extrinsic_llr(constellation, Belief(out.q, out.p), call.prior), None, out.energy
        )
    llr = out.llr.movedim(-1, 2).flatten(3).contiguous()
    if not steps[-1].searches:
        last = extrinsic_llr(constellation, Belief(out.q, out.p), call.prior)
        llr = last.where((out.searches == searches)[..., None, None], llr)
    return Output(llr, out.searches, out.energy)
