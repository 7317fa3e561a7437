"""Running the stages in PyTorch. A vector that a search settles skips the stages after it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from unfolded_bp.detectors.fallback import better_fit, is_linear_mmse, linear_mmse
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, SearchStage, Stage
from unfolded_bp.modulation import Constellation


class Outcome(NamedTuple):
    """A detector's soft output, and how many searches left each vector unsettled."""

    belief: Belief
    searches: Int[Tensor, "D T"] | None = None


class LayerState(NamedTuple):
    """The belief after a layer, and a way to make the outcome that it would give."""

    belief: Belief
    outcome: Callable[[], Outcome]


def extrinsic_llr(
    qam: Constellation, belief: Belief, prior: Float[Tensor, "D T M bits"] | None
) -> Float[Tensor, "D T M bits"]:
    """Each bit's LLR given the other bits' priors, without its own."""
    if belief.llr is not None:
        return belief.llr
    if prior is None or qam.bits_per_symbol == 2:
        return qam.llr(belief.q, belief.p)
    return qam.llr_of(qam.logits(belief.q, belief.p) + qam.log_prior(prior)) - prior


@dataclass(frozen=True)
class _InDoubt:
    """The vectors that are still being worked on, and the outcome of all when that was decided."""

    d: Int[Tensor, " V"]
    t: Int[Tensor, " V"]
    everyone: Belief
    searches: Int[Tensor, "D T"]

    def among_all(self, belief: Belief, llr: Tensor | None = None) -> Belief:
        def put(old: Any, new: Tensor) -> Tensor:
            merged: Tensor = old.index_put((self.d, self.t), new[:, 0].expand(-1, *old.shape[2:]))
            return merged

        q, p = put(self.everyone.q, belief.q), put(self.everyone.p, belief.p)
        return Belief(q, p, belief.memory, None if llr is None else put(self.everyone.llr, llr))


def climb(
    stages: list[Stage], qam: Constellation, seen: Observation, fallback: bool
) -> Iterator[LayerState]:
    """The state after each layer."""
    zero = seen.n0.new_zeros(*seen.y.shape[:2], 2, seen.h.shape[-1])
    belief, linear = Belief(zero, torch.zeros_like(zero[:, :1, :1])), None
    in_doubt: _InDoubt | None = None
    if fallback and not is_linear_mmse(stages[0]):
        linear = linear_mmse(seen)
    for stage in stages:
        prepared, entry = stage.prepare(seen), belief
        for belief in stage(entry, prepared):
            if fallback and linear is None:
                linear = belief
            if not isinstance(stage, SearchStage):
                outcome = _outcome(stage, belief, prepared, qam, seen, linear, in_doubt)
                yield LayerState(
                    belief if in_doubt is None else in_doubt.among_all(belief), outcome
                )
        if isinstance(stage, SearchStage):
            in_doubt, seen, belief = _narrow(stage, belief, seen, in_doubt)
            yield LayerState(in_doubt.everyone, _settled_outcome(in_doubt))


def _outcome(
    stage: Stage,
    belief: Belief,
    prepared: Any,
    qam: Constellation,
    seen: Observation,
    linear: Belief | None,
    in_doubt: _InDoubt | None,
) -> Callable[[], Outcome]:
    def make() -> Outcome:
        soft = stage.soft_output(belief, prepared)
        if in_doubt is not None:
            llr = extrinsic_llr(qam, soft, seen.prior)
            return Outcome(in_doubt.among_all(soft, llr), in_doubt.searches)
        return Outcome(soft if linear is None else better_fit(soft, linear, seen, qam))

    return make


def _settled_outcome(in_doubt: _InDoubt) -> Callable[[], Outcome]:
    return lambda: Outcome(in_doubt.everyone, in_doubt.searches)


def _narrow(
    stage: SearchStage, belief: Belief, seen: Observation, before: _InDoubt | None
) -> tuple[_InDoubt, Observation, Belief]:
    """Record a search's outcome, and keep only the vectors that it left in doubt."""
    found, p = stage.found(belief), belief.p.expand_as(belief.q)
    d, t = (~found.settled).nonzero(as_tuple=True)
    if before is None:
        everyone = Belief(belief.q, p, belief.memory, belief.llr)
        now = _InDoubt(d, t, everyone, (~found.settled).long())
    else:
        place = before.d[d], before.t[d]
        searches = before.searches.index_put(place, torch.ones_like(d), accumulate=True)
        now = _InDoubt(*place, before.among_all(belief, belief.llr), searches)
    return now, seen.only(d, t, found), Belief(belief.q[d, t, None], p[d, t, None])
