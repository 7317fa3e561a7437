"""Judging weights on the fixed validation stream."""

import math
from typing import Any, NamedTuple

import torch

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.training.recipe import Scenario

# Added to each count in the score, so that a few errors at a high SNR do not pick the weights.
_PRIOR_ERRORS = 20


class Validation(NamedTuple):
    """Bit errors and bits, for each scenario at each of its validation SNRs."""

    labels: list[str]
    errors: list[int]
    bits: list[int]

    @property
    def score(self) -> float:
        """The geometric mean of the error rates. Lower is better."""
        logs = [
            math.log((errors + _PRIOR_ERRORS) / bits)
            for errors, bits in zip(self.errors, self.bits, strict=True)
        ]
        return math.exp(sum(logs) / len(logs))


@torch.no_grad()
def validate(
    detector: Detector, scenarios: list[Scenario], vectors: int, seed: int, device: Any
) -> Validation:
    """Scenarios share `vectors` at each SNR by their weights."""
    result = Validation([], [], [])
    total_weight = sum(scenario.weight for scenario in scenarios)
    for place, scenario in enumerate(scenarios, start=1):
        share = math.ceil(vectors * scenario.weight / total_weight)
        for snr_db in scenario.validation_snrs:
            errors = bits = 0
            for batch in scenario.validation_batches(snr_db, share, seed, device):
                llr = detector(*batch.arguments(detector))
                errors += int((((llr > 0) != batch.bits) | llr.isnan()).sum())
                bits += batch.bits.numel()
            prefix = f"scenario_{place}_" if len(scenarios) > 1 else ""
            result.labels.append(f"{prefix}at_{snr_db:.3g}_dB")
            result.errors.append(errors)
            result.bits.append(bits)
    return result
