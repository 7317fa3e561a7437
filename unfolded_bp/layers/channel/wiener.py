"""A Wiener filter over time and frequency, whose statistics are learned from the slot itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import check_integer, check_number
from unfolded_bp.layers.channel.basis import (
    LEAST_N0,
    Basis,
    Evidence,
    Posterior,
    kronecker,
    solve,
    working_type,
)
from unfolded_bp.layers.channel.paths import Paths, Spectrum, paths_within
from unfolded_bp.layers.channel.profiles import Profile, Refit, refits
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.layers.channel.windows import USUAL_WIDTH, Windows
from unfolded_bp.layers.scalar import PerLayer, Scalar
from unfolded_bp.planes import power

# The spectra before anything is seen: most power is early and slow, and a little comes late.
_START = {"early_us": 0.25, "late_us": 1.5, "late_share": 0.02, "shift_hz": 100.0}
_TRUST_IN_N0 = 2.0  # it counts as much as this many elements of pure noise


class Memory(NamedTuple):
    """What a later layer or stage goes on from. Its posterior takes antennas as uncorrelated."""

    basis: Basis
    posterior: Posterior
    delays: Spectrum | None = None
    shifts: Spectrum | None = None
    beams: Profile | None = None  # left by `Beams`


class _Prepared(NamedTuple):
    paths: Paths
    evidence: Evidence
    n0: Float[Tensor, " D"]  # that the evidence assumes
    pilots: Float[Tensor, ""] | None  # their number, where the evidence is of them alone
    weight: Float[Tensor, "D S F"] | None  # where it is of data too


class WienerLayer(nn.Module):
    """Refit the two spectra to the last posterior, and solve for all streams' channels at once."""

    def __init__(self, delays: Refit | None, shifts: Refit | None) -> None:
        super().__init__()
        self.delays, self.shifts = delays, shifts
        start = nn.ModuleDict({name: Scalar(value) for name, value in _START.items()})
        self.start = start if delays is None else None

    def forward(self, belief: SlotBelief, prepared: _Prepared) -> SlotBelief:
        paths, last, n0 = prepared.paths, belief.memory, belief.n0.clamp_min(LEAST_N0)
        goes_on = self.start is None and isinstance(last, Memory) and last.basis is paths.basis
        by_delay, by_shift = self._refitted(last) if goes_on else self._first(belief, paths)
        delays = Spectrum.of(by_delay, paths.by_delay)
        shifts = Spectrum.of(by_shift / by_shift.sum(-1, keepdim=True), paths.by_shift)
        root = kronecker(shifts.root, delays.root)
        posterior, misfit = solve(prepared.evidence, root, n0 / prepared.n0)
        if prepared.pilots is not None:  # what the basis cannot hold is noise too
            unseen = posterior.covariance.diagonal(dim1=-2, dim2=-1).real
            spare = (prepared.pilots - (1 - unseen).sum((1, 2, 3))).clamp_min(0)
            excess = (misfit + _TRUST_IN_N0) / (spare + _TRUST_IN_N0)
            n0 = prepared.n0 * excess.clamp_min(1).to(n0.dtype)
        memory = Memory(paths.basis, posterior, delays, shifts, last.beams if goes_on else None)
        return replace(belief, n0=n0, weight=prepared.weight, memory=memory)

    def _first(self, belief: SlotBelief, paths: Paths) -> tuple[Profile, Profile]:
        own: Any = _START if self.start is None else {k: v() for k, v in self.start.items()}
        apart = paths.delays_us.abs()
        delays = (-apart / own["early_us"]).exp()
        delays = delays + own["late_share"] * (-apart / own["late_us"]).exp()
        shifts = (1 + (paths.shifts_hz / own["shift_hz"]).square()) ** -2
        gains = gains_of(belief)[..., None]
        return gains * delays / delays.sum(), shifts.expand(*gains.shape[:2], -1)

    def _refitted(self, last: Memory) -> tuple[Profile, Profile]:
        assert last.delays and last.shifts and self.delays and self.shifts
        _, mean, covariance = last.posterior
        sizes = last.shifts.root.shape[-1], last.delays.root.shape[-1]
        identity = torch.eye(mean.shape[3], dtype=mean.dtype, device=mean.device)
        found, seen = (
            each.sum(1).unflatten(3, sizes).unflatten(2, sizes)
            for each in (mean @ mean.mH, mean.shape[-1] * (identity - covariance))
        )

        def refit(rule: Refit, spectrum: Spectrum, traced: str) -> Profile:
            shares = (spectrum.share_of(torch.einsum(traced, each)) for each in (found, seen))
            return rule(spectrum.powers, *shares)

        return (
            refit(self.delays, last.delays, "dmtktl->dmkl"),
            refit(self.shifts, last.shifts, "dmtkuk->dmtu"),
        )


class Wiener(ChannelStage):
    """Estimates the channel from the pilots, and after a detector from its soft symbols too.

    Args:
        layers: each but a receiver's very first refits the streams' delay and Doppler spectra.
        step, inertia, network: of that refit, as `Refit` explains them.
        doubt: an element's noise grows by this times the power of its symbols' errors.
        spread: the share of a symbol's variance that is added to its energy.
        window: the subcarriers that are filtered together. All windows share the spectra.
        most_delay_us, most_doppler_hz: paths beyond these count as noise.
    """

    def __init__(
        self,
        first: bool,
        layers: int,
        step: PerLayer = 1.0,
        inertia: PerLayer = 0.2,
        network: int = 0,
        doubt: float = 3.0,
        spread: float = 1.0,
        window: int = USUAL_WIDTH,
        most_delay_us: float = 5.0,
        most_doppler_hz: float = 700.0,
    ) -> None:
        rules = zip(*(refits(layers, step, inertia, network) for _ in range(2)), strict=True)
        super().__init__(
            WienerLayer(*(None, None) if first and k == 0 else pair) for k, pair in enumerate(rules)
        )
        for name, value in {"doubt": doubt, "spread": spread}.items():
            scalar = Scalar(check_number(name, value, 0))
            self.layers[0].register_module(name, None if first else scalar)
        self.window = check_integer("window", window, USUAL_WIDTH // 4)
        self.most_delay_us = check_number("most_delay_us", most_delay_us, 0, 100)
        self.most_doppler_hz = check_number("most_doppler_hz", most_doppler_hz, 0, 1e5)

    def prepare(self, belief: SlotBelief, slot: Slot) -> _Prepared:
        (symbols, subcarriers), first = slot.y.shape[1:3], self.layers[0]
        paths = paths_within(
            self.most_delay_us,
            self.most_doppler_hz,
            symbols,
            Windows.over(subcarriers, self.window),
            slot.layout.subcarrier_spacing_khz,
            slot.y.device,
            working_type(slot.y, slot.n0),
        )
        n0 = belief.n0.clamp_min(LEAST_N0)
        if belief.llr is None:
            used = paths.basis.windows.cut(slot.pilots.any(-1), 1).sum()
            return _Prepared(paths, pilots_evidence(belief, slot, paths.basis), n0, used, None)
        errors = (belief.variance * (power(belief.h).mean(-2) + belief.error)).sum(-1)
        weight = 1 / (n0.view(-1, 1, 1) + first.doubt() * errors)  # type: ignore[operator]
        spread = first.spread() * belief.variance  # type: ignore[operator]
        evidence = paths.basis.evidence(slot.y, belief.x, weight, spread)
        return _Prepared(paths, evidence, n0, None, weight)

    def soft_output(self, belief: SlotBelief, prepared: Any) -> SlotBelief:
        return with_channel(belief, belief.memory.posterior)


def pilots_evidence(belief: SlotBelief, slot: Slot, basis: Basis) -> Evidence:
    """Data that other streams send on top of a pilot counts as noise."""
    beside = (slot.is_data * gains_of(belief)[:, None, None]).sum(-1)
    weight = slot.pilots.any(-1) / (belief.n0.clamp_min(LEAST_N0).view(-1, 1, 1) + beside)
    return basis.evidence(slot.y, slot.pilots[None], weight)


def gains_of(belief: SlotBelief) -> Float[Tensor, "D M"]:
    return (power(belief.h).mean(-2) + belief.error).mean((1, 2))


def with_channel(belief: SlotBelief, posterior: Posterior) -> SlotBelief:
    h, error = belief.memory.basis.channel(posterior)
    return replace(belief, h=h.to(belief.x.dtype), error=error.to(belief.n0.dtype))
