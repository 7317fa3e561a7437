"""Scoring weights on the fixed validation stream."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bp.simulation.protocols import AnyBatch, Contender
from unfolded_bp.training.loss import cross_entropy
from unfolded_bp.training.recipe import Scenario

# Added to each count in the score, so that a few errors at a high SNR do not pick the weights.
_PRIOR_ERRORS = 20
_LOST = 100.0  # nats, for an LLR that is not finite


class Cell(NamedTuple):
    """The count of one scenario at one SNR."""

    label: str
    errors: int
    bits: int
    weight: int
    cross_entropy: float | None = None  # in nats, summed; checkpoints before format 3 lack it


Validation = list[Cell]


def score(validation: Validation) -> float:
    """The geometric mean of the error rates, by the scenarios' weights. Lower is better."""
    return _mean_rate(validation, [cell.errors for cell in validation])


def soft_score(validation: Validation) -> float:
    """The same of the bits' cross-entropy."""
    return _mean_rate(validation, [cell.cross_entropy or 0.0 for cell in validation])


def is_better(new: Validation, old: Validation, by_llrs: bool) -> bool:
    """By errors, and by cross-entropy among equals or where the LLRs are what is learned."""
    first, second = ((0 if by_llrs else score(each), soft_score(each)) for each in (new, old))
    return first < second


def _mean_rate(validation: Validation, counts: list[float]) -> float:
    pairs = zip(validation, counts, strict=True)
    logs = sum(c.weight * math.log((count + _PRIOR_ERRORS) / c.bits) for c, count in pairs)
    return math.exp(logs / sum(cell.weight for cell in validation))


def validation_llrs(
    contender_for: Callable[[AnyBatch], Contender],
    scenarios: list[Scenario],
    vectors: int,
    seed: int,
    device: Any,
) -> Iterator[tuple[Cell, Tensor, Tensor]]:
    """Each cell with its LLRs and bits. Scenarios share `vectors` at each SNR by their weights."""
    total_weight = sum(scenario.weight for scenario in scenarios)
    for place, scenario in enumerate(scenarios, start=1):
        share = math.ceil(vectors * scenario.weight / total_weight)
        prefix = f"scenario_{place}_" if len(scenarios) > 1 else ""
        for snr_db in scenario.validation_snrs:
            with torch.no_grad():
                batches = scenario.validation_batches(snr_db, share, seed, device)
                pairs = [(contender_for(each).receive(each).llr, each.bits) for each in batches]
            llr, bits = (torch.cat(part) for part in zip(*pairs, strict=True))
            errors = int((((llr > 0) != bits) | llr.isnan()).sum())
            nats = float(cross_entropy(llr, bits).nan_to_num(_LOST, _LOST).sum())
            label = f"{prefix}at_{snr_db:.3g}_dB"
            yield Cell(label, errors, bits.numel(), scenario.weight, nats), llr, bits
