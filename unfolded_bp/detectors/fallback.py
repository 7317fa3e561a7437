"""A guard for detectors that can settle on a wrong answer: keep MMSE's where it fits y better."""

from collections.abc import Iterator

from unfolded_bp.detectors.by_layers import LayerState
from unfolded_bp.errors import UsageError
from unfolded_bp.layers.mmse_bp import LINEAR_MMSE, is_linear_mmse
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power


def with_fallback(
    states: Iterator[LayerState], first: Stage, qam: Constellation, seen: Observation
) -> Iterator[LayerState]:
    """The same states, with guarded outputs. A first stage that is linear MMSE spares its work."""
    linear = None
    if not is_linear_mmse(first):
        filtered = LINEAR_MMSE.prepare(seen)
        linear = Belief(filtered.output, filtered.precision)
    for state in states:
        linear = state.belief if linear is None else linear
        yield _Guarded(state, linear, qam, seen)


class _Guarded(LayerState):
    def __init__(
        self, own: LayerState, linear: Belief, qam: Constellation, seen: Observation
    ) -> None:
        super().__init__(own.belief)
        self._own, self._linear, self._qam, self._seen = own, linear, qam, seen

    def soft_output(self) -> Belief:
        """For each vector, the belief whose decisions leave the smaller residual."""
        own, linear = self._own.soft_output(), self._linear
        if own.llr is not None:
            raise UsageError(
                "fallback needs a last stage whose output is evidence (q, p), not LLRs"
            )
        ours, theirs = (
            power(self._seen.residual(self._qam.nearest(each.q, each.p))).sum(-1)
            for each in (own, linear)
        )
        replaced = (theirs < ours)[..., None, None]
        return Belief(linear.q.where(replaced, own.q), linear.p.where(replaced, own.p))
