"""The activations f1 (22), f2 (28) and f3 (29), fixed or learned."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.modulation import Constellation


class Activation(nn.Module):
    """The posterior mean of a real dimension, with a gain and a shape.

    f1, f2 and f3 differ only in the evidence (q, p) that they are given. With t the posterior
    mean of (gain q, gain p) over the outermost level, the output is that level times
    t + shape t (1 - t^2). It is odd, monotone and bounded for a shape from -1 to 1/2, and it is
    the paper's function at gain 1 and shape 0.

    >>> f1 = ubp.Activation(ubp.Constellation(2))
    >>> f1(q=torch.tensor([0.0, 10.0]), p=torch.tensor(1.0))
    tensor([0.0000, 0.7071])
    """

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation
        self.gain = Scalar(1.0)
        self.shape = Scalar(0.0, low=-1.0, high=0.5)

    @property
    def is_shaped(self) -> bool:
        return not self.shape.is_zero

    def forward(
        self, q: Float[Tensor, "*shape"], p: Float[Tensor, "..."], scale: Tensor | float = 1.0
    ) -> Float[Tensor, "*shape"]:
        """The replicas. `scale` multiplies the gain."""
        mean = self.constellation.mean(q, p, self.gain().to(q.dtype) * scale)
        if not self.is_shaped:
            return mean
        shape = self.shape().to(q.dtype)
        return mean * torch.addcmul(1 + shape, mean.square(), -shape / self.constellation.peak**2)


def curve_columns(activation: Activation | None, sigma: float = 1.0) -> dict[str, float]:
    """For a kernel's table. A detector's first layer has no activation, and its replicas are 0."""
    if activation is None:
        return {"gain": 0.0, "shape": 0.0}
    return {"gain": sigma * float(activation.gain), "shape": float(activation.shape)}
