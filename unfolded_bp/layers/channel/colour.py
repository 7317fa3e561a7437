"""The covariance of noise and interference over the antennas, in each part of the band."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.layers.channel.eigen import fused_eigh
from unfolded_bp.layers.channel.windows import Windows

_MARGIN = 1.1  # over the largest eigenvalue that white noise gives in the limit of many antennas
_WHITE = 1 + 1e-4  # the powers of a white cell, after rounding
_WIDEST = 1e-7  # the floor over the strongest interferer, which rounding must leave room for
_WIDEST_IN_SINGLE = 1e3  # the strongest interferer over the floor
_SAMPLES_A_SPIKE = 2.0  # with fewer, the floor would rest on what the spikes leave of the samples


class Drift(NamedTuple):
    """The strongest interferer comes from `lead` + `change`, where its cell has it at `lead`.

    Only V cells have one. A last row of zeros serves the others, whose number is -1.
    """

    numbers: Int[Tensor, "D C"]
    lead: Complex[Tensor, "V+1 N"]
    change: Complex[Tensor, "V+1 S width N"]


class Colour(NamedTuple):
    """The covariance over N0 in each cell: `powers` of at least 1, along `directions`."""

    cells: Windows
    directions: Complex[Tensor, "D #S C N N"]  # as columns
    powers: Float[Tensor, "D #S C N"]
    drift: Drift | None = None

    @classmethod
    def of(cls, cells: Windows, covariance: Complex[Tensor, "D #S C N N"]) -> "Colour":
        powers, directions = torch.linalg.eigh(covariance)
        return cls(cells, directions, powers.clamp_min(1))

    @property
    def level(self) -> Float[Tensor, "D #S F"]:
        """The power that every direction has, as where interferers outnumber the antennas."""
        return self.powers.amin(-1)[:, :, self.cells.owners(self.powers.device)]

    def matrices(self, exponent: float) -> Complex[Tensor, "D #S C N N"]:
        return (self.directions * self.powers[..., None, :] ** exponent) @ self.directions.mH

    def whitened(self, grid: Complex[Tensor, "D #S #F N K"]) -> Complex[Tensor, "D #S #F N K"]:
        """Each of the K columns, as it is where noise and interference are white at N0."""
        is_coloured = (self.powers > _WHITE).any(-1).any(1)
        d, c = (
            (is_coloured if self.drift is None else is_coloured | (self.drift.numbers >= 0))
            .nonzero()
            .T
        )
        if not len(d):
            return grid
        symbols = max(
            grid.shape[1],
            self.powers.shape[1],
            1 if self.drift is None else self.drift.change.shape[1],
        )
        grid = self.cells.cut(grid.expand(-1, symbols, self.cells.subcarriers, -1, -1), 2)
        own = grid[d, :, c]  # the other cells are white
        if self.drift is not None:
            lead, change = (each[self.drift.numbers[d, c]] for each in self.drift[1:])
            along = (lead.conj()[:, None, None, :, None] * own).sum(-2, keepdim=True)
            own = own - change[..., None] * along
        directions, powers = self.directions[d, :, c], self.powers[d, :, c]
        matrices = ((directions * powers[..., None, :].rsqrt()) @ directions.mH).to(grid.dtype)
        grid = grid.clone(memory_format=torch.contiguous_format)
        rows = own.mT.reshape(len(own), matrices.shape[1], -1, own.shape[3])
        grid[d, :, c] = (rows @ matrices.mT).view(own.mT.shape).mT
        return self.cells.join(grid, 2)

    def in_symbols(self, symbols: Int[Tensor, " P"]) -> "Colour":
        """For a grid of these alone. Its directions and powers are those of all symbols."""
        drift = self.drift and self.drift._replace(change=self.drift.change[:, symbols])
        return self._replace(drift=drift)

    def over(self, windows: Windows) -> "Colour":
        """`mean_over`, with a `level` of 1."""
        mean = self.mean_over(windows)
        return mean._replace(powers=mean.powers / mean.powers.amin(-1, keepdim=True))

    def mean_over(self, windows: Windows) -> "Colour":
        """Each of these windows, and the symbols."""
        if windows == self.cells and self.powers.shape[1] == 1 and self.drift is None:
            return self
        return self.of(windows, self._mean_over(windows))

    def _mean_over(self, windows: Windows) -> Complex[Tensor, "D 1 W N N"]:
        cell = self.cells.owners(self.powers.device)
        inside = windows.cut(cell, 0)[:, :: min(self.cells.width, windows.width)]
        matrices = self.matrices(1).mean(1, keepdim=True)
        if self.drift is not None:
            d, c = (self.drift.numbers >= 0).nonzero().T
            change = self.drift.change[self.drift.numbers[d, c]].flatten(1, 2)
            moved = (
                change.mT @ change.conj() * (self.powers[d, 0, c, -1:, None] - 1) / change.shape[1]
            )
            matrices = matrices.index_put((d, 0 * d, c), moved, accumulate=True)
        return matrices[:, :, inside].mean(3)

    def in_cells(self, cells: Windows, exponent: float) -> Complex[Tensor, "D #S _ N N"]:
        """The matrices at the middle of each of these cells."""
        own = cells.cut(self.cells.owners(self.powers.device), 0)[:, cells.width // 2]
        return self.matrices(exponent)[:, :, own]

    def left_by(self, wider: "Colour") -> Float[Tensor, "D #S F"]:
        """Over N0, the power at an antenna once `wider` has whitened this noise."""
        products = wider.in_cells(self.cells, -1) * self.matrices(1).conj()
        return products.real.sum(-1).mean(-1)[:, :, self.cells.owners(self.powers.device)]

    def along(self, covariance: Complex[Tensor, "D #S C N N"]) -> Float[Tensor, "D #S C N"]:
        """Another covariance's power in each of the directions."""
        return (self.directions.conj() * (covariance @ self.directions)).real.sum(-2)


@torch.no_grad()
def from_samples(
    cells: Windows,
    covariance: Complex[Tensor, "D C N N"],
    samples: Float[Tensor, "#D C"],
    limits: tuple[Float[Tensor, " D"], Float[Tensor, " D"]] | None = None,
) -> tuple[Float[Tensor, " D"], Colour | None]:
    """N0 within any limits, and the colour, from each cell's sample covariance. None is white.

    Eigenvalues that white noise explains become N0. The others, the spikes, shrink to the power
    that their estimated directions truly have, so that one at the edge has no effect. A cell whose
    other eigenvalues are far above N0 has their mean in its place.
    """
    covariance = covariance.nan_to_num()
    samples = samples.double().expand(covariance.shape[:2])[..., None].clamp_min(1e-6)
    edges = _edges(samples, covariance.shape[-1])
    if found := fused_eigh(covariance):
        values, directions = found[0].double(), found[1]
        floor, own = _floor(values, samples, edges)
    if not found or (values.amax((1, 2)) > _WIDEST_IN_SINGLE * floor).any():
        values, directions = torch.linalg.eigh(covariance.to(torch.complex128))
        floor, own = _floor(values.clamp_min(0), samples, edges)
    floor = floor if limits is None else floor.clamp(*limits)
    floor = torch.maximum(floor, _WIDEST * values.amax((1, 2))).clamp_min(1e-30)
    levels, real = (own / floor[:, None]).clamp_min(1)[..., None], covariance.real.dtype
    values = values / (floor.view(-1, 1, 1) * levels)
    if not ((is_spike := values > edges) | (levels > 1)).any():
        return floor.to(real), None
    # The spiked model's relations between a sample's eigenvalue, the true one, and their vectors.
    ratio = values.shape[-1] / samples
    half = (values + 1 - ratio) / 2
    excess = (half + (half.square() - values).clamp_min(0).sqrt() - 1).clamp_min(1e-6)
    aligned = (1 - ratio / excess.square()) / (1 + ratio / excess)
    powers = (levels * (1 + excess * aligned.clamp_min(0)).where(is_spike, 1.0)).to(real)
    return floor.to(real), Colour(cells, directions.to(covariance.dtype)[:, None], powers[:, None])


def edge_of(samples: Float[Tensor, "*cells"], antennas: int) -> Float[Tensor, "*cells"]:
    """Over N0, what the eigenvalues of white noise seldom pass: the Marchenko-Pastur edge."""
    return _MARGIN * (1 + (antennas / samples).sqrt()).square()


def _edges(samples: Float[Tensor, "D C 1"], antennas: int) -> Float[Tensor, "D C N"]:
    """Over N0, what each of the ascending eigenvalues must pass to be a spike."""
    ranks = torch.arange(antennas, 0, -1, device=samples.device)
    return edge_of(samples, antennas).where(_SAMPLES_A_SPIKE * ranks <= samples, torch.inf)


def _floor(
    values: Float[Tensor, "D C N"], samples: Float[Tensor, "D C 1"], edges: Float[Tensor, "D C N"]
) -> tuple[Float[Tensor, " D"], Float[Tensor, "D C"]]:
    """The mean of the eigenvalues that are no spikes. Each spike takes one sample from them.

    Also returns that of each cell in which all directions have more, and 0 for the others.
    """
    count, means = values.shape[-1], values.mean(-1, keepdim=True)
    white = (means * samples).sum(1, keepdim=True) / samples.sum(1, keepdim=True)
    # Mostly no direction stands out from that mean, and no cell lies far below it.
    is_white = ((values <= edges * white) & (white <= edges * means)).flatten(1).all(1)
    white = white[:, 0, 0]
    if is_white.all():
        return white, torch.zeros_like(means[..., 0])
    kept = torch.arange(1, count + 1, device=values.device)
    levels = values.cumsum(-1) / (kept * (1 - (count - kept) / samples).clamp_min(1e-6))
    # To begin with, each cell has as many spikes as stand out from its own other values.
    stands_out = (values.roll(-1, -1) > edges.roll(-1, -1) * levels) | (kept == count)
    own = levels.gather(-1, stands_out.int().argmax(-1, keepdim=True))[..., 0]
    own = own.where(samples[..., 0] > 0.25 * samples.amax(1), torch.nan)
    quietest = (own * (3 * (count * samples[..., 0]).rsqrt()).exp()).nan_to_num(torch.inf).amin(1)
    floor = torch.minimum(own.nanquantile(0.4, 1), quietest).nan_to_num()
    is_raised = own > edge_of(samples[..., 0], count) * floor[:, None]
    for _ in range(2):
        is_noise = (values <= edges * floor.clamp_min(1e-30).view(-1, 1, 1)) & ~is_raised[..., None]
        shares = (is_noise * (samples - (~is_noise).sum(-1, keepdim=True))).sum((1, 2))
        floor = ((is_noise * values * samples).sum((1, 2)) / shares).where(shares > 1e-3, floor)
    return white.where(is_white, floor), own.where(is_raised & ~is_white[:, None], 0)
