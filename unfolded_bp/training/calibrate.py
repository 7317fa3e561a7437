"""Fitting a detector's LLR calibration, once its decisions are final."""

import math

import torch
from scipy.optimize import minimize

from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.training.loss import cross_entropy
from unfolded_bp.training.recipe import Scenario

_LEAST_ERRORS = 100  # fewer say little about how sure a wrong bit is


@torch.no_grad()
def calibrate(detector: Detector, scenarios: list[Scenario], vectors: int, seed: int) -> None:
    """Minimise the cross-entropy on the validation stream, each SNR weighing the same."""
    calibration, detector.calibration = detector.calibration or Calibration(), None
    device = next(detector.parameters(), torch.zeros(())).device
    cells = []
    for scenario in scenarios:
        share = math.ceil(vectors * scenario.weight / sum(each.weight for each in scenarios))
        for snr_db in scenario.validation_snrs:
            batches = scenario.validation_batches(snr_db, share, seed, device)
            pairs = [(detector(*batch.arguments(detector)), batch.bits) for batch in batches]
            llr, bits = (torch.cat(part) for part in zip(*pairs, strict=True))
            if ((llr > 0) != bits).sum() >= _LEAST_ERRORS:
                cells.append((scenario.weight, llr, bits))
    detector.calibration = calibration

    def cost(logs: list[float]) -> float:
        calibration.gain.set(math.exp(logs[0]))
        calibration.knee.set(math.exp(logs[1]))
        return sum(
            weight * math.log(cross_entropy(calibration(llr), bits).mean())
            for weight, llr, bits in cells
        )

    if cells:
        start = [0.0, math.log(10)]
        options = {"xatol": 0.01, "initial_simplex": [start, [0.3, start[1]], [0.0, 1.0]]}
        cost(minimize(cost, start, method="Nelder-Mead", bounds=[(-5, 7)] * 2, options=options).x)
