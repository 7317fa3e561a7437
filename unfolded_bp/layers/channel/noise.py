"""Noise and interference, from what the channel's estimate leaves of a slot."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float, Shaped
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.layers.channel.basis import LEAST_N0
from unfolded_bp.layers.channel.colour import edge_of, from_samples
from unfolded_bp.layers.channel.drift import without_drift
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.survey import surveyed
from unfolded_bp.layers.channel.wiener import Wiener
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

_UNLIKE = 1.4  # in nats: a neighbour whose power differs by more stays out of a cell's covariance
_BELOW_THE_SURVEY = 0.3  # where the estimate leaves few residuals, they would give far too little
_ROUNDS, _WIDE_SPECTRA = 3, 1.3
_MOST_LEVERAGE = 0.97  # an element's own share in its channel's estimate
_OVERFIT = 1.1  # `Beams` fits its powers to the noise too, and so leaves this much too little


class _Layer(nn.Module):
    def __init__(self, cell: int, reach: int, drift: bool) -> None:
        super().__init__()
        self.cell, self.reach, self.drift = cell, reach, drift

    @torch.no_grad()
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        has_pilot, has_data = slot.pilots.any(-1), slot.is_data.any(-1)
        used = has_pilot & ~has_data if belief.llr is None else has_pilot | has_data
        symbols = used.any(1).nonzero()[:, 0]
        if slot.layout.subcarrier_spacing_khz is None or not len(symbols):
            return belief
        weight = 1 / belief.noise if belief.weight is None else belief.weight
        spare = 1 - ((belief.error * power(belief.x)).sum(-1) * weight).clamp_max(_MOST_LEVERAGE)
        residual = slot.y - (belief.h * belief.x[..., None, :]).sum(-1)

        cells = Windows.over(slot.y.shape[2], self.cell)
        steps = torch.arange(cells.width + 2 * self.reach).to(spare)
        places = torch.cartesian_prod(symbols.to(spare), steps - steps.mean()).T
        alike = self._alike(cells, *(each[:, symbols] for each in (residual, spare, used[None])))
        rows, spare, used = (
            self._around(cells, each[:, symbols]) for each in (residual, spare, used[None])
        )
        shares = used * (1 - places[1].abs() / (len(steps) / 2)) * alike
        total = (shares * spare).sum(-1).clamp_min(1e-6)
        samples = total.square() / (shares.square() * spare).sum(-1).clamp_min(1e-6)
        shares, drift = shares / total[..., None], None
        if self.drift:
            edge = edge_of(samples, rows.shape[-1]) * belief.n0[:, None]
            rows, drift = without_drift(rows, shares, places, edge, cells, slot.y.shape[1])
        covariance = (rows * shares[..., None]).mT @ rows.conj()
        # Soft symbols absorb some of the noise, so only the pilots may lower it.
        least = belief.n0
        if belief.llr is None and belief.surveyed_n0 is not None:
            least = torch.minimum(least, _BELOW_THE_SURVEY * belief.surveyed_n0)
        n0, colour = from_samples(cells, covariance, samples, (least, belief.n0))
        n0 = torch.minimum(belief.n0, _OVERFIT * n0).clamp_min(LEAST_N0)
        return replace(belief, n0=n0, colour=colour and colour._replace(drift=drift))

    def _alike(
        self,
        cells: Windows,
        residual: Complex[Tensor, "D P F N"],
        spare: Float[Tensor, "D P F"],
        used: Bool[Tensor, "1 P F"],
    ) -> Float[Tensor, "D C E"]:
        """Near 0 for neighbours of another power: an interferer may fill a part of the band."""
        energy, count = (
            cells.cut((each * used).sum(1), 1).sum(2) for each in (power(residual).mean(-1), spare)
        )
        level = (energy / count.clamp_min(1e-6)).clamp_min(1e-30).log()
        own = level[:, None, cells.owners(level.device)].expand(-1, used.shape[1], -1)
        apart = self._around(cells, own) - level[..., None]
        return 1 / (1 + (apart / _UNLIKE) ** 8)

    def _around(self, cells: Windows, grid: Shaped[Tensor, "D P F *rest"]) -> Tensor:
        """`[D, C, elements, ...]`: those within reach of each cell, symbol by symbol."""
        wide = pad(grid, (0, 0) * (grid.ndim - 3) + (self.reach, self.reach))
        near = torch.tensor(cells.starts)[:, None] + torch.arange(cells.width + 2 * self.reach)
        return wide[:, :, near.to(grid.device)].transpose(1, 2).flatten(2, 3)


class Noise(ChannelStage):
    """Finds the colour of noise and interference in the residuals, for later stages to whiten.

    Before the first detector it reads the pilots alone. It does nothing on a constant channel.

    Args:
        cell: the subcarriers that share a covariance.
        reach: further subcarriers on either side that enter it, with falling weights.
        drift: whether to follow the strongest interferer's direction within a cell.
    """

    def __init__(
        self, first: bool, layers: int, cell: int = 12, reach: int = 12, drift: bool = True
    ) -> None:
        if first:
            raise UsageError("Noise needs a channel: put a stage such as Wiener before it")
        sizes = check_integer("cell", cell), check_integer("reach", reach, 0)
        layer = _Layer(*sizes, check_choice("value of drift", drift, (True, False)))
        super().__init__(only_layer(layer, layers))


@torch.no_grad()
def estimated_n0(slot: Slot) -> Float[Tensor, " D"]:
    """For stages that must be told it. It includes the interference."""
    belief = surveyed(SlotBelief.at_first(slot), slot)
    if slot.layout.subcarrier_spacing_khz is not None:
        stage = Wiener(True, _ROUNDS).to(slot.y.device)
        *_, fitted = stage(belief, stage.prepare(belief, slot))
        # Late paths make the survey's too high, and wide spectra make the fit's too low.
        belief = replace(belief, n0=belief.n0.clamp(fitted.n0, _WIDE_SPECTRA * fitted.n0))
    return belief.n0 + belief.interference
