"""What `Detector.trace` gives for each layer."""

from dataclasses import replace

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.detectors.by_layers import LayerState
from unfolded_bp.detectors.calibration import Calibration, calibrated
from unfolded_bp.detectors.inputs import Call
from unfolded_bp.detectors.modulations import Modulations
from unfolded_bp.layers.stage import Belief
from unfolded_bp.planes import from_planes
from unfolded_bp.tools.tensors import full_precision


class Readout:
    """The state after one layer. `belief` is as the next layer gets it; the rest is made on use."""

    def __init__(
        self,
        state: LayerState,
        call: Call,
        modulations: Modulations,
        calibration: Calibration | None,
    ) -> None:
        self._state, self._call = state, call
        self._modulations, self._calibration = modulations, calibration
        self._made: Belief | None = None

    @property
    def belief(self) -> Belief:
        own, real = self._state.belief, self._call.real
        return replace(own, q=own.q.to(real), p=own.p.to(real))

    @property
    def llr(self) -> Float[Tensor, "*batch M bits"]:
        """The LLRs that the detector would give if this were its last layer."""
        llr = self._modulations.llr(self._soft, self._call.prior)
        return self._restored(calibrated(llr, self._calibration))

    @property
    def mean(self) -> Complex[Tensor, "*batch M"]:
        """The soft replica: each symbol's posterior mean."""
        mixture, soft = self._modulations.mixture, self._soft
        if mixture.is_mixed:
            return mixture.moments(self._restored(self._modulations.llr(soft, self._call.prior)))[0]
        qam = mixture.largest
        if soft.llr is None:
            return from_planes(self._restored(qam.mean(soft.q, soft.p)))
        return from_planes(self._restored(qam.moments_of(qam.log_prior(soft.llr))[0]))

    @property
    def _soft(self) -> Belief:
        if self._made is None:  # not a cached_property, whose lock torch.compile cannot follow
            with full_precision(self._call.h.device):
                self._made = self._state.soft_output()
        return self._made

    def _restored(self, result: Tensor) -> Tensor:
        return self._call.restore(result.to(self._call.real))
