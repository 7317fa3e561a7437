"""The numbers and words that a user's object holds: what its text alone does not show."""

import inspect
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from numbers import Real
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.model import Model

_MOST_PARTS, _MOST_ITEMS = 4000, 256
_DEVICE = re.compile(r"cpu|cuda(:\d+)?")
_REGISTRIES = ("_modules", "_parameters", "_buffers")


def state_of(root: Any, without: Iterable[Any] = ()) -> dict[str, float | str]:
    """By their paths: attributes, arguments of a partial, and what a function refers to.

    A tensor is known by a weighted sum. The objects of `without` are passed over.
    """
    state: dict[str, float | str] = {}
    seen, waiting = {id(each): each for each in without}, deque([("", root)])
    while waiting and len(seen) + len(state) < _MOST_PARTS:
        path, thing = waiting.popleft()
        if id(thing) in seen:
            continue
        if (value := _plain(thing)) is not None:
            state[path] = value
        elif thing is not None:
            seen[id(thing)] = thing
            waiting += ((f"{path}.{name}".lstrip("."), part) for name, part in _parts(thing))
    return state


def _plain(thing: Any) -> float | str | None:
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "biufc":
        thing = torch.tensor(np.array(thing, complex if thing.dtype.kind == "c" else float))
    if isinstance(thing, torch.Tensor):
        return _weighted_sum(thing)
    if isinstance(thing, Real) and np.isfinite(float(thing)):
        return float(thing)
    is_text = isinstance(thing, str | bool | Real | complex | Enum | PurePath | torch.dtype)
    return str(thing)[:200] if is_text and not _DEVICE.fullmatch(str(thing)) else None


def _weighted_sum(tensor: torch.Tensor) -> float | None:
    if tensor.layout != torch.strided or tensor.is_meta or torch.nn.parameter.is_lazy(tensor):
        return None
    flat = tensor.detach().resolve_conj().flatten().cpu()
    flat = (torch.view_as_real(flat) if flat.is_complex() else flat).flatten().double()
    flat = flat.nan_to_num(0, 0, 0)
    return float((2 * flat.abs() + flat) @ torch.linspace(1, 2, len(flat), dtype=flat.dtype))


def _parts(thing: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(thing, Model):
        yield from {**weights.values_of(thing), "stages": thing.description["stages"]}.items()
    elif isinstance(thing, Mapping):
        yield from ((k, v) for k, v in thing.items() if isinstance(k, str | int))
    elif isinstance(thing, list | tuple):
        yield from enumerate(thing[:_MOST_ITEMS])
    elif isinstance(thing, partial):
        yield from (("function", thing.func), *enumerate(thing.args), *thing.keywords.items())
    elif inspect.ismethod(thing):
        yield from (("self", thing.__self__), ("function", thing.__func__))
    elif inspect.isfunction(thing):
        yield from _references(thing)
    elif isinstance(thing, SimpleNamespace) or _is_an_instance_with_settings(thing):
        for name, part in vars(thing).items():
            if name in _REGISTRIES and isinstance(part, Mapping):
                yield from part.items()
            elif name != "training":
                yield name, part


def _references(function: Any) -> Iterator[tuple[Any, Any]]:
    if str(function.__module__).partition(".")[0] in ("torch", "numpy", "sionna", "unfolded_bp"):
        return
    code = function.__code__
    yield from (("defaults", function.__defaults__), *(function.__kwdefaults__ or {}).items())
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # a variable that is not assigned yet
            continue
    yield from ((n, function.__globals__[n]) for n in code.co_names if n in function.__globals__)


def _is_an_instance_with_settings(thing: Any) -> bool:
    """Not a class or a module, nor a file, lock or logger of the standard library."""
    home = type(thing).__module__.partition(".")[0]
    is_standard = home in sys.stdlib_module_names
    return hasattr(thing, "__dict__") and not is_standard and not inspect.isclass(thing)
