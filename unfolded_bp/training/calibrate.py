"""Fitting a detector's LLR calibration, once its decisions are final."""

import math
from collections.abc import Iterable, Sequence

import torch
from scipy.optimize import minimize
from torch import Tensor

from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.training.loss import cross_entropy
from unfolded_bp.training.validation import Cell

_LEAST_ERRORS = 100  # fewer say little about how sure a wrong bit is


@torch.no_grad()
def calibrate(calibration: Calibration, samples: Iterable[tuple[Cell, Tensor, Tensor]]) -> None:
    """Minimise the cells' geometric mean cross-entropy, given their uncalibrated LLRs and bits."""
    cells = [(llr, bits) for cell, llr, bits in samples if cell.errors >= _LEAST_ERRORS]

    def cost(logs: Sequence[float]) -> float:
        calibration.gain.set(math.exp(logs[0]))
        calibration.knee.set(math.exp(logs[1]))
        return sum(math.log(cross_entropy(calibration(llr), bits).mean()) for llr, bits in cells)

    if cells:
        simplex = [[0.0, 2.5], [0.3, 2.5], [0.0, 1.5]]
        options = {"xatol": 0.01, "fatol": 1e-3, "initial_simplex": simplex}
        bounds = [(-5, 7)] * 2
        cost(minimize(cost, simplex[0], method="Nelder-Mead", bounds=bounds, options=options).x)
