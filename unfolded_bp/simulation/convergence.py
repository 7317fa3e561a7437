"""How a contender's beliefs improve from layer to layer."""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import torch

from unfolded_bp.simulation.protocols import AnyBatch, Contender
from unfolded_bp.tools.tensors import evaluating


class Convergence(NamedTuple):
    bits: int
    means: dict[str, list[float]]  # by the name of the measure, after each layer
    stages: dict[str, int]  # each stage's first layer, counted from 1


@torch.no_grad()
def measure_convergence(contender: Contender, batches: Iterable[AnyBatch]) -> Convergence:
    model, bits, drops = contender.subject, 0, 0
    sums = {measure: [0.0] * len(model.layers) for measure in contender.traced}
    with evaluating(model):
        for batch in batches:
            each = batch.bits[0].numel() if batch.counted is None else int(batch.counted.bits.sum())
            bits, drops = bits + each * len(batch.bits), drops + len(batch.bits)
            for k, readout in enumerate(contender.trace(batch)):
                for measure, by_layer in sums.items():
                    by_layer[k] += sum(measure.by_drop(readout, batch))
    firsts = accumulate((len(stage.layers) for stage in model.stack), initial=1)
    means = {m.name: [each / drops for each in by_layer] for m, by_layer in sums.items()}
    return Convergence(bits, means, dict(zip(model.stages, firsts, strict=False)))
