"""A layer's scalar, fixed or learned, that cannot leave its range."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, number

PerLayer = float | Sequence[float]
Value = TypeVar("Value", float, Tensor)


class Scalar(nn.Module):
    """A number between `low` and `high`. Call it for its value.

    It is fixed at `start` until `learn` is called. The stored tensor `offset` is the distance
    from `start` on a log scale, or on a logistic scale where `high` is finite.
    """

    offset: Tensor

    def __init__(self, start: float, low: float = 0.0, high: float = math.inf) -> None:
        super().__init__()
        self.start, self.low, self.high = number("a layer's value", start, low, high), low, high
        self.register_buffer("offset", torch.zeros(()))

    @property
    def learned(self) -> bool:
        return isinstance(self.offset, nn.Parameter)

    def learn(self) -> None:
        """Make the value trainable."""
        if self.start in (self.low, self.high):
            raise UsageError(f"a learned value cannot start at {self.start:g}, its range's end")
        self.offset = nn.Parameter(self.offset.detach())

    def forward(self) -> Float[Tensor, ""]:
        return self.start + self._shift(self.offset.exp())

    def __float__(self) -> float:
        return self.start + self._shift(math.exp(self.offset.item()))

    def set(self, value: float) -> None:
        """Move to `value`, which must lie inside the range."""
        if value == self.start:
            ratio = 1.0
        elif self.low < value < self.high and self.low < self.start < self.high:
            ratio = (value - self.low) / (self.start - self.low)
            if self.high < math.inf:
                ratio *= (self.high - self.start) / (self.high - value)
        else:
            raise UsageError(f"{value!r} is not between {self.low:g} and {self.high:g}")
        with torch.no_grad():
            self.offset.fill_(math.log(ratio))

    def _shift(self, ratio: Value) -> Value:
        """value - start, in a form that is exactly 0 at the start."""
        below, above = self.start - self.low, self.high - self.start
        if self.high == math.inf:
            return below * (ratio - 1)
        return below * above * (ratio - 1) / (below * ratio + above)

    def extra_repr(self) -> str:
        return f"{float(self):.4g}, {'learned' if self.learned else 'fixed'}"


def per_layer(
    name: str, value: PerLayer, layers: int, low: float = 0.0, high: float = math.inf
) -> list[Scalar]:
    """One `Scalar` a layer, from one number for all or from a list with one for each."""
    values = list(value) if isinstance(value, list | tuple) else [value] * layers
    if len(values) != layers:
        raise UsageError(f"{name} has {len(values)} values for {layers} layers")
    return [Scalar(number(name, each, low, high), low, high) for each in values]
