"""A detector: a list of stages, called as `detector(y, h, n0, plan)`."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from unfolded_bp.beams import BeamPlan
from unfolded_bp.detectors import advice, by_kernels, precision
from unfolded_bp.detectors.by_layers import LayerState, run_layers
from unfolded_bp.detectors.calibration import Calibration, calibrated
from unfolded_bp.detectors.description import build_stages, checked
from unfolded_bp.detectors.fallback import with_fallback
from unfolded_bp.detectors.inputs import Call, arrange, check_values
from unfolded_bp.detectors.model import Model
from unfolded_bp.detectors.modulations import Modulations
from unfolded_bp.detectors.readout import Readout
from unfolded_bp.errors import UsageError, check_choice, construct, warn
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import Scalar, evaluated_together
from unfolded_bp.layers.stage import SearchStage, all_families, is_built_in
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power
from unfolded_bp.tools.backend import BACKENDS, try_kernels
from unfolded_bp.tools.internals import all_modules
from unfolded_bp.tools.tensors import full_precision, is_traced


class Detection(NamedTuple):
    """The LLRs, and how many of the detector's searches left each vector in doubt."""

    llr: Float[Tensor, "*batch M bits"]
    searches: Int[Tensor, "*batch"] | None


class Detector(Model):
    """Turns received vectors y = h x + noise into LLRs. `load_detector` usually builds one.

    It starts in evaluation mode. Call `train()` before a training loop of your own.

    Args:
        description: the content of a detector's YAML file.
        bits_per_symbol: 2, 4, 6 or 8, or a list with one of them for each user. LLRs and priors
            then have room for the most bits, and a user's own come first.
        backend: `auto` takes the fused kernels where it can; `torch` and `fused` insist.

    >>> detector = ubp.Detector({"stages": {"ep": {"family": "Ep", "layers": 4}}})
    >>> batch = ubp.Link(ubp.Rayleigh(8, 2)).draw(5, snr_db=10)
    >>> llr = detector(batch.y, batch.h, batch.n0)
    >>> llr.shape, bool(((llr > 0) == batch.bits).all())
    (torch.Size([5, 1, 2, 2]), True)
    """

    kind = "detector"
    usual_loss, usually_learned = "bit_errors", ("sigma", "damping")
    constellation: Constellation

    def __init__(
        self,
        description: Mapping[str, Any],
        bits_per_symbol: int | Sequence[int] = 2,
        backend: str = "auto",
    ) -> None:
        super().__init__(checked(description))
        check_choice("fallback", self.description.get("fallback"), ("mmse", None, False))
        self.constellation = (mixture := Mixture.of(bits_per_symbol)).largest
        self.backend = check_choice("backend", backend, BACKENDS)
        stages = build_stages(self.description, all_families(), self.constellation)
        self.stages = nn.ModuleDict(stages)
        options = self.description.get("calibration")
        self.calibration = None if options is None else construct(Calibration, options)
        if self.description.get("fallback") and self.searches:
            raise UsageError("a detector with a search takes no fallback: it keeps the best fit")
        self._advised: set[Any] = set()
        self._modulations = self._modulations_for(mixture)
        self.eval()

    @property
    def bits_per_symbol(self) -> int | list[int]:
        """A list only where the users' modulations differ."""
        bits = self._modulations.mixture.bits
        return list(bits) if len(bits) > 1 else bits[0]

    @property
    def searches(self) -> dict[str, SearchStage]:
        """The stages that can settle a vector, by name."""
        return {name: each for name, each in self.stages.items() if isinstance(each, SearchStage)}

    @property
    def uses_plan(self) -> bool:
        return any(stage.uses_plan for stage in self.stack)

    @property
    def takes_prior(self) -> bool:
        return self.stack[-1].takes_prior and not self.description.get("fallback")

    @property
    def may_skip_layers(self) -> bool:
        return bool(self.searches)

    def forward(
        self,
        y: Complex[Tensor, "*#batch N"],
        h: Complex[Tensor, "*#batch N M"],
        n0: Float[Tensor, "*#batch"] | float,
        plan: BeamPlan | None = None,
        *,
        prior: Float[Tensor, "*#batch M bits"] | None = None,
    ) -> Float[Tensor, "*batch M bits"]:
        """ln P(1)/P(0) of every bit. Leading dimensions broadcast, and NumPy arrays are accepted.

        Args:
            y: the received vectors.
            h: the channels. One that serves several vectors is prepared once.
            n0: the complex noise variance at one antenna, for symbols of energy 1.
            plan: the beams; left out, they are chosen from the beam powers of `h`.
            prior: the bits' LLRs from a decoder, cut to +-20. The result is then extrinsic.
        """
        return self.detect(y, h, n0, plan, prior=prior).llr

    def detect(
        self, y: Any, h: Any, n0: Any, plan: BeamPlan | None = None, *, prior: Any = None
    ) -> Detection:
        """`forward`, and for a detector with searches, how far each vector went.

        >>> batch = ubp.Link(ubp.Rayleigh(8, 2)).draw(3, snr_db=20)
        >>> ubp.load_detector("layered_search").detect(batch.y, batch.h, batch.n0).searches.sum()
        tensor(0)
        """
        call = self._arrange(y, h, n0, plan, prior)
        with full_precision(call.h.device):
            found = None if self.backend == "torch" else self._by_kernels(call)
            llr, searches = found or self._by_layers(call)
            llr = call.restore(llr.to(call.real))
            return Detection(llr, None if searches is None else call.restore(searches))

    def trace(
        self, y: Any, h: Any, n0: Any, plan: BeamPlan | None = None, *, prior: Any = None
    ) -> list[Readout]:
        """What the detector believes after each layer. Always runs the PyTorch layers.

        >>> batch = ubp.Link(ubp.OneRing(64, 48)).draw(2, snr_db=0)
        >>> readouts = ubp.load_detector("layered").trace(batch.y, batch.h, batch.n0)
        >>> len(readouts), readouts[3].llr.shape
        (16, torch.Size([2, 1, 48, 2]))
        """
        call = self._arrange(y, h, n0, plan, prior)
        with full_precision(call.h.device), self._states(call) as states:
            return [Readout(each, call, self._modulations, self.calibration) for each in states]

    def for_modulation(self, constellation: Constellation | Mixture) -> Self:
        """The same detector for another modulation. The two share their parameters and buffers."""
        wanted = constellation
        if isinstance(wanted, Constellation):
            wanted = Mixture((wanted.bits_per_symbol,))
        if (modulations := self._modulations_for(wanted)).mixture == self._modulations.mixture:
            return self
        shared: dict[int, Any] = {id(each): each for each in (*self.parameters(), *self.buffers())}
        other = copy.deepcopy(self, {**shared, id(self.constellation): wanted.largest})
        other._modulations = modulations
        return other

    @property
    def _falls_back(self) -> bool:
        """Not in training, where the layers' own failures must reach the loss."""
        return bool(self.description.get("fallback")) and not self.training

    @property
    def _is_built_in(self) -> bool:
        """If not, its layers may hold tensors of one precision, and cannot be given another."""
        parts = (each for stage in self.stack for each in (stage, *stage.layers.modules()))
        return all(is_built_in(each) for each in parts)

    def _modulations_for(self, mixture: Mixture) -> Modulations:
        falls_back = bool(self.description.get("fallback"))
        return Modulations.of(mixture, self.name, self.stack, falls_back)

    def _arrange(self, y: Any, h: Any, n0: Any, plan: Any, prior: Any) -> Call:
        if plan is not None and not isinstance(plan, BeamPlan):
            raise UsageError(
                f"the fourth argument is a plan from select_beams, not a {type(plan).__name__}: "
                "give a prior as prior=..."
            )
        if prior is not None and not self.takes_prior:
            raise UsageError(
                f"{self.name} cannot use a prior; layered_search, kbest, ml and ep can"
            )
        bits = self.constellation.bits_per_symbol
        call = arrange(y, h, n0, plan if self.uses_plan else None, prior, bits)
        if (listed := len(self._modulations.mixture.bits)) not in (1, call.h.shape[-1]):
            raise UsageError(
                f"bits_per_symbol has {listed} values, and h has {call.h.shape[-1]} users"
            )
        return precision.in_double(call) if self.is_double else call

    def _advise(self, call: Call) -> None:
        if len(call.h) and call.h.shape[1:] not in self._advised:
            self._advised.add(call.h.shape[1:])
            advice.warn_about(
                self.description | {"name": self.name}, self.stack, self.trained_for, call
            )

    def _by_kernels(self, call: Call) -> Detection | None:
        """By channel and vector, or None if PyTorch must do the work."""
        if torch.compiler.is_compiling():
            return (
                torch.compiler.disable(self._by_kernels)(call) if self.backend == "fused" else None
            )
        if (reason := by_kernels.why_not_fused(self.stack, call)) is not None:
            if self.backend == "fused":
                raise UsageError(f"backend=fused cannot run {self.name}: {reason}")
            return None
        modulations, calibration = self._modulations, self.calibration

        def run() -> by_kernels.Output:
            values = by_kernels.calibration_values(calibration)
            given = modulations.posed(call), self._falls_back, values, modulations.linear_for
            return by_kernels.run_kernels(self.stack, self.constellation, *given)

        if (out := run() if self.backend == "fused" else try_kernels(run)) is None:
            return None
        self._advise(call)
        llr, searches = modulations.restored(out.llr), out.searches
        applied = calibration if out.is_calibrated else None
        sent = modulations.mixture
        repeated = precision.to_repeat(call, sent, llr, out.energy, self.uses_plan, applied)
        llr = llr if out.is_calibrated else calibrated(llr, calibration)
        for channels in repeated:
            again = self._by_layers(precision.in_double(call.only(channels)))
            llr[channels] = again.llr.to(llr.dtype)
            if searches is not None and again.searches is not None:
                searches[channels] = again.searches
        return Detection(llr, searches)

    def _by_layers(self, call: Call) -> Detection:
        with self._states(call) as states:
            for state in states:  # not a list, which would keep every layer's messages
                last = state
            soft = last.soft_output()
        llr = self._modulations.llr(soft, call.prior)
        return Detection(calibrated(llr, self.calibration), last.searches)

    def _checked(self, call: Call) -> Call:
        """The call in the precision that it needs. Where no value can be read, that is double."""
        if is_traced(call.y, call.h, call.n0):
            return precision.in_double(call) if self._is_built_in else call
        energy = power(self._modulations.posed(call).h.detach()).sum(1).mean(-1)
        suspect = precision.beyond_single(call.n0, energy, call.h.shape[-1])
        needs_double = check_values(call, energy, suspect) and call.h.dtype == torch.complex64
        self._advise(call)
        if needs_double and self._is_built_in:
            return precision.in_double(call)
        if needs_double and "precision" not in self._advised:
            self._advised.add("precision")
            warn(
                f"{self.name} has layers of your own, which run in single precision. N0 is too "
                "small for that beside this channel's energy: call .double() on the detector"
            )
        return call

    @contextmanager
    def _states(self, call: Call) -> Iterator[Iterator[LayerState]]:
        call = self._modulations.posed(self._checked(call))
        seen = Observation.normalised(call.y, call.h, call.n0, call.plan, call.prior)
        states = run_layers(self.stack, self.constellation, seen)
        if self._falls_back:
            states = with_fallback(states, self.stack[0], self.constellation, seen)
        if torch.compiler.is_compiling():
            yield states
            return
        scalars = [each for each in all_modules(self.stack)[0] if isinstance(each, Scalar)]
        with evaluated_together(scalars):
            yield states
