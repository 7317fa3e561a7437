"""Checking the device, and explaining the silence of a first run on a CPU."""

import os
import sys
from typing import Any

import torch

from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.tools.backend import try_kernels


def named_device(name: Any) -> torch.device:
    try:
        chosen = torch.device(str(name))
    except RuntimeError:
        raise UsageError(f"unknown device {name!r}; valid: cpu, cuda, cuda:INDEX") from None
    check_choice("device", chosen.type, ("cpu", "cuda"))
    return chosen


def existing_device(name: Any) -> str:
    """The device, once it is known to exist. Under `torchrun`, `cuda` is the rank's own GPU."""
    if (chosen := named_device(name)).type == "cpu":
        return "cpu"
    if not torch.cuda.is_available():
        raise UsageError(f"device={name} needs a GPU, and this PyTorch finds none: use device=cpu")
    index = int(os.environ.get("LOCAL_RANK", "0")) if chosen.index is None else chosen.index
    if index >= torch.cuda.device_count():
        raise UsageError(f"there is no GPU {index}: PyTorch finds {torch.cuda.device_count()}")
    return f"cuda:{index}"


def announce_compilation(device: str) -> None:
    def is_first_run() -> bool:
        from unfolded_bp.kernels.vector.runtime import cache_folder

        return (folder := cache_folder()) is None or not any(folder.iterdir())

    if device == "cpu" and try_kernels(is_first_run):
        print("Compiling the CPU kernels, which takes up to a minute.", file=sys.stderr)
