"""The bridge from stages to their kernels: who may take the fast path, and with what steps."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_bp.backend import kernels_accept
from unfolded_bp.beams import BeamRule, dft
from unfolded_bp.detectors.fallback import LINEAR_MMSE, is_linear_mmse
from unfolded_bp.detectors.inputs import Call, not_finite
from unfolded_bp.detectors.ladder import Outcome, extrinsic_llr
from unfolded_bp.kernels.vector.modules import all_modules, has_hooks
from unfolded_bp.layers.observation import noise_floor
from unfolded_bp.layers.stage import Belief, FusedStage, SearchStage, Stage, is_built_in
from unfolded_bp.modulation import Constellation


def why_not_fused(stages: list[Stage], call: Call) -> str | None:
    """Why the kernels cannot take this call, or None if they can."""
    if not kernels_accept(call.y, call.h, call.n0, *([] if call.prior is None else [call.prior])):
        return "the kernels need complex64 inputs on the CPU, with gradients off"
    if call.plan is not None and call.plan.basis is not None:
        return "the kernels take DFT beams only"
    for stage in stages:
        if not isinstance(stage, FusedStage):
            return f"{type(stage).__name__} has no kernel"
    modules, parameters = all_modules(stages)
    for module in modules:
        # A subclass or a hook may change what a layer does, and a kernel would not follow.
        if has_hooks(module) or not is_built_in(module):
            return f"{type(module).__name__} has no kernel, or has a hook"
    if not kernels_accept(*parameters):
        return "the kernels need float32 parameters on the CPU, with gradients off"
    return None


def detect(
    stages: list[Any], constellation: Constellation, call: Call, fallback: bool
) -> tuple[Outcome, Float[Tensor, " D"]]:
    """Run the stages' kernels. Also gives the mean energy of each channel's columns."""
    from unfolded_bp.kernels.stack import Step, run_stack

    (drops, antennas, users), vectors = call.h.shape, call.y.shape[1]
    steps = [
        Step(*stage.kernel(vectors, users))._replace(
            first=k == 0, last=k == len(stages) - 1, searches=isinstance(stage, SearchStage)
        )
        for k, stage in enumerate(stages)
    ]
    if fallback:
        at_hand = is_linear_mmse(stages[0])
        linear = steps.pop(0) if at_hand else Step(*LINEAR_MMSE.kernel(vectors, users), True, True)
        remember = Step("fallback", [{"passed_on": at_hand}], "remember")
        steps = [linear, remember, *steps, Step("fallback", [], "compare")]
    uses_plan = any(stage.uses_plan for stage in stages)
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
    on_beams = any(stage.uses_beams for stage in stages)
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
    if not searches:
        return Outcome(Belief(out.q, out.p)), out.energy
    llr = out.llr.movedim(-1, 2).flatten(3).contiguous()
    if not isinstance(stages[-1], SearchStage):
        last = extrinsic_llr(constellation, Belief(out.q, out.p), call.prior)
        llr = last.where((out.searches == searches)[..., None, None], llr)
    return Outcome(Belief(out.q, out.p, llr=llr), out.searches), out.energy
