"""How a detector's beliefs improve from layer to layer."""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import torch

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.planes import power
from unfolded_bp.simulation.link import Batch
from unfolded_bp.tensors import evaluating


class Convergence(NamedTuple):
    """After each layer: bit errors among `bits`, and the replicas' mean squared error."""

    bits: int
    bit_errors: list[int]
    replica_mse: list[float]
    stages: dict[str, int]  # each stage's first layer, counted from 1


@torch.no_grad()
def measure_convergence(detector: Detector, batches: Iterable[Batch]) -> Convergence:
    layers = len(detector.layers)
    errors, squared, bits = [0] * layers, [0.0] * layers, 0
    with evaluating(detector):
        for batch in batches:
            bits += batch.bits.numel()
            for k, readout in enumerate(detector.trace(*batch.arguments(detector))):
                errors[k] += int(((readout.llr > 0) != batch.bits).sum())
                squared[k] += float(power(readout.mean - batch.x).sum())
    symbols = bits / detector.constellation.bits_per_symbol
    firsts = accumulate((len(stage.layers) for stage in detector.stack), initial=1)
    stages = dict(zip(detector.stages, firsts, strict=False))
    return Convergence(bits, errors, [each / symbols for each in squared], stages)
