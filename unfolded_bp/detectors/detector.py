"""A detector: a list of stages, called as `detector(y, h, n0, plan)`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.backend import BACKENDS
from unfolded_bp.beams import BeamPlan
from unfolded_bp.detectors import advice, fused
from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.detectors.description import build_stages, checked, construct
from unfolded_bp.detectors.inputs import Call, arrange, check_finite
from unfolded_bp.errors import UsageError, one_of
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import from_planes, power


class Detector(nn.Module):
    """Turns received vectors into LLRs. `load_detector` is the usual way to get one.

    Args:
        description: the content of a detector's YAML file.
        bits_per_symbol: 2, 4 or 6.
        backend: `auto` takes the fused kernels where it can; `torch` and `fused` insist.
    """

    def __init__(
        self, description: Mapping[str, Any], bits_per_symbol: int = 2, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.description = checked(description)
        self.name: str = self.description["name"]
        self.constellation = Constellation(bits_per_symbol)
        self.backend = one_of("backend", backend, BACKENDS)
        self.stages = nn.ModuleDict(build_stages(self.description, self.constellation))
        options = self.description.get("calibration")
        self.calibration = None if options is None else construct(Calibration, options)
        self.trained_for: list[dict[str, Any]] = []
        self._advised: set[tuple[int, ...]] = set()

    @property
    def stack(self) -> list[Stage]:
        """The stages, in order."""
        return [stage for stage in self.stages.values() if isinstance(stage, Stage)]

    @property
    def layers(self) -> list[nn.Module]:
        """The layers of all stages, in order."""
        return [layer for stage in self.stack for layer in stage.layers]

    @property
    def uses_plan(self) -> bool:
        return any(stage.uses_plan for stage in self.stack)

    def layer_values(self) -> dict[str, dict[int, float]]:
        """Each scalar's value against the number of its layer, counted from 1."""
        values: dict[str, dict[int, float]] = {}
        for index, layer in enumerate(self.layers, start=1):
            for name, module in layer.named_modules():
                if isinstance(module, Scalar):
                    values.setdefault(name, {})[index] = float(module)
        return values

    def forward(
        self,
        y: Complex[Tensor, "*#batch N"],
        h: Complex[Tensor, "*#batch N M"],
        n0: Float[Tensor, "*#batch"] | float,
        plan: BeamPlan | None = None,
    ) -> Float[Tensor, "*batch M bits"]:
        """ln P(1)/P(0) of every bit. Leading dimensions broadcast.

        Args:
            y: the received vectors.
            h: the channels. One that serves several vectors is prepared once.
            n0: the complex noise variance at one antenna, for symbols of energy 1.
            plan: the beams; left out, they are chosen from the beam powers of `h`.
        """
        call = self._accept(y, h, n0, plan)
        if self.backend != "torch":
            obstacle = fused.obstacle(self.stack, call)
            if obstacle is None:
                return call.restore(self.to_llr(fused.detect(self.stack, self.constellation, call)))
            if self.backend == "fused":
                raise UsageError(f"backend=fused cannot run {self.name}: {obstacle}")
        for readout in self._readouts(call):  # not a list, which would keep every layer's messages
            last = readout
        return last.llr

    def trace(
        self,
        y: Complex[Tensor, "*#batch N"],
        h: Complex[Tensor, "*#batch N M"],
        n0: Float[Tensor, "*#batch"] | float,
        plan: BeamPlan | None = None,
    ) -> list["Readout"]:
        """What the detector believes after each layer. Always runs the PyTorch layers."""
        return list(self._readouts(self._accept(y, h, n0, plan)))

    def to_llr(self, belief: Belief) -> Float[Tensor, "D T M bits"]:
        """The LLRs of a stage's soft output."""
        llr = self.constellation.llr(belief.q, belief.p)
        return llr if self.calibration is None else self.calibration(llr)

    def _accept(self, y: Tensor, h: Tensor, n0: Tensor | float, plan: BeamPlan | None) -> Call:
        call = arrange(y, h, n0, plan if self.uses_plan else None)
        if len(call.h) and call.h.shape[1:] not in self._advised:
            self._advised.add(call.h.shape[1:])
            advice.warn_about(self.name, self.stack, self.trained_for, call)
        return call

    def _readouts(self, call: Call) -> Iterator["Readout"]:
        check_finite("h", power(call.h.detach()))
        observation = Observation.normalised(call.y, call.h, call.n0, call.plan)
        zero = call.n0.new_zeros(*call.y.shape[:2], 2, call.h.shape[-1])
        belief = Belief(zero, torch.zeros_like(zero[:, :1, :1]))
        for stage in self.stack:
            prepared, entry = stage.prepare(observation), belief
            for belief in stage(entry, prepared):
                yield Readout(self, stage, prepared, call, belief)


@dataclass(frozen=True, eq=False, repr=False)
class Readout:
    """The state after one layer. `belief` is as the next layer gets it; the rest is made on use."""

    _detector: Detector
    _stage: Stage
    _prepared: Any
    _call: Call
    belief: Belief

    @cached_property
    def _soft(self) -> Belief:
        return self._stage.soft_output(self.belief, self._prepared)

    @property
    def llr(self) -> Float[Tensor, "*batch M bits"]:
        """The LLRs that the detector would give if this were its last layer."""
        return self._call.restore(self._detector.to_llr(self._soft))

    @property
    def mean(self) -> Complex[Tensor, "*batch M"]:
        """The soft replica: each symbol's posterior mean."""
        mean = self._detector.constellation.mean(self._soft.q, self._soft.p)
        return self._call.restore(from_planes(mean))
