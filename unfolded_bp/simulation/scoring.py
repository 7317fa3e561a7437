"""From a contender's answer to its errors in each drop."""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.counts import Tally
from unfolded_bp.simulation.harq import with_retransmissions
from unfolded_bp.simulation.protocols import Answer, AnyBatch, Contender
from unfolded_bp.simulation.pusch import PuschSlots
from unfolded_bp.simulation.throughput import Deliveries


class Score(NamedTuple):
    """One contender on one batch. Each list has an entry for each drop."""

    seconds: float
    errors: dict[str, tuple[list[int], int]]  # by count of `Tally`: errors, and trials in a drop
    means: dict[str, list[float]]
    reached: dict[str, list[int]]
    unproved: list[int] | None
    deliveries: tuple[Deliveries, list[list[int]]] | None  # none yet, and what is to be added

    def add_to(self, tally: Tally, drops: slice) -> None:
        each_drop = self.errors["bits"][0]
        tally.seconds += self.seconds * len(each_drop[drops]) / len(each_drop)
        # A measure that came or went since the first drop has no mean over all of them.
        tally.sums = {
            name: sum(means[drops], tally.sums.get(name, 0.0))
            for name, means in self.means.items()
            if name in tally.sums or not tally.drops
        }
        if self.deliveries is not None and (tally.deliveries or not tally.drops):
            tally.deliveries = tally.deliveries or self.deliveries[0]
            tally.deliveries.add(self.deliveries[1][drops])
        for count, (errors, trials) in self.errors.items():
            getattr(tally, count).add(errors[drops], trials)
        for name, vectors in self.reached.items():
            tally.reached[name] = tally.reached.get(name, 0) + sum(vectors[drops])
        if self.unproved is not None:
            tally.unproved = (tally.unproved or 0) + sum(self.unproved[drops])


def score(contender: Contender, batch: AnyBatch, code: Any) -> Score:
    answer = _answer(contender, batch)
    of_bits, of_message = batch.counted or (None, None)
    errors = _errors((answer.llr > 0) != batch.bits, of_bits, "bits", "symbols")
    deliveries = None
    if isinstance(code, PuschSlots):
        answer, taken = with_retransmissions(answer, partial(_answer, contender), batch, code)
        deliveries = _deliveries(answer, taken, batch, code)
    elif code is not None and answer.message is None:
        answer = _decoded(answer, contender, batch, code)
    if code is not None:
        errors |= _errors(answer.message != batch.message, of_message, "decoded_bits", "blocks")
    means = {each.name: each.by_drop(answer, batch) for each in contender.averaged}
    proves, reached, unproved = contender.searches, {}, None
    if (searches := answer.searches) is not None:
        reached = {name: (searches >= k).sum(1).tolist() for k, name in enumerate(proves)}
        unproved = (searches == len(proves)).sum(1).tolist() if any(proves.values()) else None
    return Score(answer.seconds, errors, means, reached, unproved, deliveries)


def _deliveries(
    answer: Answer, taken: Tensor, batch: Any, sent: PuschSlots
) -> tuple[Deliveries, list[list[int]]]:
    users = batch.counted.message.any(-1).nonzero()[:, 0].tolist()
    outcomes = (taken - 1).where((answer.message == batch.message).all(-1), sent.transmissions)
    peaks = [sent.peak_mbps[user] for user in users]
    return Deliveries.none(peaks, sent.transmissions), outcomes[:, users].tolist()


def _errors(
    wrong: Any, counted: Tensor | None, single: str, whole: str
) -> dict[str, tuple[list[int], int]]:
    """Of single bits, and of the wholes that those along the last axis form."""
    trials = [wrong[0].numel(), wrong[0, ..., 0].numel()]
    if counted is not None:
        wrong, trials = wrong & counted, [int(counted.sum()), int(counted.any(-1).sum())]
    found = (each.flatten(1).sum(1).tolist() for each in (wrong, wrong.any(-1)))
    return dict(zip((single, whole), zip(found, trials, strict=True), strict=True))


def _decoded(first: Answer, contender: Contender, batch: AnyBatch, code: Any) -> Answer:
    """The first answer, with the message and the time of all passes between it and the decoder."""
    llr, seconds = first.llr, first.seconds
    for _ in range(code.outer_iterations - 1):
        again = _answer(contender, batch, code.extrinsic(llr))
        llr, seconds = again.llr, seconds + again.seconds
    return first._replace(seconds=seconds, message=code.decode(llr))


def _answer(contender: Contender, batch: AnyBatch, prior: Tensor | None = None) -> Answer:
    answer = contender.receive(batch, prior)
    if answer.llr.isnan().any():
        raise UsageError(f"{contender.name} returned NaN, so its errors cannot be counted")
    return answer
