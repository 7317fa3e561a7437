"""What real radios do to a slot, for the random sweep. Each fault changes `y` alone.

A fault's sizes come from `draw`, and so are the same in all slots of a setting. Its noise comes
from PyTorch's generator.
"""

import math
import random
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Fault = Callable[[Tensor, Any, random.Random], Tensor]  # y, a batch with the truth, and `draw`
FAULTS: dict[str, Fault] = {}


def fault(function: Fault) -> Fault:
    FAULTS[function.__name__] = function
    return function


def with_faults(batch: Any, names: list[str], number: int) -> Tensor:
    y = batch.y.clone()
    for name, function in FAULTS.items():  # in the order in which a signal meets them
        y = function(y, batch, random.Random(f"{name} {number}")) if name in names else y
    return y


def _run(draw: random.Random, size: int, longest: int) -> slice:
    count = draw.randint(1, max(1, min(size, longest)))
    return slice(first := draw.randint(0, size - count), first + count)


def _some_antennas(y: Tensor, draw: random.Random) -> list[int]:
    """Up to half of them, and so none of one."""
    count = y.shape[-1]
    return draw.sample(range(count), min(count // 2, draw.choice([1, 1, 2, count // 2])))


def _noise(y: Tensor, batch: Any, above_db: float) -> Tensor:
    return (batch.true_n0 * 10 ** (above_db / 10)).sqrt().view(-1, 1, 1, 1) * torch.randn_like(y)


def _sent_instead(y: Tensor, batch: Any, x: Tensor) -> Tensor:
    return y + (batch.h * (x - batch.x)[..., None, :]).sum(-1)


@fault
def senders(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    """Shifts up to what the pilots resolve, phase noise, and data that control bits overwrite."""
    (slots, symbols, _, streams), x = batch.x.shape, batch.x.clone()
    kinds = draw.choice([["shift"], ["shift"], ["phase"], ["control"], ["shift", "phase"]])
    if "control" in kinds:
        own = slice(None), draw.randrange(symbols), slice(None, None, draw.choice([4, 12, 36]))
        corners = (1 + 1j) * (2 * torch.randint(2, x[own].shape) - 1)
        x[own] = corners.where(batch.layout.is_data[own[1:]], x[own])
    if "shift" in kinds:
        gaps = batch.layout.pilot_symbols.diff()
        turns = 0.5 / max([4, *gaps.tolist()] if (gaps > 1).any() else [symbols, 4])
        shifts = turns * (2 * torch.rand(slots, 1, 1, streams) - 1)
        x = x * torch.exp(2j * math.pi * shifts * torch.arange(symbols).view(-1, 1, 1))
    if "phase" in kinds:
        steps = math.radians(draw.choice([1, 3, 6])) * torch.randn(slots, symbols, 1, streams)
        x = x * torch.exp(1j * steps.cumsum(1))
    return _sent_instead(y, batch, x)


@fault
def burst(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    """In one or two symbols, or on one or two subcarriers, from one direction or from all."""
    noise, (symbols, band) = _noise(y, batch, draw.choice([10, 20, 40])), y.shape[1:3]
    if draw.random() < 0.5:
        noise = noise[..., :1] * torch.randn_like(y[:, :1, :1])
    own = slice(None), _run(draw, symbols, 2), draw.choice([slice(None), _run(draw, band, band)])
    own = draw.choice([own, own, (slice(None), slice(None), _run(draw, band, 2))])
    y[own] += noise[own]
    return y


@fault
def noisy_antennas(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    own = _some_antennas(y, draw)
    y[..., own] += _noise(y, batch, draw.choice([6, 15, 30]))[..., own]
    return y


@fault
def notch(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    """A filter takes out up to a quarter of the band, or a symbol's samples are lost."""
    if draw.random() < 0.25:
        y[:, draw.randrange(y.shape[1])] = 0
    else:
        y[:, :, _run(draw, y.shape[2], y.shape[2] // 4)] *= draw.choice([0, 0, 0.01, 0.1])
    return y


@fault
def faint_antennas(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    y[..., _some_antennas(y, draw)] *= draw.choice([0, 0, 1e-4, 0.01, 0.2])
    return y


@fault
def doubled_antennas(y: Tensor, batch: Any, draw: random.Random) -> Tensor:
    """The copy may have another gain, and a converter of its own."""
    own, gain = _some_antennas(y, draw), draw.choice([1, 1, 0.5j])
    others = [n for n in range(y.shape[-1]) if n not in own][: len(own)]
    y[..., own] = gain * y[..., others] + _noise(y, batch, draw.choice([-200, -200, -30]))[..., own]
    return y
