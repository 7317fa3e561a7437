"""A channel as a few coefficients in each window, and their posterior.

In a window, stream m's channel at an antenna is (B_t x B_f) c_m, with K = Kt Kf coefficients. Their
prior covariance is L_m L_m^H, and the posterior is kept of z_m, where c_m = L_m z_m.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

_SHARP = 3e-3  # below this N0, single precision cannot tell an unseen coefficient from a seen one
LEAST_N0 = 1e-8


class Evidence(NamedTuple):
    """All that a slot says about the coefficients of its W windows, if its noise is as assumed."""

    gram: Complex[Tensor, "D W MK MK"]
    matched: Complex[Tensor, "D W MK N"]
    energy: Float[Tensor, " D"]  # of the weighted y, at an antenna


class Posterior(NamedTuple):
    root: Complex[Tensor, "D #W M K K"]
    mean: Complex[Tensor, "D W M K N"]
    covariance: Complex[Tensor, "D W M K K"]  # at an antenna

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

    def evidence(
        self,
        y: Complex[Tensor, "D S F N"],
        x: Complex[Tensor, "#D S F M"],
        weight: Float[Tensor, "D S F"],
        spread: Float[Tensor, "D S F M"] | None = None,
        whitener: Complex[Tensor, "D W N N"] | None = None,
    ) -> Evidence:
        """Of y = h x + noise of power 1 / weight. `spread` is added to each |x|^2.

        With a `whitener`, that is the noise, and the evidence is of the channel, behind it.
        """

        def by_window(grid: Tensor) -> Tensor:  # [D, W, width, S, ...]
            return self.windows.cut(grid.to(self.time.dtype), 2).movedim(1, 3)

        time, frequency = self.time, self.frequency.expand(self.windows.width, -1)
        y, w = by_window(y), by_window(weight[..., None])
        if whitener is not None:
            y = (y.flatten(2, 3) @ whitener.to(y.dtype).mT).view_as(y)
        sent = (by_window(x)[..., None] * time[:, None]).flatten(-2)
        weighted = (w * sent).mH
        over_time = weighted @ sent
        if spread is not None:
            pairs = _pairs(time).expand(x.shape[1], -1, -1)
            own = torch.einsum("dwfsm,stu->dwftum", w * by_window(spread), pairs)
            blocks = own.diag_embed().permute(0, 1, 2, 5, 3, 6, 4)
            over_time = over_time + blocks.reshape(over_time.shape)
        gram = torch.einsum("dwfab,fkl->dwakbl", over_time, _pairs(frequency))
        matched = torch.einsum("dwfan,fk->dwakn", weighted @ y, frequency.conj())
        energy = (w.real * power(y)).sum((1, 2, 3)).mean(-1)
        return Evidence(gram.flatten(4).flatten(2, 3), matched.flatten(2, 3), energy)

    def channel(
        self, posterior: Posterior
    ) -> tuple[Complex[Tensor, "D #S #F N M"], Float[Tensor, "D #S #F M"]]:
        """The mean in each element, and its error's variance."""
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
        return h, error.real.unflatten(2, spread.shape[3:]).clamp_min(0)


def solve(
    evidence: Evidence, root: Complex[Tensor, "D M K K"], level: Float[Tensor, " D"]
) -> tuple[Posterior, Float[Tensor, " D"]]:
    """The exact posterior of all streams together, with a noise of `level` times that assumed.

    Also returns the weighted energy that its mean leaves unexplained.
    """
    root, sizes = root[:, None], root.shape[1:3]
    scaled = root.mH * level.rsqrt().view(-1, 1, 1, 1, 1)

    def whitened(rows: Tensor) -> Tensor:
        return (scaled @ rows.unflatten(2, sizes)).flatten(2, 3)

    matched = whitened(evidence.matched) * level.rsqrt().view(-1, 1, 1, 1)
    identity = torch.eye(sizes.numel(), dtype=root.dtype, device=root.device)
    factor = torch.linalg.cholesky_ex(whitened(whitened(evidence.gram).mH) + identity).L
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    half = inverse @ matched
    mean, columns = inverse.mH @ half, inverse.unflatten(3, sizes).movedim(3, 2)
    explained = (power(half) + power(mean)).sum((1, 2)).mean(-1)
    posterior = Posterior(root, mean.unflatten(2, sizes), columns.mH @ columns)
    return posterior, (evidence.energy - level * explained).clamp_min(0)


def working_type(y: Complex[Tensor, "..."], n0: Float[Tensor, " D"]) -> torch.dtype:
    return torch.complex128 if is_sharp(n0) else y.dtype


def is_sharp(n0: Float[Tensor, " D"]) -> bool:
    return bool((n0 < _SHARP).any())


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
