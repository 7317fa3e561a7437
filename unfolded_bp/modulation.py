"""Gray-labelled square QAM of unit energy, as in 3GPP TS 38.211, section 5.1.

Evidence about one real dimension is a pair (q, p): level a has the logit 2 a q - a^2 p.
An estimate z whose complex error variance is 1 / p gives q = p z.
"""

import itertools
import math
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.tools.tensors import as_tensor, constant

NAMES = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
_SPELLINGS = {
    "qpsk": 2,
    **{form.format(2**bits): bits for bits in NAMES for form in ("{}qam", "qam{}")},
}


@dataclass(frozen=True)
class Constellation:
    """QPSK, 16-QAM, 64-QAM or 256-QAM, for 2, 4, 6 or 8 bits a symbol.

    Each real dimension carries one of `level_count` levels. Evidence (q, p) on it gives level a
    the logit 2 a q - a^2 p, so an estimate z with complex error variance 1 / p has q = p z.

    >>> qpsk = ubp.Constellation(2)
    >>> qpsk.modulate(torch.tensor([0, 1]))
    tensor(0.7071-0.7071j)
    >>> qpsk.llr(q=torch.tensor([[1.0], [-1.0]]), p=torch.tensor(1.0))
    tensor([[-2.8284,  2.8284]])
    """

    bits_per_symbol: int

    def __post_init__(self) -> None:
        check_choice("bits_per_symbol", self.bits_per_symbol, NAMES)

    @classmethod
    def named(cls, name: Any) -> "Constellation":
        """Read a name such as `QPSK`, `16-QAM` or `qam16`."""
        spelling = re.sub(r"[\s_-]", "", str(name).lower())
        if spelling not in _SPELLINGS:
            raise UsageError(f"unknown modulation {name!r}; valid: {', '.join(NAMES.values())}")
        return cls(_SPELLINGS[spelling])

    @classmethod
    def of(cls, given: Any) -> "Constellation":
        """From a constellation, its name or its bits a symbol."""
        if isinstance(given, Constellation):
            return given
        return cls(int(given)) if isinstance(given, Integral) else cls.named(given)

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

    def levels(self, like: Float[Tensor, "..."]) -> Float[Tensor, " levels"]:
        """The levels of a real dimension in the order of their labels, typed and placed `like`."""
        return constant(tuple(self.half_spacing * _odd_level(bits) for bits in self._labels), like)

    def modulate(self, bits: Any) -> Complex[Tensor, "*batch"]:
        """Map `[..., bits]` to symbols. Even bits choose the real part, odd bits the imaginary."""
        pairs = as_tensor(bits).to(torch.float32).unflatten(-1, (self.bits_per_symbol // 2, 2))
        return torch.view_as_complex(self.half_spacing * _odd_level(pairs.unbind(-2)).contiguous())

    def mean(
        self, q: Float[Tensor, "..."], p: Float[Tensor, "..."], gain: Tensor | float = 1.0
    ) -> Float[Tensor, "..."]:
        """Posterior mean of each real dimension, with the logits multiplied by `gain`."""
        if self.bits_per_symbol == 2:
            return self.peak * torch.tanh((2 * self.peak * gain) * q)
        probabilities = _probabilities(self.logits(gain * q, gain * p))
        return (probabilities * self._along_first(q)).sum(0)

    def moments(
        self, q: Float[Tensor, "..."], p: Float[Tensor, "..."], gain: Tensor | float = 1.0
    ) -> tuple[Float[Tensor, "..."], Float[Tensor, "..."]]:
        """Posterior mean and variance of each real dimension."""
        if self.bits_per_symbol == 2:
            sign = torch.tanh((2 * self.peak * gain) * q)
            return self.peak * sign, 0.5 - 0.5 * sign.square()
        return self.moments_of(self.logits(gain * q, gain * p))

    def llr(
        self, q: Float[Tensor, "*batch 2 M"], p: Float[Tensor, "..."]
    ) -> Float[Tensor, "*batch M bits"]:
        """Exact ln P(1)/P(0) of each bit."""
        if self.bits_per_symbol == 2:
            return (-4 * self.peak * q).mT.contiguous()
        return self.llr_of(self.logits(q, p))

    def logits(self, q: Float[Tensor, "*shape"], p: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        """The logits of evidence, as `[levels, ...]` in the order of `levels`."""
        levels = self._along_first(q)
        return 2 * levels * q - levels.square() * p

    def moments_of(
        self, logits: Float[Tensor, "levels *shape"]
    ) -> tuple[Float[Tensor, "*shape"], Float[Tensor, "*shape"]]:
        """Mean and variance of any distribution over the levels."""
        probabilities, levels = _probabilities(logits), self._along_first(logits[0])
        mean = (probabilities * levels).sum(0)
        return mean, (probabilities * (levels - mean).square()).sum(0)

    def llr_of(self, logits: Float[Tensor, "levels *batch 2 M"]) -> Float[Tensor, "*batch M bits"]:
        """ln P(1)/P(0) of each bit under any distribution over the levels."""
        depth = self.bits_per_symbol // 2
        llrs: list[Tensor] = []
        for bit in range(depth):
            halves = logits.unflatten(0, (2**bit, 2, 2 ** (depth - bit - 1)))
            zero, one = (_log_sum(half.flatten(0, 1)) for half in halves.unbind(1))
            llrs += (one - zero).unbind(-2)
        return torch.stack(llrs, -1)

    def log_prior(self, llr: Float[Tensor, "*batch M bits"]) -> Float[Tensor, "levels *batch 2 M"]:
        """The levels' log-probabilities, given independent bits with these LLRs."""
        signs = constant(tuple(tuple(2 * bit - 1 for bit in bits) for bits in self._labels), llr)
        by_plane = llr.unflatten(-1, (self.bits_per_symbol // 2, 2)).movedim(-1, -3)
        towards = by_plane * signs.view(len(signs), *[1] * (by_plane.ndim - 1), -1)
        return torch.nn.functional.logsigmoid(towards).sum(-1)

    def nearest(self, q: Float[Tensor, "*shape"], p: Float[Tensor, "..."]) -> Shaped[Tensor, "..."]:
        """The likeliest level of each real dimension."""
        spacing, half = 2 * self.half_spacing, self.level_count // 2
        steps = (q / (spacing * p + 1e-30)).floor().clamp(-half, half - 1)
        return (steps + 0.5) * spacing

    @property
    def _labels(self) -> list[tuple[int, ...]]:
        return list(itertools.product(*[(0, 1)] * (self.bits_per_symbol // 2)))

    def _along_first(self, like: Tensor) -> Tensor:
        return self.levels(like).view(-1, *[1] * like.ndim)


def _odd_level(bits: Any) -> Any:
    """The odd whole number that one dimension's bits stand for."""
    level = 1 - 2 * bits[-1]
    for step in range(1, len(bits)):
        level = (1 - 2 * bits[-1 - step]) * (2**step - level)
    return level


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
