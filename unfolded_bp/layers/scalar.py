"""A layer's scalar, fixed or learned, that cannot leave its range."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_number
from unfolded_bp.tools.tensors import constant

PerLayer = float | Sequence[float] | str
_evaluated: ContextVar[dict["Scalar", Tensor] | None] = ContextVar("scalar_values", default=None)


class Scalar(nn.Module):
    """A number between `low` and `high`. Call it for its value, a tensor without axes.

    It is fixed at `start` until a description's `learn` names it, or `learn` is called. The
    stored tensor `offset` is the distance from `start` on a log scale, or on a logistic scale
    where `high` is finite, so no optimiser can move it out of its range.

    >>> step = ubp.Scalar(0.25, high=1.0)
    >>> step.learn()
    >>> float(step), step().requires_grad
    (0.25, True)
    """

    offset: Tensor
    origin: Tensor

    def __init__(self, start: float, low: float = 0.0, high: float = math.inf) -> None:
        super().__init__()
        self.low, self.high = low, high
        self.start = check_number("a layer's value", start, low, high)
        self._moved = False
        self.register_buffer("offset", torch.zeros((), dtype=torch.float32))
        # An offset means nothing without its start, so a state dict carries both.
        self.register_buffer("origin", torch.tensor(self.start, dtype=torch.float32))
        self.register_load_state_dict_pre_hook(_translate_state)

    @property
    def learned(self) -> bool:
        return isinstance(self.offset, nn.Parameter)

    @property
    def is_zero(self) -> bool:
        """Whether it is fixed at 0. This reads no tensor, so it never waits for a GPU."""
        return self.start == 0 and not self._moved

    def learn(self) -> None:
        """Make the value trainable."""
        if self.start in (self.low, self.high):
            raise UsageError(f"a learned value cannot start at {self.start:g}, its range's end")
        if not self.learned:
            self.offset, self._moved = nn.Parameter(self.offset.detach()), True

    def forward(self) -> Float[Tensor, ""]:
        if not torch.compiler.is_compiling() and self in (known := _evaluated.get() or {}):
            return known[self]
        return _value(self.offset.exp(), *self.terms())

    def __float__(self) -> float:
        return float(_value(math.exp(self.offset.item()), *self.terms()))

    def set(self, value: float) -> None:
        """Move to `value`, which must lie inside the range."""
        offset = self._offset_of(value)
        with torch.no_grad():
            self.offset.fill_(offset)

    def terms(self, start: float | None = None) -> tuple[float, float, float, float]:
        """The constants of `_value`."""
        start = self.start if start is None else start
        below, above = start - self.low, self.high - start
        if self.high == math.inf:
            return start, below, 0.0, 1.0
        return start, below * above, below, above

    def _offset_of(self, value: float) -> float:
        """The offset at which this has `value`. To or from its range's end, the start moves."""
        if value == self.start:
            return 0.0
        if self.low < value < self.high and self.low < self.start < self.high:
            ratio = (value - self.low) / (self.start - self.low)
            if self.high < math.inf:
                ratio *= (self.high - self.start) / (self.high - value)
            self._moved = True
            return math.log(ratio)
        if self.learned or not self.low <= value <= self.high:
            raise UsageError(f"{value!r} is not between {self.low:g} and {self.high:g}")
        self.start = value
        self.origin.fill_(value)
        return 0.0

    def extra_repr(self) -> str:
        return f"{float(self):.4g}, {'learned' if self.learned else 'fixed'}"


def _value(ratio: Any, start: Any, span: Any, below: Any, above: Any) -> Any:
    """The value at exp(offset), in a form that is exactly `start` at offset 0."""
    return start + span * (ratio - 1) / (below * ratio + above)


def _translate_state(scalar: Scalar, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Keep the value of a scalar that had another start. Format 1 holds no starts."""
    if (offset := state.get(f"{prefix}offset")) is None:
        return
    origin = state.get(f"{prefix}origin", scalar.origin)
    if float(origin) != float(scalar.origin.to(origin.dtype)):
        value = _value(math.exp(float(offset)), *scalar.terms(float(origin)))
        state[f"{prefix}offset"] = offset = torch.full_like(offset, scalar._offset_of(value))
    state[f"{prefix}origin"] = scalar.origin.clone()
    scalar._moved = scalar.learned or float(offset) != 0


@contextmanager
def evaluated_together(scalars: Sequence[Scalar]) -> Iterator[None]:
    """Compute all values in a few operations: on a GPU, each operation has a fixed cost."""
    values: dict[Scalar, Tensor] = {}
    for needs_gradient in (False, True):
        if group := [each for each in scalars if each.offset.requires_grad == needs_gradient]:
            ratios = torch.stack([each.offset for each in group]).exp()
            terms = constant(tuple(each.terms() for each in group), ratios)
            values.update(zip(group, _value(ratios, *terms.unbind(1)).unbind(), strict=True))
    token = _evaluated.set(values)
    try:
        yield
    finally:
        _evaluated.reset(token)


def per_layer(
    name: str, value: Any, layers: int, low: float = 0.0, high: float = math.inf
) -> list[Scalar]:
    """One `Scalar` a layer, from one number for all, a list with one for each, or a ramp."""
    if isinstance(value, str) and ".." in value:
        value = _ramp(name, value, layers)
    values = list(value) if isinstance(value, list | tuple) else [value] * layers
    if len(values) != layers:
        raise UsageError(f"{name} has {len(values)} values for {layers} layers")
    return [Scalar(check_number(name, each, low, high), low, high) for each in values]


def _ramp(name: str, text: str, layers: int) -> list[float]:
    """`FIRST..LAST`, by the same factor in each layer."""
    try:
        ends = [float(each) for each in text.split("..", 1) if "..." not in text]
        first, last = (check_number(name, each, 1e-9) for each in ends)
    except ValueError:
        raise UsageError(f"{name}={text} is no ramp of positive numbers, as 0.4..0.9 is") from None
    shares = [k / (layers - 1) for k in range(layers - 1)]
    return [first * (last / first) ** share for share in shares] + [last]


def value_or(scalar: Scalar | None, absent: float = 0.0) -> float:
    """For a kernel's table: the value of a scalar that a layer may lack."""
    return absent if scalar is None else float(scalar)
