"""The bridge from stages to their kernels: who may take the fast path, and with what tables."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from unfolded_bp.backend import kernels_accept
from unfolded_bp.beams import BeamRule, dft
from unfolded_bp.detectors.inputs import Call, not_finite
from unfolded_bp.layers.activation import Activation
from unfolded_bp.layers.ep import LEAST_VARIANCE, Ep, EpLayer
from unfolded_bp.layers.gamp import Gamp, GampLayer
from unfolded_bp.layers.mf_gabp import MfGabp, MfGabpFirstLayer, MfGabpLayer
from unfolded_bp.layers.mmse_bp import MmseBp, MmseBpLayer
from unfolded_bp.layers.observation import noise_floor
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.spectral_bp import SpectralBp, SpectralBpLayer
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation

Fused = tuple[Callable[..., int], list[list[float]]]  # a kernel, and a row for each layer
_BATCHED_VECTORS = 12  # a channel; from here on, lanes of vectors beat lanes of users


def obstacle(stages: list[Stage], call: Call) -> str | None:
    """Why the kernels cannot take this call, or None if they can."""
    if not kernels_accept(call.y, call.h, call.n0):
        return "the kernels need complex64 inputs on the CPU, with gradients off"
    if call.plan is not None and call.plan.basis is not None:
        return "the kernels take DFT beams only"
    modules: list[nn.Module] = list(stages)
    for module in modules:
        # A subclass or a hook may change what a layer does, and a kernel would not follow.
        if type(module) not in _KNOWN or module._forward_hooks or module._forward_pre_hooks:
            return f"{type(module).__name__} has no kernel, or has a hook"
        if module._parameters and not kernels_accept(*module.parameters(recurse=False)):
            return "the kernels need float32 parameters on the CPU, with gradients off"
        modules += (child for child in module._modules.values() if child is not None)
    return None


def detect(stages: list[Stage], constellation: Constellation, call: Call) -> Belief:
    """The last stage's soft output."""
    from unfolded_bp.kernels.activation import Levels
    from unfolded_bp.kernels.stack import run_stack

    drops, antennas, users = call.h.shape
    uses_plan = any(stage.uses_plan for stage in stages)
    on_beams = any(stage.uses_beams for stage in stages)
    if call.plan is not None:
        plan = call.plan.beams, call.plan.users
    else:
        groups, beams, selected = BeamRule().sizes(antennas, users) if uses_plan else (1, 1, 1)
        room = call.h.new_empty((drops, groups, 1), dtype=torch.int64)
        plan = room.repeat(1, 1, beams), room.repeat(1, 1, selected)
    result = run_stack(
        [_TABLES[type(stage)](stage, call.y.shape[1]) for stage in stages],
        dft(call.y, -1) if on_beams else call.y,
        call.h,
        call.n0,
        plan,
        choose_plan=uses_plan and call.plan is None,
        on_beams=on_beams,
        levels=Levels(constellation.level_count // 2, constellation.half_spacing),
        noise_floor=noise_floor(users, torch.float32),
    )
    if result is None:
        raise not_finite("h")
    return Belief(*result)


def _value(scalar: Scalar | None) -> float:
    return 0.0 if scalar is None else float(scalar)


def _curve(activation: Activation | None, sigma: float = 1.0) -> list[float]:
    """Gain and shape. A detector's first layer has no activation, and its replicas are 0."""
    if activation is None:
        return [0.0, 0.0]
    return [sigma * float(activation.gain), float(activation.shape)]


def _mmse_bp(stage: Any, vectors: int) -> Fused:
    from unfolded_bp.kernels.mmse_bp import run_array, run_groups

    table = [[*_curve(layer.f1), _value(layer.damping)] for layer in stage.layers]
    return run_groups if stage.uses_plan else run_array, table


def _spectral_bp(stage: Any, vectors: int) -> Fused:
    from unfolded_bp.kernels.spectral_bp import run

    return run, [
        [*_curve(layer.f1), _value(layer.damping), float(layer.prior_variance), not stage.uses_plan]
        for layer in stage.layers
    ]


def _mf_gabp(stage: Any, vectors: int) -> Fused:
    from unfolded_bp.kernels.mf_gabp import run

    first, *later = stage.layers
    rows = [[*_curve(first.f1), 0.0, 0, 0]]
    for layer in later:
        curve = _curve(layer.activation, float(layer.sigma) if stage.scaled else 1.0)
        rows.append([*curve, float(layer.damping), layer.visits[0], len(layer.visits)])
    return run, [[*row, stage.sets, stage.scaled] for row in rows]


def _gamp(stage: Any, vectors: int) -> Fused:
    from unfolded_bp.kernels import gamp, gamp_batched

    table = [[_value(getattr(layer, name)) for name in gamp.COLUMNS] for layer in stage.layers]
    return gamp_batched.run if vectors >= _BATCHED_VECTORS else gamp.run, table


def _ep(stage: Any, vectors: int) -> Fused:
    from unfolded_bp.kernels.ep import run

    return run, [[_value(layer.damping), LEAST_VARIANCE] for layer in stage.layers]


_TABLES = {MmseBp: _mmse_bp, SpectralBp: _spectral_bp, MfGabp: _mf_gabp, Gamp: _gamp, Ep: _ep}
_LAYERS = (MmseBpLayer, SpectralBpLayer, MfGabpFirstLayer, MfGabpLayer, GampLayer, EpLayer)
_KNOWN = {*_TABLES, *_LAYERS, Activation, Scalar, nn.ModuleList}
