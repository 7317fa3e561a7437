"""Noise and interference, from what the channel's estimate leaves of a slot."""

from dataclasses import replace
from functools import lru_cache

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.layers.channel.basis import LEAST_N0
from unfolded_bp.layers.channel.colour import Colour, edge_of, from_samples
from unfolded_bp.layers.channel.drift import may_exceed, without_drift
from unfolded_bp.layers.channel.eigen import eigh
from unfolded_bp.layers.channel.elements import residual_of
from unfolded_bp.layers.channel.residuals import Residuals
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.channel.survey import surveyed
from unfolded_bp.layers.channel.wiener import Memory, Wiener
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import energy_of, power
from unfolded_bp.tools.backend import by_kernel

_UNLIKE = 1.4  # in nats: a neighbour whose power differs by more stays out of a cell's covariance
# Where the estimate leaves few residuals, they would give far too little.
_BELOW_THE_SURVEY = 0.02, 0.3
_FAR_BELOW = 0.7
_WRONG_SYMBOL = 2.0  # the power of its error
_ASIDE = 0.1  # a direction with far less of its power outside the streams' counts as within them
_ROUNDS, _WIDE_SPECTRA = 3, 1.3
_MOST_LEVERAGE = 0.97  # an element's own share in its channel's estimate
_OVERFIT = 1.1  # spectra are fitted to the noise too, and so leave this much too little


class NoiseLayer(nn.Module):
    def __init__(self, cell: int, reach: int, drift: bool) -> None:
        super().__init__()
        self.cell, self.reach, self.drift = cell, reach, drift

    @torch.no_grad()
    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        has_pilot = belief.known_pilots(slot.layout)[1].to(slot.y.device)
        has_data = slot.is_data.any(-1)
        used = has_pilot & ~has_data if belief.llr is None else has_pilot | has_data
        symbols = used.any(1).nonzero()[:, 0]
        if slot.layout.subcarrier_spacing_khz is None or not len(symbols):
            return belief
        spare = 1 - _leverage(belief, used).clamp_max(_MOST_LEVERAGE)[:, symbols]
        band = torch.arange(slot.y.shape[2], device=symbols.device)
        elements = (symbols[:, None] * len(band) + band).flatten()
        values = residual_of(slot.y, belief.h, belief.x, elements).unflatten(1, (-1, len(band)))
        is_used = used[symbols].expand(len(spare), -1, -1)
        is_used = is_used if slot.is_lost is None else is_used & ~slot.is_lost[:, symbols]
        residuals = Residuals(symbols, values, is_used, spare)
        # Bursts are left out of the covariance: first those that are known, then those it shows.
        is_calm = is_used & ~residuals.in_known_bursts(belief)
        found = self._colour(belief, slot, residuals._replace(is_used=is_calm))
        excess = residuals.excess(found)
        if excess is not None and (is_calm & (excess > 0)).any():
            found = self._colour(belief, slot, residuals._replace(is_used=is_calm & (excess == 0)))
            excess = residuals.excess(found)
        found = replace(found, excess=slot.lost_noise)
        if excess is None:
            return found
        excess = excess.new_zeros(slot.y.shape[:3]).index_copy(1, symbols, excess)
        return replace(found, excess=found.with_excess(excess))

    def _colour(self, belief: SlotBelief, slot: Slot, residuals: Residuals) -> SlotBelief:
        symbols, residual, is_used, spare = residuals
        used = is_used.to(spare)
        cells = Windows.over(used.shape[2], self.cell)
        steps = torch.arange(cells.width + 2 * self.reach).to(spare)
        steps = steps - steps.mean()
        spare, energy = ((each * used).sum(1) for each in (spare, energy_of(residual)))
        shares = (1 - steps.abs() / (len(steps) / 2)) * self._alike(cells, energy, spare)
        spare, spare_in_all = self._around(cells, spare), spare.sum(1)
        total = (shares * spare).sum(-1).clamp_min(1e-6)
        samples = total.square() / (shares.square() * spare).sum(-1).clamp_min(1e-6)
        shares = (shares / total[..., None])[:, :, None] * self._around(cells, used).transpose(1, 2)
        covariance, drift = self._covariance(cells, residual, shares), None
        edge = edge_of(samples, residual.shape[-1]) * belief.n0[:, None]
        if self.drift and len(chosen := may_exceed(covariance, edge)):
            places = torch.cartesian_prod(symbols.to(steps), steps).T
            rows, own = self._rows(cells, residual, *chosen.T), shares[*chosen.T].flatten(1)
            size = len(edge), slot.y.shape[1]
            rows, drift = without_drift(rows, own, places, edge[*chosen.T], chosen, cells, size)
            covariance[*chosen.T] = (rows * own[..., None]).mT @ rows.conj()
        # Soft symbols absorb some of the noise, so only the pilots may lower it.
        least = most = belief.n0
        if belief.llr is None and belief.surveyed_n0 is not None:
            leverage = 1 - spare_in_all / used.sum((1, 2)).clamp_min(1)
            least = least.minimum(leverage.square().clamp(*_BELOW_THE_SURVEY) * belief.surveyed_n0)
        elif belief.surveyed_n0 is not None:  # the data may show that they lowered it far too much
            most = belief.surveyed_n0.where(most < _FAR_BELOW * belief.surveyed_n0, most)
        n0, colour = from_samples(cells, covariance, samples, (least, most))
        if colour is not None and belief.llr is not None:
            colour = _without_the_signal(colour, belief)
        elif colour is not None and isinstance(belief.memory, Memory):
            # Learned spectra absorb a part of an interferer, and a shallow null does more harm
            # than a deep one. The shares add up to 1 over the mean of `spare`.
            depth = shares.sum((2, 3)).square()[:, None, :, None]
            colour = colour._replace(powers=1 + depth * (colour.powers - 1))
        n0 = torch.minimum(most, _OVERFIT * n0).clamp_min(LEAST_N0)
        return replace(belief, n0=n0, colour=colour and colour._replace(drift=drift))

    def _alike(
        self, cells: Windows, energy: Float[Tensor, "D F"], spare: Float[Tensor, "D F"]
    ) -> Float[Tensor, "D C J"]:
        """Near 0 for neighbours of another power: an interferer may fill a part of the band."""
        energy, count = (cells.cut(each, 1).sum(2) for each in (energy, spare))
        level = (energy / count.clamp_min(1e-6)).clamp_min(1e-30).log()
        apart = self._around(cells, level[:, cells.owners(level.device)]) - level[..., None]
        return 1 / (1 + (apart / _UNLIKE).square().square().square())

    def _around(self, cells: Windows, band: Float[Tensor, "*each F"]) -> Float[Tensor, "*each C J"]:
        """The subcarriers within reach of each cell, and 0 beyond the band."""
        return pad(band, (self.reach, self.reach))[..., _near(cells, self.reach, band.device)]

    def _rows(
        self, cells: Windows, residual: Complex[Tensor, "D P F N"], d: Tensor, c: Tensor
    ) -> Complex[Tensor, "*cells PJ N"]:
        """Those of cell c in slot d. Beyond the band they have no share."""
        near = (_near(cells, self.reach, d.device) - self.reach).clamp(0, cells.subcarriers - 1)
        return residual[d[..., None], :, near[c]].transpose(-3, -2).flatten(-3, -2)

    def _covariance(
        self, cells: Windows, residual: Complex[Tensor, "D P F N"], shares: Float[Tensor, "D C P J"]
    ) -> Complex[Tensor, "D C N N"]:
        def run() -> Tensor:
            from unfolded_bp.kernels.slot.covariance import covariances

            return covariances(residual, shares, [start - self.reach for start in cells.starts])

        if (found := by_kernel(run, residual, shares)) is not None:
            return found
        d, c = (torch.arange(count, device=shares.device) for count in shares.shape[:2])
        rows = self._rows(cells, residual, d[:, None], c)
        return (rows * shares.flatten(2)[..., None]).mT @ rows.conj()


@lru_cache(maxsize=32)
def _near(cells: Windows, reach: int, device: torch.device) -> Int[Tensor, "C J"]:
    with torch.inference_mode(False):  # an inference tensor could not enter a later training
        near = torch.tensor(cells.starts)[:, None] + torch.arange(cells.width + 2 * reach)
        return near.to(device)


def _leverage(belief: SlotBelief, used: Bool[Tensor, "S F"]) -> Float[Tensor, "D S F"]:
    """Each element's own share in the estimate of what it receives."""
    weight = 1 / belief.with_excess(belief.noise) if belief.weight is None else belief.weight
    leverage = (belief.error * power(belief.x)).sum(-1) * weight
    if belief.llr is not None or not isinstance(belief.memory, Memory):
        return leverage
    # Errors of streams that share their pilots cancel there. The true mean is known.
    basis, posterior = belief.memory[:2]
    true = posterior.seen / basis.windows.cut(used, 1).sum()
    factor = true * used.sum() / (leverage * used).sum((1, 2)).clamp_min(1e-30)
    return leverage * factor.clamp_max(1).to(leverage).view(-1, 1, 1)


def _without_the_signal(colour: Colour, belief: SlotBelief) -> Colour:
    """What wrong symbols could leave in the residuals is no interference, unless pilots saw it.

    They can explain power only along directions that lie within the streams' own.
    """
    d, c = (colour.powers[:, 0] > 1).any(-1).nonzero().T
    h = colour.cells.cut(belief.h.expand(*belief.x.shape[:3], -1, -1), 2)[d, :, c]
    rows, own = h.mT.flatten(1, 3), colour.powers[d, 0, c]
    strengths, directions = eigh((rows.mT @ rows.conj()).nan_to_num() / h.shape[1:3].numel())
    strengths = _WRONG_SYMBOL * strengths.clamp_min(0) / belief.n0[d, None]
    room = strengths[..., None] + _ASIDE * own[:, None]
    explained = 1 / (power(directions.mH @ colour.directions[d, 0, c]) / room).sum(-2)
    powers = colour.powers.index_put((d, 0 * d, c), (own - explained).clamp_min(1))
    if belief.colour is not None:
        before = colour.along(belief.colour.in_cells(colour.cells, 1))
        powers = powers.maximum(colour.powers.minimum(before))
    return colour._replace(powers=powers)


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
        layer = NoiseLayer(*sizes, check_choice("value of drift", drift, (True, False)))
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
