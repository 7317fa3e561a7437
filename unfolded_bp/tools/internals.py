"""What PyTorch and Sionna tell only through private attributes."""

import gc
import inspect
from collections.abc import Iterable
from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_bp.tools import extras

_FRAMES_SEARCHED = 12


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_watched() -> bool:
    """Whether a mode or a profiler follows this thread's operations, and no other's."""
    modes = torch._C._len_torch_function_stack() + torch._C._len_torch_dispatch_stack()
    return modes > 0 or torch.autograd._profiler_enabled()


def all_modules(roots: Iterable[nn.Module]) -> tuple[list[nn.Module], list[Tensor]]:
    """The modules below `roots` and their parameters, in a tenth of the public methods' time."""
    modules: list[nn.Module] = list(roots)
    parameters: list[Tensor] = []
    for module in modules:
        modules += (child for child in module._modules.values() if child is not None)
        parameters += (each for each in module._parameters.values() if each is not None)
    return modules, parameters


def leave_process_group() -> None:
    """Destroy the default group, and its Gloo backend last.

    A group of PyTorch 2.7 holds Python's lock while it waits for the backend's threads, and those
    may need the lock to free a tensor. A backend that outlives its group waits without it.
    """
    group: Any = torch.distributed.group.WORLD
    backend = group._get_backend(torch.device("cpu"))
    del group
    torch.distributed.destroy_process_group()
    del backend


def base_graph_table(number: int) -> list[str]:
    """The lines of Sionna's copy of Table 5.3.2-2 or 5.3.2-3 of TS 38.212.

    Its encoder would give the same matrices, after seconds of importing and building.
    """
    root = resources.files(extras.sionna("", "a 5G code"))
    return (root / "phy" / "fec" / "ldpc" / "codes" / f"5G_bg{number}.csv").read_text().splitlines()


def configurations_of(transmitter: Any) -> list[Any]:
    """The `PUSCHConfig` of each user of a `PUSCHTransmitter`."""
    return list(transmitter._pusch_configs)


def code_of(transmitter: Any) -> tuple[int, int]:
    """A `PUSCHTransmitter`'s transport block size and base graph."""
    encoder = transmitter._tb_encoder
    return int(encoder.k), int(encoder.ldpc_encoder._bg.removeprefix("bg"))


def give_code(transmitter: Any, bits: int, base_graph: int) -> None:
    """Make it send this base graph, for which it has no argument."""
    size, graph = code_of(transmitter)
    if size != bits:
        raise ValueError(f"its transport block has {size} bits, not {bits}")
    if graph != base_graph:
        old = transmitter._tb_encoder.ldpc_encoder
        own = old.k, old.n, old.num_bits_per_symbol, f"bg{base_graph}", old.precision, old.device
        transmitter._tb_encoder._encoder = type(old)(*own)


def output_of_wrapper(detector: nn.Module) -> str | None:
    """`bit` or `symbol`, if a Sionna block that wraps `detector` is calling it.

    Such a block reshapes whatever it gets, and never tells the detector what it expects. One
    detector may serve blocks of both kinds, so only the call stack says which one is asking.
    """
    frame = inspect.currentframe()
    for _ in range(_FRAMES_SEARCHED):
        if frame is None:
            break
        if frame.f_globals.get("__name__", "").startswith("sionna."):
            caller = frame.f_locals.get("self")
            if getattr(caller, "_detector", None) is detector:
                return getattr(caller, "_output", None)
        frame = frame.f_back
    return None


def is_held_for_symbols(detector: int) -> bool:
    """Whether some Sionna block for symbols wraps the object of this id. It reads every object.

    The compiler of PyTorch 2.7 takes an id as a constant, but no module.
    """
    blocks = (
        each for each in gc.get_objects() if type(each).__module__ == "sionna.phy.ofdm.detection"
    )
    return any(
        id(getattr(each, "_detector", None)) == detector
        and getattr(each, "_output", None) == "symbol"
        for each in blocks
    )


# What `torch.compiler.assume_constant_result` does, without the seconds that its import takes.
is_held_for_symbols._dynamo_marked_constant = True  # type: ignore[attr-defined]
