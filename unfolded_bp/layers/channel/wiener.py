"""A Wiener filter over time and frequency, whose statistics are learned from the slot itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from unfolded_bp.errors import check_integer, check_number
from unfolded_bp.layers.channel.basis import (
    LEAST_N0,
    Basis,
    Evidence,
    Posterior,
    is_sharp,
    kronecker,
    solve,
    working_type,
)
from unfolded_bp.layers.channel.branching import unanimous
from unfolded_bp.layers.channel.colour import Colour
from unfolded_bp.layers.channel.elements import gains_in
from unfolded_bp.layers.channel.modes import Solution, fused_solve
from unfolded_bp.layers.channel.paths import Paths, Spectrum, one_path, paths_within
from unfolded_bp.layers.channel.profiles import Profile, Refit, refits
from unfolded_bp.layers.channel.ramp import HERTZ, MICROSECOND
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.layers.channel.windows import USUAL_WIDTH, Windows
from unfolded_bp.layers.scalar import PerLayer, Scalar
from unfolded_bp.planes import power

# The spectra before anything is seen: most power is early and slow, and a little comes late.
_START = {"early_us": 0.25, "late_us": 1.5, "late_share": 0.02, "shift_hz": 100.0}
_USUAL_DELAYS = (-0.5 * MICROSECOND, 2 * MICROSECOND)  # a peak elsewhere is moved in here
_MOST_DELAY, _USUAL_SHIFT, _FAST_SHIFT = 5 * MICROSECOND, 700 * HERTZ, 1600 * HERTZ
_FAST_POSITIONS, _FAST_N0 = 3, 0.01  # a wider basis costs time
_FARTHEST = 12  # symbols from training: a change that is carried further is mostly noise
_TRUST_IN_N0 = 2.0  # it counts as much as this many elements of pure noise
_LEAST_SINGLE_N0 = 3e-4  # single precision cannot follow the noise further down within a stage
_STALE = 4.0  # where N0 has since fallen by this factor, the delays were fitted to an interferer


class View(NamedTuple):
    """How a stage sees the slot: whitened in each window, and with the offsets in the symbols."""

    colour: Colour | None = None
    ramp: Complex[Tensor, "D S F M"] | None = None
    span: tuple[float, ...] = ()  # the options that decide the basis


class Memory(NamedTuple):
    """What a later layer or stage goes on from. Its posterior takes antennas as uncorrelated."""

    basis: Basis
    posterior: Posterior
    view: View = View()
    delays: Spectrum | None = None
    shifts: Spectrum | None = None
    beams: Profile | None = None  # left by `Beams`
    n0: Float[Tensor, " D"] | None = None  # that the spectra go with


class _Prepared(NamedTuple):
    paths: Paths
    view: View
    evidence: Evidence
    n0: Float[Tensor, " D"]  # that the evidence assumes
    pilots: Int[Tensor, " #D"] | None  # their number, where the evidence is of them alone
    weight: Float[Tensor, "D S F"] | None  # where it is of data too
    may_lower_n0: bool = False


class WienerLayer(nn.Module):
    """Refit the two spectra to the last posterior, and solve for all streams' channels at once."""

    def __init__(self, delays: Refit | None, shifts: Refit | None) -> None:
        super().__init__()
        self.delays, self.shifts = delays, shifts
        self.start = None if delays else nn.ModuleDict({k: Scalar(v) for k, v in _START.items()})

    def forward(self, belief: SlotBelief, prepared: _Prepared) -> SlotBelief:
        paths, last, n0 = prepared.paths, belief.memory, belief.n0.clamp_min(LEAST_N0)
        goes_on = self.start is None and isinstance(last, Memory)
        goes_on = goes_on and last.view.span == prepared.view.span
        by_delay, by_shift = (self._refitted if goes_on else self._first)(belief, paths)
        by_delay, by_shift = (each.to(paths.delays.dtype) for each in (by_delay, by_shift))
        by_shift = by_shift / by_shift.sum(-1, keepdim=True)
        given = prepared.evidence, paths, by_delay, by_shift, n0 / prepared.n0
        delays, shifts, posterior, explained = fused_solve(*given) or _solved(*given)
        if prepared.pilots is not None:  # what the basis cannot hold is noise too
            misfit = (prepared.evidence.energy - explained).clamp_min(0)
            spare = (prepared.pilots - posterior.seen).clamp_min(0)
            trust, before, least = _TRUST_IN_N0, torch.ones_like(n0), prepared.n0
            if prepared.may_lower_n0:
                trust, before = trust / posterior.mean.shape[-1], n0 / prepared.n0
                is_double = posterior.mean.dtype == torch.complex128
                least = torch.full_like(n0, LEAST_N0 if is_double else _LEAST_SINGLE_N0)
            excess = ((misfit + trust * before) / (spare + trust)).to(n0.dtype)
            n0 = (prepared.n0 * excess).clamp_min(least)
        beams = last.beams if goes_on else None
        memory = Memory(paths.basis, posterior, prepared.view, delays, shifts, beams, n0)
        return replace(belief, n0=n0, weight=prepared.weight, memory=memory)

    def _first(self, belief: SlotBelief, paths: Paths) -> tuple[Profile, Profile]:
        own: Any = _START if self.start is None else {k: v() for k, v in self.start.items()}
        peak = belief.ramp and belief.ramp.delay.clamp(*_USUAL_DELAYS)[..., None]
        apart = (paths.delays if peak is None else paths.delays - peak).abs() / MICROSECOND
        delays = (-apart / own["early_us"]).exp()
        delays = delays + own["late_share"] * (-apart / own["late_us"]).exp()
        shifts = (1 + (paths.shifts / HERTZ / own["shift_hz"]).square()) ** -2
        gains = gains_of(belief)[..., None]
        return gains * delays / delays.sum(-1, keepdim=True), shifts.expand(*gains.shape[:2], -1)

    def _refitted(self, belief: SlotBelief, paths: Paths) -> tuple[Profile, Profile]:
        last: Memory = belief.memory
        assert last.delays and last.shifts and last.n0 is not None and self.delays and self.shifts
        sizes = last.shifts.root.shape[-1], last.delays.root.shape[-1]
        by_shift, by_delay = last.posterior.moments(sizes)
        delays = self.delays(last.delays.powers, *last.delays.shares_of(by_delay))
        shifts = self.shifts(last.shifts.powers, *last.shifts.shares_of(by_shift))
        if not (is_stale := (last.n0 > _STALE * belief.n0)[:, None, None]).any():
            return delays, shifts
        return self._first(belief, paths)[0].where(is_stale, delays), shifts


def _solved(
    evidence: Evidence,
    paths: Paths,
    by_delay: Profile,
    by_shift: Profile,
    level: Float[Tensor, " D"],
) -> Solution:
    delays, shifts = Spectrum.of(by_delay, paths.by_delay), Spectrum.of(by_shift, paths.by_shift)
    return delays, shifts, *solve(evidence, kronecker(shifts.root, delays.root), level)


class Wiener(ChannelStage):
    """Estimates the channel from the pilots, and after a detector from its soft symbols too.

    Args:
        layers: each but a receiver's very first refits the streams' delay and Doppler spectra.
        step, inertia, network: of that refit, as `Refit` explains them.
        doubt: an element's noise grows by this times the power of its symbols' errors.
        spread: the share of a symbol's variance that is added to its energy.
        window: the subcarriers that are filtered together. All windows share the spectra.
        most_delay_us, most_doppler_hz: paths beyond these count as noise. Left out, they scale
            with the grid. At 30 kHz they are 5 µs and 700 Hz, or 1600 Hz where three DMRS
            positions or an SNR of 20 dB can show that much.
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
        most_delay_us: float | None = None,
        most_doppler_hz: float | None = None,
    ) -> None:
        rules = zip(*(refits(layers, step, inertia, network) for _ in range(2)), strict=True)
        super().__init__(
            WienerLayer(*(None, None) if first and k == 0 else pair) for k, pair in enumerate(rules)
        )
        for name, value in {"doubt": doubt, "spread": spread}.items():
            scalar = Scalar(check_number(name, value, 0))
            self.layers[0].register_module(name, None if first else scalar)
        self.window = check_integer("window", window, USUAL_WIDTH // 4)
        self.most_delay_us, self.most_doppler_hz = (
            None if value is None else check_number(name, value, 0, most)
            for name, value, most in (
                ("most_delay_us", most_delay_us, 100),
                ("most_doppler_hz", most_doppler_hz, 1e5),
            )
        )

    def prepare(self, belief: SlotBelief, slot: Slot) -> _Prepared:
        first, (paths, span) = self.layers[0], self._paths(belief, slot)
        n0, basis = belief.n0.clamp_min(LEAST_N0), paths.basis
        colour, ramp, noise = None, None, n0.view(-1, 1, 1)
        if belief.colour is not None:
            colour = belief.colour.over(basis.windows)
            noise = noise * belief.colour.left_by(colour)
        noise = belief.with_excess(noise)
        if belief.ramp is not None:
            beyond = belief.ramp.delay - belief.ramp.delay.clamp(*_USUAL_DELAYS)
            ramp = belief.ramp._replace(delay=beyond).over_slot(slot.y.shape[2])
        view = View(colour, ramp, span)
        whitener = colour and colour.matrices(-0.5)[:, 0]
        if belief.llr is None:
            x, weight = slot.pilots[None], weight_of_pilots(belief, slot, noise)
            x, (read, known) = x if ramp is None else x * ramp, belief.known_pilots(slot.layout)
            evidence = basis.evidence(slot.y, x, weight, None, whitener, read.to(x.device))
            known = known.to(x.device)[None] & (True if slot.is_lost is None else ~slot.is_lost)
            used = basis.windows.cut(known, 2).sum((1, 2, 3))
            is_new = belief.surveyed_n0 is not None and belief.memory is None
            return _Prepared(paths, view, evidence, n0, used, None, is_new)
        h = belief.h if colour is None else colour.whitened(belief.h)
        errors = (belief.variance * (gains_in(slot.y, h, belief.x) + belief.error)).sum(-1)
        weight = 1 / (noise + first.doubt() * errors)  # type: ignore[operator]
        spread = first.spread() * belief.variance  # type: ignore[operator]
        x = belief.x if ramp is None else belief.x * ramp
        evidence = basis.evidence(slot.y, x, weight, spread, whitener)
        return _Prepared(paths, view, evidence, n0, None, weight)

    def soft_output(self, belief: SlotBelief, prepared: Any) -> SlotBelief:
        return with_channel(belief, belief.memory.posterior)

    def _paths(self, belief: SlotBelief, slot: Slot) -> tuple[Paths, tuple[float, ...]]:
        """Also the values that decide them."""
        (symbols, band), layout = slot.y.shape[1:3], slot.layout
        place = slot.y.device, working_type(slot.y, belief.n0)
        if (spacing_khz := layout.subcarrier_spacing_khz) is None:
            return one_path(band, *place), ()
        n0 = slot.n0 if belief.surveyed_n0 is None else belief.surveyed_n0
        delay = (
            _MOST_DELAY if self.most_delay_us is None else self.most_delay_us * spacing_khz / 1e3
        )
        if self.most_doppler_hz is not None:
            shift = self.most_doppler_hz * (1 + layout.cyclic_prefix) / (1e3 * spacing_khz)
        elif belief.llr is None and layout.farthest_from_training > _FARTHEST:
            shift = 0.0
        else:
            is_fast = layout.pilot_positions >= _FAST_POSITIONS or unanimous(n0 < _FAST_N0)
            shift = _FAST_SHIFT if is_fast else _USUAL_SHIFT
        paths = paths_within(
            delay, shift, symbols, Windows.over(band, self.window), *place, is_sharp(n0)
        )
        return paths, (delay, shift, self.window)


def weight_of_pilots(
    belief: SlotBelief, slot: Slot, noise: Float[Tensor, "D #S #F"]
) -> Float[Tensor, "D S F"]:
    """Data that other streams send on top of a pilot counts as noise."""
    has_pilot = slot.layout.has_pilot.to(noise.device)
    if not slot.layout.has_gaps:
        return has_pilot / noise
    return has_pilot / (noise + (slot.is_data * gains_of(belief)[:, None, None]).sum(-1))


def gains_of(belief: SlotBelief) -> Float[Tensor, "D M"]:
    """Where each stream sends. Elsewhere its estimate rests on nothing."""
    sent = power(belief.x) + belief.variance + 1e-9  # a stream may send nothing at all
    received = (power(belief.h).mean(-2) + belief.error) * sent
    return received.sum((1, 2)) / sent.sum((1, 2))


def with_channel(belief: SlotBelief, posterior: Posterior) -> SlotBelief:
    """Expand a posterior over the slot, and undo the view in which it was found."""
    colour, ramp, _ = belief.memory.view
    if colour is not None:
        matrices = colour.matrices(0.5)[:, 0, :, None].to(posterior.mean)
        posterior = posterior._replace(mean=posterior.mean @ matrices.mT)
    h, error = belief.memory.basis.channel(posterior, ramp)
    return replace(belief, h=h.to(belief.x.dtype), error=error.to(belief.n0.dtype))
