"""Gray-labelled square QAM of unit energy, as in 3GPP TS 38.211, section 5.1.

Evidence about one real dimension is a pair (q, p): level a has the logit 2 a q - a^2 p.
An estimate z whose complex error variance is 1 / p gives q = p z.
"""

import itertools
import math
import re
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from unfolded_bp.errors import UsageError, one_of

NAMES = {2: "qpsk", 4: "16qam", 6: "64qam"}
_SPELLINGS = {"qpsk": 2, "4qam": 2, "qam4": 2, "16qam": 4, "qam16": 4, "64qam": 6, "qam64": 6}


@dataclass(frozen=True)
class Constellation:
    """QPSK, 16-QAM or 64-QAM, for 2, 4 or 6 bits a symbol."""

    bits_per_symbol: int

    def __post_init__(self) -> None:
        one_of("bits_per_symbol", self.bits_per_symbol, NAMES)

    @classmethod
    def named(cls, name: str) -> "Constellation":
        """Read a name such as `QPSK`, `16-QAM` or `qam16`."""
        spelling = re.sub(r"[\s_-]", "", str(name).lower())
        if spelling not in _SPELLINGS:
            raise UsageError(f"unknown modulation {name!r}; valid: {', '.join(NAMES.values())}")
        return cls(_SPELLINGS[spelling])

    @property
    def name(self) -> str:
        return NAMES[self.bits_per_symbol]

    @property
    def level_count(self) -> int:
        """Levels in one real dimension."""
        return 1 << (self.bits_per_symbol // 2)

    @property
    def half_spacing(self) -> float:
        """w, half the distance between neighbouring levels."""
        return math.sqrt(1.5 / (self.level_count**2 - 1))

    @property
    def peak(self) -> float:
        """The outermost level."""
        return (self.level_count - 1) * self.half_spacing

    def modulate(self, bits: Shaped[Tensor, "*batch bits"]) -> Complex[Tensor, "*batch"]:
        """Map bits to symbols. Even bits choose the real part, odd bits the imaginary part."""
        pairs = bits.to(torch.float32).unflatten(-1, (self.bits_per_symbol // 2, 2))
        return torch.view_as_complex(self._level(pairs))

    def mean(
        self, q: Float[Tensor, "..."], p: Float[Tensor, "..."], gain: Tensor | float = 1.0
    ) -> Float[Tensor, "..."]:
        """Posterior mean of each real dimension, with the logits multiplied by `gain`."""
        if self.bits_per_symbol == 2:
            return self.peak * torch.tanh((2 * self.peak * gain) * q)
        levels, logits = self._logits(gain * q, gain * p)
        return (_probabilities(logits) * levels).sum(0)

    def moments(
        self, q: Float[Tensor, "..."], p: Float[Tensor, "..."], gain: Tensor | float = 1.0
    ) -> tuple[Float[Tensor, "..."], Float[Tensor, "..."]]:
        """Posterior mean and variance of each real dimension."""
        if self.bits_per_symbol == 2:
            sign = torch.tanh((2 * self.peak * gain) * q)
            return self.peak * sign, 0.5 - 0.5 * sign.square()
        levels, logits = self._logits(gain * q, gain * p)
        probabilities = _probabilities(logits)
        mean = (probabilities * levels).sum(0)
        return mean, (probabilities * (levels - mean).square()).sum(0)

    def llr(
        self, q: Float[Tensor, "*batch 2 M"], p: Float[Tensor, "..."]
    ) -> Float[Tensor, "*batch M bits"]:
        """Exact ln P(1)/P(0) of each bit."""
        if self.bits_per_symbol == 2:
            return (-4 * self.peak * q).mT.contiguous()
        logits = self._logits(q, p)[1]
        depth = self.bits_per_symbol // 2
        by_bit = logits.unflatten(0, (2,) * depth)
        llrs: list[Tensor] = []
        for bit in range(depth):
            zero, one = (_log_sum(half.flatten(0, depth - 2)) for half in by_bit.unbind(bit))
            llrs += (one - zero).unbind(-2)
        return torch.stack(llrs, -1)

    def _level(self, bits: Float[Tensor, "*batch depth K"]) -> Float[Tensor, "*batch K"]:
        signs = (1 - 2 * bits).unbind(-2)
        level = signs[-1]
        for step, sign in enumerate(reversed(signs[:-1]), start=1):
            level = sign * (2**step - level)
        return self.half_spacing * level

    def _logits(self, q: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Levels and their logits, in the order of their labels along a new first axis."""
        labels = list(itertools.product((0, 1), repeat=self.bits_per_symbol // 2))
        levels = self._level(q.new_tensor(labels).unsqueeze(-1)).view(-1, *[1] * q.ndim)
        return levels, 2 * levels * q - levels.square() * p


# Logits further than this below the largest add nothing, and their denormal exponentials are slow.
_NEGLIGIBLE = -40.0


def _weights(logits: Tensor) -> tuple[Tensor, Tensor]:
    top = logits.detach().amax(0)
    return (logits - top).clamp_min(_NEGLIGIBLE).exp(), top


def _probabilities(logits: Tensor) -> Tensor:
    weights = _weights(logits)[0]
    return weights / weights.sum(0)


def _log_sum(logits: Tensor) -> Tensor:
    weights, top = _weights(logits)
    return weights.sum(0).log() + top
