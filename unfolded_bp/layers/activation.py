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
    """

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation
        self.gain = Scalar(1.0)
        self.shape = Scalar(0.0, low=-1.0, high=0.5)

    @property
    def is_shaped(self) -> bool:
        return self.shape.learned or float(self.shape) != 0

    def forward(
        self, q: Float[Tensor, "*shape"], p: Float[Tensor, "..."], scale: Tensor | float = 1.0
    ) -> Float[Tensor, "*shape"]:
        """The replicas. `scale` multiplies the gain."""
        mean = self.constellation.mean(q, p, self.gain().to(q.dtype) * scale)
        if not self.is_shaped:
            return mean
        shape = self.shape().to(q.dtype)
        return mean * torch.addcmul(1 + shape, mean.square(), -shape / self.constellation.peak**2)
