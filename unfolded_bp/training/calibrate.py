"""Fitting a detector's LLR calibration, once its decisions are final."""

import math
from collections.abc import Iterable, Sequence

import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.training.validation import Cell

_LEAST_ERRORS = 100  # fewer say little about how sure a wrong bit is
_BINS_PER_UNIT = 200


@torch.no_grad()
def calibrate(calibration: Calibration, samples: Iterable[tuple[Cell, Tensor, Tensor]]) -> None:
    """Minimise the cells' geometric mean cross-entropy, given their uncalibrated LLRs and bits."""
    cells = [_histogram(llr, bits) for cell, llr, bits in samples if cell.errors >= _LEAST_ERRORS]

    def cost(logs: Sequence[float]) -> float:
        calibration.gain.set(math.exp(logs[0]))
        calibration.knee.set(math.exp(logs[1]))
        return sum(math.log(shares @ softplus(calibration(wrong))) for wrong, shares in cells)

    if cells:
        simplex = [[0.0, 2.5], [0.3, 2.5], [0.0, 1.5]]
        options = {"xatol": 0.01, "fatol": 1e-3, "initial_simplex": simplex}
        bounds = [(-5, 7)] * 2
        cost(minimize(cost, simplex[0], method="Nelder-Mead", bounds=bounds, options=options).x)


def _histogram(llr: Tensor, bits: Tensor) -> tuple[Tensor, Tensor]:
    """The LLRs in favour of the wrong bit, binned finely, and each bin's share: a quick cost."""
    bins = (llr.where(~bits, -llr).asinh() * _BINS_PER_UNIT).round().int().flatten()
    counts = (bins - bins.min()).bincount()
    centres = bins.min() + torch.arange(len(counts), device=llr.device)
    return (centres / _BINS_PER_UNIT).sinh(), counts / len(bins)
