"""Access to the optional dependency."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch

from unfolded_bp.errors import UsageError


def sionna(module: str, purpose: str) -> ModuleType:
    """Import `sionna.<module>`, or say what `purpose` needs installed."""
    if (known := sys.modules.get(name := f"sionna.{module}".rstrip("."))) is not None:
        return known
    try:
        with keeping_seeds():
            return importlib.import_module(name)
    except ModuleNotFoundError:
        raise UsageError(
            f"{purpose} needs the extra `sionna`: pip install 'unfolded-bp[sionna]'"
        ) from None


@contextmanager
def keeping_seeds() -> Iterator[None]:
    """Importing Sionna, or setting its seed, reseeds all of PyTorch's global generators."""
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        yield


@contextmanager
def sionna_blocks_on(device: str) -> Iterator[None]:
    """A Sionna block stays where it was built, which unasked is the first GPU."""
    if (module := sys.modules.get("sionna.phy.config")) is None:
        yield
        return
    before, module.config.device = module.config.device, device
    try:
        yield
    finally:
        module.config.device = before
