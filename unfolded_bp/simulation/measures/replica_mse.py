"""The squared error of a detector's soft replicas."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.planes import power
from unfolded_bp.simulation.measures.measure import Measure


class ReplicaError(Measure):
    name, label, figure = "replica_mse", "Replica MSE", "convergence_mse"
    traced_for = ("detector",)

    def values(self, out: Any, batch: Any) -> Float[Tensor, "D ..."]:
        return power(out.mean - batch.x)
