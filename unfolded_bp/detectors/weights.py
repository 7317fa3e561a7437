"""The weights file: a description and its values, as JSON, so that loading executes no code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_bp.errors import UsageError, check_number, warn
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.tools import formats
from unfolded_bp.tools.presets import KINDS

FILE_NAME = "weights.json"
_OTHER_KIND = {
    "detector": "a receiver, which is given a slot and not the channel: it needs load_receiver, "
    "and link=pusch or link=pilots",
    "receiver": "a detector, which is given the channel: it needs load_detector and link=flat, or "
    "a receiver's Detect stage",
}


def values_of(model: nn.Module) -> dict[str, Any]:
    """Every scalar's value, fixed or learned, and any other state as nested lists."""
    scalars = _scalars(model)
    values: dict[str, Any] = {name: float(scalar) for name, scalar in scalars.items()}
    for name, tensor in _other_state(model).items():
        values[name] = tensor.tolist()
    return values


def assign(model: nn.Module, values: Mapping[str, Any]) -> None:
    """Undo `values_of`."""
    scalars, others = _scalars(model), _other_state(model)
    if strays := sorted({*scalars, *others} ^ set(values)):
        raise UsageError(f"the values do not fit the layers, starting at {strays[0]}")
    for name, scalar in scalars.items():
        scalar.set(check_number(name, values[name]))
    for name, tensor in others.items():
        stored = tensor.new_tensor(values[name])
        if stored.shape != tensor.shape or not stored.isfinite().all():
            raise UsageError(f"{name} must be finite and have the shape {list(tensor.shape)}")
        tensor.copy_(stored)


def save(path: Path, model: Any, training: Mapping[str, Any]) -> None:
    """Write a `Model`, with a summary of the training that made it."""
    record = {
        model.kind: model.description,
        "bits_per_symbol": model.bits_per_symbol,
        "trained_for": model.trained_for,
        "training": training,
        "values": values_of(model),
    }
    formats.write_record(
        path, 2 if isinstance(model.bits_per_symbol, int) else formats.WEIGHTS, record
    )


def read(path: Path, model: Any) -> dict[str, Any]:
    """The file of a `Model`, or of its class."""
    record = formats.read_record(path, formats.WEIGHTS)
    if model.kind not in record and any(kind in record for kind in KINDS):
        raise other_kind(str(path), model.kind)
    return formats.with_keys(path, record, model.kind, "bits_per_symbol", "trained_for", "values")


def restore_history(model: Any, record: Mapping[str, Any], path: Path) -> None:
    model.trained_for, model.training_summary = record["trained_for"], record.get("training", {})
    if model.training_summary.get("finished") is False:
        warn(f"the training in {path.parent} did not finish: run its command again to continue it")


def other_kind(name: str, wanted: str) -> UsageError:
    return UsageError(f"{name} is {_OTHER_KIND[wanted]}")


def _scalars(model: nn.Module) -> dict[str, Scalar]:
    return {name: each for name, each in model.named_modules() if isinstance(each, Scalar)}


def _other_state(model: nn.Module) -> dict[str, torch.Tensor]:
    modules = model.named_modules(remove_duplicate=False)
    scalars = {name for name, each in modules if isinstance(each, Scalar)}
    state = {
        name: tensor
        for name, tensor in model.state_dict().items()
        if name.rpartition(".")[0] not in scalars
    }
    return {name: torch.view_as_real(t) if t.is_complex() else t for name, t in state.items()}
