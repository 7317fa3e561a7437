"""A channel as a few coefficients in each window, and their posterior.

In a window, stream m's channel at an antenna is (B_t x B_f) c_m, with K = Kt Kf coefficients. Their
prior covariance is L_m L_m^H, and the posterior is kept of z_m, where c_m = L_m z_m.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import energy_of, power
from unfolded_bp.tools.backend import by_kernel

SHARP = 3e-3  # below this N0, single precision cannot tell an unseen coefficient from a seen one
LEAST_N0 = 1e-8
_ALL = slice(None)


class Posterior(NamedTuple):
    root: Complex[Tensor, "D #W M _ K"]
    mean: Complex[Tensor, "D W M K N"]
    covariance: Complex[Tensor, "D W M K K"]  # at an antenna
    summed: tuple[Tensor, Tensor] | None = None  # `moments`, where the modes alone cannot give them

    def moments(
        self, sizes: tuple[int, int]
    ) -> tuple[Complex[Tensor, "D M 2 Kt Kt"], Complex[Tensor, "D M 2 Kf Kf"]]:
        """What was found of z and what was seen, summed over all but time, and but frequency."""
        if self.summed is not None:
            return self.summed
        rows, antennas = self.mean.movedim(1, 3).flatten(3), self.mean.shape[-1]
        identity = torch.eye(rows.shape[2], dtype=rows.dtype, device=rows.device)
        both = torch.stack((rows @ rows.mH, antennas * (identity - self.covariance).sum(1)), 2)
        both = both.unflatten(4, sizes).unflatten(3, sizes)
        return torch.einsum("dmitkuk->dmitu", both), torch.einsum("dmitktl->dmikl", both)

    @property
    def seen(self) -> Float[Tensor, " D"]:
        """How many coefficients the slot determines, in all windows together."""
        return (1 - self.covariance.diagonal(dim1=-2, dim2=-1).real).sum((1, 2, 3))


class Basis(NamedTuple):
    """Orthogonal columns of mean square 1. With one row each, they stand for a constant channel."""

    time: Complex[Tensor, "#S Kt"]
    frequency: Complex[Tensor, "#width Kf"]
    windows: Windows

    @classmethod
    def constant(cls, subcarriers: int, like: Tensor) -> "Basis":
        return cls(like.new_ones(1, 1), like.new_ones(1, 1), Windows(subcarriers, subcarriers))

    @property
    def varies(self) -> bool:
        """Whether it does so both in time and in frequency, as the kernels need."""
        return len(self.time) > 1 and len(self.frequency) > 1

    def evidence(
        self,
        y: Complex[Tensor, "D S F N"],
        x: Complex[Tensor, "#D S F M"],
        weight: Float[Tensor, "D S F"],
        spread: Float[Tensor, "D S F M"] | None = None,
        whitener: Complex[Tensor, "D W N N"] | None = None,
        symbols: Int[Tensor, " P"] | slice = _ALL,
    ) -> "Evidence":
        """Of y = h x + noise of power 1 / weight. `spread` is added to each |x|^2.

        With a `whitener`, that is the noise, and the evidence is of the channel, behind it. Only
        the `symbols` are read.
        """

        def by_window(grid: Tensor) -> Tensor:
            own = grid[:, symbols].to(
                self.time.dtype if grid.is_complex() else self.time.real.dtype
            )
            return (
                self.windows.cut(own.expand(len(y), *own.shape[1:]), 2).transpose(1, 2).contiguous()
            )

        own = by_window(y)
        if whitener is not None:
            own = (own.flatten(2, 3) @ whitener.to(own.dtype).mT).view_as(own)
        heard = own, by_window(x), by_window(weight), None if spread is None else by_window(spread)
        return Evidence(self, heard, symbols)

    def channel(
        self, posterior: Posterior, ramp: Complex[Tensor, "D S F M"] | None = None
    ) -> tuple[Complex[Tensor, "D #S #F N M"], Float[Tensor, "D #S #F M"]]:
        """The mean in each element, times any `ramp`, and its error's variance."""
        if self.varies and (
            found := by_kernel(lambda: self._fused(posterior, ramp), *posterior[:3], ramp)
        ):
            return found
        root, sizes = posterior.root, (self.time.shape[1], self.frequency.shape[1])
        mean = (root @ posterior.mean).unflatten(3, sizes)
        spread = (root @ posterior.covariance @ root.mH).unflatten(4, sizes).unflatten(3, sizes)
        mean = torch.einsum("dwmtkn,fk->dtwfnm", mean, self.frequency)
        spread = torch.einsum("dwmtkul,flk->dutwfm", spread, _pairs(self.frequency))
        if len(self.frequency) == self.windows.width:
            mean, spread = self.windows.join(mean, 2), self.windows.join(spread, 3)
        else:
            mean, spread = mean[:, :, 0], spread[:, :, :, 0]
        h = (self.time @ mean.flatten(2)).unflatten(2, mean.shape[2:])
        error = _pairs(self.time).flatten(1) @ spread.flatten(3).flatten(1, 2)
        error = error.real.unflatten(2, spread.shape[3:]).clamp_min(0)
        return h if ramp is None else h * ramp[..., None, :], error

    def _fused(self, posterior: Posterior, ramp: Tensor | None) -> tuple[Tensor, Tensor]:
        from unfolded_bp.kernels.slot.channel import channel_of

        return channel_of(posterior[:3], self.time, self.frequency, self.windows.bounds, ramp)


@dataclass(frozen=True)
class Evidence:
    """All that a slot says about the coefficients of its W windows, if its noise is as assumed.

    Attributes:
        heard: y, x, the weight and the spread, each as `[D, W, P, width, ...]` in the P `symbols`.
    """

    basis: Basis
    heard: tuple[Tensor, Tensor, Tensor, Tensor | None]
    symbols: Int[Tensor, " P"] | slice

    @cached_property
    def sums(self) -> tuple[Complex[Tensor, "D W MK MK"], Complex[Tensor, "D W MK N"]]:
        """The Gram matrix, and y matched."""
        (y, x, weight), spread = (each.transpose(2, 3) for each in self.heard[:3]), self.heard[3]
        time, w = self.basis.time, weight[..., None]
        time = time if len(time) == 1 else time[self.symbols]
        frequency = self.basis.frequency.expand(self.basis.windows.width, -1)
        sent = (x[..., None] * time[:, None]).flatten(-2)
        weighted = (w * sent).mH
        over_time = weighted @ sent
        if spread is not None:
            pairs = _pairs(time).expand(x.shape[3], -1, -1)
            own = torch.einsum(
                "dwfsm,stu->dwftum", (w * spread.transpose(2, 3)).to(pairs.dtype), pairs
            )
            blocks = own.diag_embed().permute(0, 1, 2, 5, 3, 6, 4)
            over_time = over_time + blocks.reshape(over_time.shape)
        gram = torch.einsum("dwfab,fkl->dwakbl", over_time, _pairs(frequency))
        matched = torch.einsum("dwfan,fk->dwakn", weighted @ y, frequency.conj())
        return gram.flatten(4).flatten(2, 3), matched.flatten(2, 3)

    @cached_property
    def energy(self) -> Float[Tensor, " D"]:
        """Of the weighted y, at an antenna."""
        y, _, weight, _ = self.heard
        return (weight * energy_of(y)).sum((1, 2, 3)) / y.shape[-1]

    @cached_property
    def sent(self) -> Float[Tensor, "D M"]:
        """Each stream's weighted energy, in the window where it is largest."""
        _, x, weight, spread = self.heard
        own = power(x) if spread is None else power(x) + spread
        return (weight.flatten(2)[:, :, None] @ own.flatten(2, 3))[:, :, 0].amax(1)


def solve(
    evidence: Evidence, root: Complex[Tensor, "D M K K"], level: Float[Tensor, " D"]
) -> tuple[Posterior, Float[Tensor, " D"]]:
    """The exact posterior of all streams together, with a noise of `level` times that assumed.

    Also returns how much of the `energy` its mean explains.
    """
    root, sizes = root[:, None], root.shape[1:3]
    scaled = root.mH * level.rsqrt().view(-1, 1, 1, 1, 1)

    def whitened(rows: Tensor) -> Tensor:
        return (scaled @ rows.unflatten(2, sizes)).flatten(2, 3)

    matched = whitened(evidence.sums[1]) * level.rsqrt().view(-1, 1, 1, 1)
    identity = torch.eye(sizes.numel(), dtype=root.dtype, device=root.device)
    factor = torch.linalg.cholesky_ex(whitened(whitened(evidence.sums[0]).mH) + identity).L
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    half = inverse @ matched
    mean, columns = inverse.mH @ half, inverse.unflatten(3, sizes).movedim(3, 2)
    explained = (power(half) + power(mean)).sum((1, 2)).mean(-1)
    posterior = Posterior(root, mean.unflatten(2, sizes), columns.mH @ columns)
    return posterior, level * explained


def working_type(y: Complex[Tensor, "..."], n0: Float[Tensor, " D"]) -> torch.dtype:
    return torch.complex128 if is_sharp(n0) else y.dtype


def is_sharp(n0: Float[Tensor, " D"]) -> bool:
    return bool(unanimous(n0 < SHARP))


def leading(covariance: Complex[Tensor, "R R"], least: float) -> Complex[Tensor, "R K"]:
    """The eigenvectors with more than the share `least` of the largest eigenvalue, as a basis."""
    values, vectors = torch.linalg.eigh(covariance)
    return vectors[:, values > least * values[-1]] * len(values) ** 0.5


def root_of(covariance: Complex[Tensor, "*batch K K"]) -> Complex[Tensor, "*batch K K"]:
    """Its Cholesky factor, in double precision and with a ridge, since it may be singular."""
    covariance = covariance.to(torch.complex128)
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    ridge = 1e-7 * diagonal.mean(-1, keepdim=True).expand_as(diagonal) + 1e-30
    return torch.linalg.cholesky_ex(covariance + ridge.diag_embed()).L


def kronecker(a: Complex[Tensor, "D M P P"], b: Complex[Tensor, "D M Q Q"]) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _pairs(basis: Complex[Tensor, "R K"]) -> Complex[Tensor, "R K K"]:
    return basis.conj()[:, :, None] * basis[:, None]
