"""Running the stages in PyTorch. A vector that a search settles skips the stages after it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, SearchStage, Stage, extrinsic_llr
from unfolded_bp.modulation import Constellation


@dataclass(frozen=True)
class _InDoubt:
    """The vectors that are still being worked on, and the output for all when that was decided."""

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


class LayerState:
    """All vectors after one layer. As it is, this serves a search, whose belief is its output.

    Attributes:
        belief: as the next layer gets it.
        searches: how many searches left each vector in doubt, once there was one.
    """

    def __init__(self, belief: Belief, searches: Int[Tensor, "D T"] | None = None) -> None:
        self.belief, self.searches = belief, searches

    def soft_output(self) -> Belief:
        """What the detector would answer if it ended here. Only few layers are ever asked."""
        return self.belief


class _AfterLayer(LayerState):
    def __init__(self, belief: Belief, stage: Stage, prepared: Any) -> None:
        super().__init__(belief)
        self._stage, self._prepared = stage, prepared

    def soft_output(self) -> Belief:
        return self._stage.soft_output(self.belief, self._prepared)


class _AmongSettled(LayerState):
    """A layer that worked on the vectors in doubt alone."""

    def __init__(
        self, own: LayerState, in_doubt: _InDoubt, qam: Constellation, prior: Tensor | None
    ) -> None:
        super().__init__(in_doubt.among_all(own.belief), in_doubt.searches)
        self._own, self._in_doubt, self._qam, self._prior = own, in_doubt, qam, prior

    def soft_output(self) -> Belief:
        soft = self._own.soft_output()
        return self._in_doubt.among_all(soft, extrinsic_llr(self._qam, soft, self._prior))


def run_layers(stages: list[Stage], qam: Constellation, seen: Observation) -> Iterator[LayerState]:
    """The state after each layer."""
    zero = seen.n0.new_zeros(*seen.y.shape[:2], 2, seen.h.shape[-1])
    belief = Belief(zero, torch.zeros_like(zero[:, :1, :1]))
    in_doubt: _InDoubt | None = None
    for stage in stages:
        prepared, entry = stage.prepare(seen), belief
        if isinstance(stage, SearchStage):
            *_, belief = stage(entry, prepared)
            in_doubt, seen, belief = _narrow(stage, belief, seen, in_doubt)
            yield LayerState(in_doubt.everyone, in_doubt.searches)
            continue
        for belief in stage(entry, prepared):
            state = _AfterLayer(belief, stage, prepared)
            yield state if in_doubt is None else _AmongSettled(state, in_doubt, qam, seen.prior)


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
