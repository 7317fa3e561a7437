"""The stages that improve the symbols: any detector, and the decoder."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.loading import describe, load_detector, weights_file
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number, warn
from unfolded_bp.layers.channel.elements import MOST_LEVERAGE, misfit_of, without_own_share
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief, only_layer
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import is_built_in
from unfolded_bp.planes import power
from unfolded_bp.tools.internals import all_modules, has_hooks
from unfolded_bp.tools.presets import preset_file

_USUAL_AGREEMENT = 0.9  # a decoder that succeeds may overrule a few LLRs that are too sure
_USUAL_MISFIT = 1.5  # over the assumed noise: what right decisions seldom leave in an OFDM symbol


class Held(nn.Module):
    """A detector for every modulation.

    Shipped weights differ from one modulation to the next, so those are held by name. Any other
    detector is a part of the receiver: it is saved with it, and trains what its `learn` names.
    """

    def __init__(self, source: Any) -> None:
        super().__init__()
        is_built = isinstance(source, Detector)
        described = {} if is_built or weights_file(source) else describe(source)
        self.own: Detector | None = None
        self._copy: tuple[Any, Detector] | None = None
        if described.get("pretrained"):
            is_file = not isinstance(source, Mapping) and not preset_file(source)
            self.description: Any = described if is_file else source
            self.takes_prior = load_detector(source).takes_prior
            return
        bits = described.pop("bits_per_symbol", None)
        self.own = source if is_built else load_detector(described or source, bits)
        self.takes_prior, bits = self.own.takes_prior, self.own.constellation.bits_per_symbol
        self.description = self.own.description | {"bits_per_symbol": bits}

    def forward(self, slot: Slot, backend: str) -> Detector:
        mixture = slot.layout.mixture
        if self.own is None:
            return _shipped(json.dumps(self.description), mixture.bits, slot.y.device, backend)
        detector = self._for_modulation(self.own, mixture)
        detector.backend = backend
        return detector

    def _for_modulation(self, own: Detector, mixture: Mixture) -> Detector:
        """Copying takes milliseconds, so a copy serves for as long as it would come out alike."""
        modules = all_modules([own])[0]
        if any(has_hooks(each) or not _is_plain(each) for each in modules):
            return own.for_modulation(mixture)
        scalars = [each for each in modules if isinstance(each, Scalar)]
        key = mixture, own.training, [(id(s.offset), s.start, s.is_zero) for s in scalars]
        if self._copy is None or self._copy[0] != key:
            self._copy = key, own.for_modulation(mixture)
        return self._copy[1]


def _is_plain(module: nn.Module) -> bool:
    """Whether it holds no tensors but those of `Scalar`s."""
    return is_built_in(module) or type(module) in (Detector, nn.ModuleDict, Calibration)


@lru_cache(maxsize=32)
def _shipped(
    description: str, bits: tuple[int, ...], device: torch.device, backend: str
) -> Detector:
    with torch.inference_mode(False):
        detector = load_detector(json.loads(description), bits, backend=backend)
        return detector.requires_grad_(False).to(device)


class DetectLayer(nn.Module):
    def __init__(
        self,
        detector: Held,
        stand_in: Held | None,
        error_gain: float,
        feedback: float,
        recheck: bool,
    ) -> None:
        super().__init__()
        self.detector, self.stand_in, self.backend = detector, stand_in, "auto"
        self.recheck = check_choice("value of recheck", recheck, (True, False))
        self.error_gain = Scalar(check_number("error_gain", error_gain, 0))
        self.feedback = Scalar(check_number("feedback", feedback, 0))

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        held = self.stand_in if self.training and self.stand_in else self.detector
        if held is self.stand_in and any(p.requires_grad for p in self.detector.parameters()):
            warn("a detector with a stand_in does not learn: set stand_in to null to train it")
        detector, layout = held(slot, self.backend), slot.layout
        y, h, n0 = handed_over(belief, slot, self.error_gain())
        plan = _plan(belief, slot) if detector.uses_plan else None
        prior = belief.prior if held.takes_prior else None
        llr = detector(y, h, n0, plan, prior=prior)
        if self.recheck and layout.subcarrier_spacing_khz is not None:
            excess = (
                _misfit(y, h, n0, llr if prior is None else llr + prior, layout) / _USUAL_MISFIT
            )
            if (excess > 1).any():
                llr = detector(y, h, n0 * excess.clamp_min(1), plan, prior=prior)
        if layout.has_gaps:
            llr = llr * layout.at_data(slot.is_data[None])[..., None]
        return _with_symbols(replace(belief, llr=llr), slot, self.feedback())


@torch.no_grad()
def _misfit(
    y: Complex[Tensor, "D T N"],
    h: Complex[Tensor, "D #T N M"],
    n0: Float[Tensor, "D #T"],
    llr: Float[Tensor, "D T M bits"],
    layout: SlotLayout,
) -> Float[Tensor, "D T"]:
    """The power that the soft symbols leave of y, over N0, as a mean in each OFDM symbol."""
    x = layout.mixture.moments(llr)[0]
    left = layout.on_grid(misfit_of(y[:, None], h[:, None], x[:, None]) / n0)
    counts = layout.is_data.any(-1).sum(1, keepdim=True).clamp_min(1).to(left)
    return layout.at_data((left.sum(2, keepdim=True) / counts).expand_as(left))


def handed_over(
    belief: SlotBelief, slot: Slot, error_gain: Tensor | float
) -> tuple[Complex[Tensor, "D T N"], Complex[Tensor, "D #T N M"], Float[Tensor, "D #T"]]:
    """y, h and n0 in the elements with data, whitened. The channel's error counts as noise."""
    layout, y, h = slot.layout, slot.y, belief.h
    if (colour := belief.colour) is not None:
        # An error far above the noise is none of the interferer's doing, and so is white.
        excess = (_mean_error(belief, slot).detach() / belief.n0.detach() - 1).clamp_min(0)
        excess = excess.view(-1, 1, 1, 1)
        drawn = colour._replace(powers=(colour.powers + excess) / (1 + excess))
        y, h = drawn.whitened(y[..., None])[..., 0], drawn.whitened(h)
    if belief.weight is None:
        h, error = layout.at_data(h), layout.at_data(belief.error)
    else:  # each element is taken back out of its estimate, or it would confirm its own guess
        doubts = belief.error, belief.weight
        h, error = without_own_share(y, h, belief.x, *doubts, layout.data_places)
    y = layout.at_data(y)
    if layout.has_gaps:
        pilots, is_data = layout.at_data(slot.pilots[None]), layout.at_data(slot.is_data[None])
        y = y - (h * pilots[..., None, :]).sum(-1)
        h, error = h * is_data[..., None, :], error * (is_data + power(pilots))
    error = error.sum(-1) if colour is None else error.sum(-1) / layout.at_data(colour.level)
    return y, h, belief.n0[:, None] + error_gain * error


def _mean_error(belief: SlotBelief, slot: Slot) -> Float[Tensor, " D"]:
    """What `handed_over` adds to the noise, as a mean over all elements."""
    assert belief.colour is not None
    error = belief.error
    if belief.weight is not None:
        leverage = (error * power(belief.x)).sum(-1, keepdim=True) * belief.weight[..., None]
        error = error / (1 - leverage.clamp_max(MOST_LEVERAGE))
    if slot.layout.has_gaps:
        error = error * (slot.is_data + power(slot.pilots))
    return (error.sum(-1) / belief.colour.level).mean((1, 2))


class Detect(ChannelStage):
    """A detector on the present estimate. Its soft symbols are the next stage's further pilots.

    Args:
        detector: whatever `load_detector` takes, or a `Detector`.
        stand_in: a quicker detector that takes its place while the receiver trains.
        error_gain: a factor on the channel's error, where that is added to the noise.
        feedback: a factor on the LLRs from which the soft symbols are made.
        recheck: whether to detect again with more noise in the OFDM symbols that its soft symbols
            fit badly, as where the channel moves faster than its pilots show.
    """

    def __init__(
        self,
        first: bool,
        layers: int,
        detector: Any,
        stand_in: Any = None,
        error_gain: float = 1.0,
        feedback: float = 1.0,
        recheck: bool = False,
    ) -> None:
        if first:
            raise UsageError("a detector needs a channel: put a stage such as Wiener before it")
        held = Held(detector), None if stand_in is None else Held(stand_in)
        super().__init__(only_layer(DetectLayer(*held, error_gain, feedback, recheck), layers))

    @property
    def backend(self) -> str:
        return str(self.layers[0].backend)

    @property
    def detectors(self) -> dict[str, Held]:
        """By the name of their option."""
        return {k: each for k, each in self.layers[0].named_children() if isinstance(each, Held)}


class DecodeLayer(nn.Module):
    def __init__(self, iterations: int, prior_gain: float, feedback: float) -> None:
        super().__init__()
        self.iterations = iterations
        self.prior_gain = Scalar(check_number("prior_gain", prior_gain, 0))
        self.feedback = Scalar(check_number("feedback", feedback, 0))

    def forward(self, belief: SlotBelief, slot: Slot) -> SlotBelief:
        if slot.layout.code is None:
            raise UsageError(
                "this receiver has a decoder inside, and the layout has no code: take the layout "
                "of a coded SlotLink, or use layered_joint"
            )
        assert belief.llr is not None
        added = slot.layout.code.extrinsic(belief.llr, self.iterations).to(belief.llr.dtype)
        belief = replace(belief, prior=self.prior_gain() * _credible(added, belief.llr))
        return _with_symbols(belief, slot, self.feedback())


@torch.no_grad()
def _credible(added: Float[Tensor, "D T M bits"], llr: Float[Tensor, "D T M bits"]) -> Tensor:
    """A decoder that fails on overconfident LLRs is sure of wrong bits, and so contradicts them.

    Two true soft bits of one bit have a product whose mean is its mean square.
    """
    soft = (added / 2).tanh()
    product = soft * (llr / 2).tanh()
    found, due = (each.sum((1, 3), keepdim=True) for each in (product, product.square()))
    trust = ((found + 1) / (_USUAL_AGREEMENT * due + 1)).clamp_min(0)
    return (2 * (trust * soft).atanh()).where(trust < 1, added)


class Decode(ChannelStage):
    """The decoder. Its extrinsic LLRs sharpen the soft symbols, and are later detectors' prior.

    Args:
        iterations: of the decoder, which passes on no gradient.
        prior_gain: a factor on its extrinsic LLRs.
        feedback: as in `Detect`.
    """

    follows = (Detect,)

    def __init__(
        self,
        first: bool,
        layers: int,
        iterations: int = 6,
        prior_gain: float = 0.8,
        feedback: float = 1.0,
    ) -> None:
        layer = DecodeLayer(check_integer("iterations", iterations), prior_gain, feedback)
        super().__init__(only_layer(layer, layers))


def _with_symbols(belief: SlotBelief, slot: Slot, gain: Tensor) -> SlotBelief:
    assert belief.llr is not None
    layout = slot.layout
    llr = belief.llr if belief.prior is None else belief.llr + belief.prior
    mean, variance = layout.mixture.moments(gain * llr)
    x = slot.pilots + slot.is_data * layout.on_grid(mean)
    return replace(belief, x=x, variance=slot.is_data * layout.on_grid(variance))


def _plan(belief: SlotBelief, slot: Slot) -> BeamPlan:
    """One for the whole slot: by the covariance, as in the paper, or by the estimate."""
    if slot.covariance is not None:
        return BeamRule().from_covariance(slot.covariance.detach())[:, None]
    return BeamRule().from_powers(power(dft(belief.h, -2)).mean((1, 2)))[:, None]
