"""Scoring weights on the fixed validation stream."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.simulation.link import Batch
from unfolded_bp.training.recipe import Scenario

# Added to each count in the score, so that a few errors at a high SNR do not pick the weights.
_PRIOR_ERRORS = 20


class Cell(NamedTuple):
    """The count of one scenario at one SNR."""

    label: str
    errors: int
    bits: int
    weight: int


Validation = list[Cell]


def score(validation: Validation) -> float:
    """The geometric mean of the error rates, by the scenarios' weights. Lower is better."""
    logs = sum(c.weight * math.log((c.errors + _PRIOR_ERRORS) / c.bits) for c in validation)
    return math.exp(logs / sum(cell.weight for cell in validation))


def validation_llrs(
    detector_for: Callable[[Batch], Detector],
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
                pairs = []
                for batch in scenario.validation_batches(snr_db, share, seed, device):
                    detector = detector_for(batch)
                    pairs.append((detector(*batch.arguments(detector)), batch.bits))
            llr, bits = (torch.cat(part) for part in zip(*pairs, strict=True))
            errors = int((((llr > 0) != bits) | llr.isnan()).sum())
            yield (
                Cell(f"{prefix}at_{snr_db:.3g}_dB", errors, bits.numel(), scenario.weight),
                llr,
                bits,
            )
