"""Small tools around PyTorch: what a tensor is used for, constants, seeds and modes."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_MOST_DECOMPOSED = 2**12
# PyTorch 2.9 added a switch of TF32 for each backend.
_NEWER_SWITCHES: Any = (
    (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    if hasattr(torch.backends.mkldnn, "matmul")
    else ()
)


def is_traced(*tensors: Tensor) -> bool:
    """Whether `torch.compile`, `torch.export`, `torch.func` or forward mode is at work."""
    return torch.compiler.is_compiling() or any(
        torch.func.debug_unwrap(tensor, recurse=False) is not tensor
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
        if type(tensor) is not nn.Parameter  # which is never a wrapper, and there are many
    )


def needs_derivative(tensor: Tensor) -> bool:
    """Whether a derivative may be taken through the tensor, in either mode."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and is_traced(tensor)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`values` with the type and device of `like`. They are sent to each device only once."""
    if is_traced(like):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _kept(values, like.dtype, like.device)


@lru_cache(maxsize=256)
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        return torch.tensor(values, dtype=dtype, device=device)


def eigh_in_parts(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`. cuSOLVER's workspace grows with the batch, and has a limit."""
    if torch.compiler.is_compiling() or matrices.shape[:-2].numel() <= _MOST_DECOMPOSED:
        return tuple(torch.linalg.eigh(matrices))
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_DECOMPOSED))
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def as_tensor(value: Any) -> Any:
    """A NumPy array as a tensor; anything else as it is."""
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


@contextmanager
def seeded(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the global generators that a user's code may draw from, and restore them afterwards."""
    device = torch.device(device)
    with ExitStack() as restore:
        restore.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        restore.callback(np.random.set_state, np.random.get_state())
        np.random.seed(seed % 2**32)
        restore.callback(random.setstate, random.getstate())
        random.seed(f"python {seed}")
        if (sionna := sys.modules.get("sionna.phy.config")) is not None:
            _seed_sionna(sionna.config, seed, restore)
        yield


def _seed_sionna(config: Any, seed: int, restore: ExitStack) -> None:
    """Its generators get other seeds than PyTorch's, or the two would draw the same numbers."""
    restore.callback(config.py_rng.setstate, config.py_rng.getstate())
    config.py_rng.seed(f"sionna {seed}")
    bits = config.np_rng.bit_generator
    restore.callback(setattr, bits, "state", bits.state)
    bits.state = type(bits)(seed).state
    for generator in map(config.torch_rng, config.available_devices):
        restore.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed ^ 0x5107_7A00)


class _ExactProducts:
    """Keeps TF32 off while any thread is inside. Its switch is one for the whole process."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if _NEWER_SWITCHES:
                is_off = all(each.fp32_precision in ("none", "ieee") for each in _NEWER_SWITCHES)
            else:
                is_off = torch.get_float32_matmul_precision() == "highest"
            if is_off:
                return
            for each in _NEWER_SWITCHES:
                self._restore.callback(setattr, each, "fp32_precision", each.fp32_precision)
            # PyTorch has an older switch too, and refuses to read it where the two disagree.
            with suppress(RuntimeError):
                older = torch.get_float32_matmul_precision()
                self._restore.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


_exact_products = _ExactProducts()


@contextmanager
def full_precision(device: torch.device | str) -> Iterator[None]:
    """Without autocast and TF32, whose ten bits would put a floor of noise under every product."""
    kind = torch.device(device).type
    is_off = not torch.compiler.is_compiling() and not torch.is_autocast_enabled(kind)
    with nullcontext() if is_off else torch.autocast(kind, enabled=False):
        if torch.compiler.is_compiling():  # a graph cannot hold the switch
            yield
        else:
            with _exact_products:
                yield


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Dropout is off and batch statistics stand still, until the modes are put back."""
    modes = {each: each.training for each in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for each, mode in modes.items():
            each.training = mode


def synchronise(device: torch.device | str) -> None:
    """Wait for a GPU's queue, as a timing must."""
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
