"""The weights file: a description and its values, as JSON, so that loading executes no code."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded_bp.detectors import advice
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError, number
from unfolded_bp.files import read_record, write_record
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.modulation import Constellation

FILE_NAME = "weights.json"
FORMAT_VERSION = 1


def values_of(detector: Detector) -> dict[str, Any]:
    """Every scalar's value, fixed or learned, and any other state as nested lists."""
    scalars = _scalars(detector)
    values: dict[str, Any] = {name: float(scalar) for name, scalar in scalars.items()}
    for name, tensor in _other_state(detector, scalars).items():
        values[name] = tensor.tolist()
    return values


def assign(detector: Detector, values: Mapping[str, Any]) -> None:
    """Undo `values_of`."""
    scalars = _scalars(detector)
    others = _other_state(detector, scalars)
    if strays := sorted({*scalars, *others} ^ set(values)):
        raise UsageError(f"the values do not fit the detector's layers, starting at {strays[0]}")
    for name, scalar in scalars.items():
        scalar.set(number(name, values[name]))
    for name, tensor in others.items():
        stored = tensor.new_tensor(values[name])
        if stored.shape != tensor.shape or not stored.isfinite().all():
            raise UsageError(f"{name} must be finite and have the shape {list(tensor.shape)}")
        tensor.copy_(stored)


def save(path: Path, detector: Detector, training: Mapping[str, Any]) -> None:
    """Write the detector, with a summary of the training that made it."""
    record = {
        "detector": detector.description,
        "bits_per_symbol": detector.constellation.bits_per_symbol,
        "trained_for": detector.trained_for,
        "training": training,
        "values": values_of(detector),
    }
    write_record(path, FORMAT_VERSION, record)


def load(path: Path, bits_per_symbol: int | None, backend: str) -> Detector:
    """Rebuild a detector. Left out, `bits_per_symbol` is the one that it was trained for."""
    keys = ("detector", "bits_per_symbol", "trained_for", "values")
    record = read_record(path, FORMAT_VERSION, *keys)
    try:
        trained = Constellation(record["bits_per_symbol"])
        bits = trained.bits_per_symbol if bits_per_symbol is None else bits_per_symbol
        detector = Detector(record["detector"], bits, backend)
        assign(detector, record["values"])
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    detector.trained_for = record["trained_for"]
    if detector.constellation != trained:
        advice.warn(
            f"{detector.name} was trained for {trained.name}, not {detector.constellation.name}"
        )
    return detector


def _scalars(detector: Detector) -> dict[str, Scalar]:
    return {name: each for name, each in detector.named_modules() if isinstance(each, Scalar)}


def _other_state(detector: Detector, scalars: Mapping[str, Scalar]) -> dict[str, torch.Tensor]:
    state = {
        name: tensor
        for name, tensor in detector.state_dict().items()
        if name.rpartition(".")[0] not in scalars
    }
    return {name: torch.view_as_real(t) if t.is_complex() else t for name, t in state.items()}
