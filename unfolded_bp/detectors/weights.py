"""The weights file: a description and its values, as JSON, so that loading executes no code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_bp.errors import UsageError, check_number
from unfolded_bp.files import read_record, write_record
from unfolded_bp.layers.scalar import Scalar

FILE_NAME = "weights.json"
FORMAT_VERSION = 2  # adds `training.finished`, and keys of descriptions


def values_of(detector: nn.Module) -> dict[str, Any]:
    """Every scalar's value, fixed or learned, and any other state as nested lists."""
    scalars = _scalars(detector)
    values: dict[str, Any] = {name: float(scalar) for name, scalar in scalars.items()}
    for name, tensor in _other_state(detector).items():
        values[name] = tensor.tolist()
    return values


def assign(detector: nn.Module, values: Mapping[str, Any]) -> None:
    """Undo `values_of`."""
    scalars, others = _scalars(detector), _other_state(detector)
    if strays := sorted({*scalars, *others} ^ set(values)):
        raise UsageError(f"the values do not fit the detector's layers, starting at {strays[0]}")
    for name, scalar in scalars.items():
        scalar.set(check_number(name, values[name]))
    for name, tensor in others.items():
        stored = tensor.new_tensor(values[name])
        if stored.shape != tensor.shape or not stored.isfinite().all():
            raise UsageError(f"{name} must be finite and have the shape {list(tensor.shape)}")
        tensor.copy_(stored)


def save(path: Path, detector: Any, training: Mapping[str, Any]) -> None:
    """Write the detector, with a summary of the training that made it."""
    record = {
        "detector": detector.description,
        "bits_per_symbol": detector.constellation.bits_per_symbol,
        "trained_for": detector.trained_for,
        "training": training,
        "values": values_of(detector),
    }
    write_record(path, FORMAT_VERSION, record)


def read(path: Path) -> dict[str, Any]:
    return read_record(path, FORMAT_VERSION, "detector", "bits_per_symbol", "trained_for", "values")


def _scalars(detector: nn.Module) -> dict[str, Scalar]:
    return {name: each for name, each in detector.named_modules() if isinstance(each, Scalar)}


def _other_state(detector: nn.Module) -> dict[str, torch.Tensor]:
    modules = detector.named_modules(remove_duplicate=False)
    scalars = {name for name, each in modules if isinstance(each, Scalar)}
    state = {
        name: tensor
        for name, tensor in detector.state_dict().items()
        if name.rpartition(".")[0] not in scalars
    }
    return {name: torch.view_as_real(t) if t.is_complex() else t for name, t in state.items()}
