"""A modulation for each user."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.errors import UsageError
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import from_planes, to_planes
from unfolded_bp.tools.backend import by_kernel
from unfolded_bp.tools.files import as_list
from unfolded_bp.tools.tensors import constant


@dataclass(frozen=True)
class Mixture:
    """Arrays of bits have room for the largest constellation's. A user's own come first."""

    bits: tuple[int, ...]  # a symbol of each user

    @classmethod
    def of(cls, bits_per_symbol: Any) -> "Mixture":
        """From a number, a list or an array."""
        if not (listed := as_list(bits_per_symbol)):
            raise UsageError("bits_per_symbol is empty")
        return cls(tuple(int(Constellation(each).bits_per_symbol) for each in listed))

    @property
    def is_mixed(self) -> bool:
        return len(set(self.bits)) > 1

    @property
    def largest(self) -> Constellation:
        return Constellation(max(self.bits))

    @property
    def name(self) -> str:
        return " + ".join(Constellation(each).name for each in sorted(set(self.bits)))

    def used(self, like: Float[Tensor, "..."]) -> Bool[Tensor, "M bits"]:
        room = range(max(self.bits))
        return constant(tuple(tuple(float(k < own) for k in room) for own in self.bits), like) > 0

    def modulate(self, bits: Bool[Tensor, "*batch M bits"]) -> Complex[Tensor, "*batch M"]:
        def symbols(qam: Constellation) -> Tensor:
            return qam.modulate(bits[..., : qam.bits_per_symbol])[..., None]

        return self._by_user(symbols)[..., 0]

    def llr(
        self, q: Float[Tensor, "*batch 2 M"], p: Float[Tensor, "..."]
    ) -> Float[Tensor, "*batch M bits"]:
        """As `Constellation.llr`, with 0 beyond a user's bits."""
        most = max(self.bits)
        return self._by_user(lambda qam: pad(qam.llr(q, p), (0, most - qam.bits_per_symbol)))

    def moments(
        self, llr: Float[Tensor, "*batch M bits"]
    ) -> tuple[Complex[Tensor, "*batch M"], Float[Tensor, "*batch M"]]:
        """Each symbol's mean and variance, given independent bits with these LLRs."""

        def run() -> tuple[Tensor, Tensor]:
            from unfolded_bp.kernels.slot.symbols import moments

            return moments(llr, self.bits * (llr.shape[-2] // len(self.bits)))

        if llr.numel() and (found := by_kernel(run, llr)):
            return found

        def both(qam: Constellation) -> Tensor:
            mean, variance = qam.moments_of(qam.log_prior(llr[..., : qam.bits_per_symbol]))
            return torch.cat((mean, variance.sum(-2, keepdim=True)), -2).mT

        parts = self._by_user(both)
        return from_planes(parts[..., :2].mT), parts[..., 2]

    def posterior(
        self, z: Complex[Tensor, "*batch M"], precision: Float[Tensor, "*batch M"]
    ) -> tuple[Complex[Tensor, "*batch M"], Float[Tensor, "*batch M"]]:
        """The mean and the variance of x, given z = x + Gaussian noise."""
        if self.is_mixed:
            return self._apart(Mixture.posterior, z, precision)
        p = torch.view_as_real(torch.complex(precision, precision))
        powers = torch.stack((levels := self.largest.levels(p), levels.square()))
        logits = powers.T @ torch.stack((2 * p * torch.view_as_real(z), -p)).flatten(1)
        mean, square = (powers @ logits.softmax(0)).view(2, *p.shape)
        variance = (square - mean.square()).clamp_min(0)
        return torch.view_as_complex(mean), variance[..., 0] + variance[..., 1]

    def fit(
        self, z: Complex[Tensor, "*batch M"], variance: Float[Tensor, "*batch M"]
    ) -> tuple[Float[Tensor, "*batch M"], Float[Tensor, "*batch M"]]:
        """Of z = x + Gaussian noise: ln(pi p(z)), and the posterior mean of |z - x|^2."""
        if self.is_mixed:
            return self._apart(Mixture.fit, z, variance)
        planes, precision = to_planes(z), 1 / variance[..., None, :]
        distances = (planes - self.largest.levels(planes).view(-1, *[1] * planes.ndim)).square()
        nearest = distances.amin(0)
        weights = (precision * (nearest - distances)).clamp_min(-40).exp()
        likelihood = (weights.mean(0).log() - precision * nearest).sum(-2) - variance.log()
        return likelihood, ((weights * distances).sum(0) / weights.sum(0)).sum(-2)

    def _apart(
        self, method: Callable[..., tuple[Tensor, Tensor]], *given: Tensor
    ) -> tuple[Tensor, Tensor]:
        """For the users of each constellation alone. All tensors have the users last."""
        groups = {b: [m for m, own in enumerate(self.bits) if own == b] for b in self.bits}
        found = [method(Mixture((b,)), *(t[..., own] for t in given)) for b, own in groups.items()]
        places = torch.tensor([m for own in groups.values() for m in own]).argsort()
        first, second = (torch.cat(each, -1)[..., places] for each in zip(*found, strict=True))
        return first, second

    def _by_user(self, make: Callable[[Constellation], Tensor]) -> Tensor:
        """`make` gives `[..., M, values]` as if all users had one constellation."""
        first, *others = sorted(set(self.bits))
        result = make(Constellation(first))
        for bits in others:
            is_own = constant(tuple((float(own == bits),) for own in self.bits), result.real) > 0
            result = make(Constellation(bits)).where(is_own, result)
        return result
