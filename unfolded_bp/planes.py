"""Complex vectors as real and imaginary planes, the layout in which the layers work.

Activations act on each real dimension, and PyTorch's real operators are the faster ones.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor


def to_planes(z: Complex[Tensor, "*batch K"]) -> Float[Tensor, "*batch 2 K"]:
    """Stack the real part on the imaginary part: complex `[..., K]` to real `[..., 2, K]`.

    >>> ubp.to_planes(torch.tensor([1 + 2j, 3 + 4j]))
    tensor([[1., 3.],
            [2., 4.]])
    """
    return torch.stack((z.real, z.imag), dim=-2)


def from_planes(x: Float[Tensor, "*batch 2 K"]) -> Complex[Tensor, "*batch K"]:
    """Undo `to_planes`: real `[..., 2, K]` to complex `[..., K]`.

    >>> ubp.from_planes(torch.tensor([[1.0, 3.0], [2.0, 4.0]]))
    tensor([1.+2.j, 3.+4.j])
    """
    return torch.complex(*x.unbind(-2))


def power(z: Complex[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """|z|^2, without the square root of `abs`."""
    real, imaginary = torch.view_as_real(z.resolve_conj()).square().unbind(-1)
    return real + imaginary


def energy_of(z: Complex[Tensor, "*shape K"]) -> Float[Tensor, "*shape"]:
    """`power` summed over the last axis, in a fraction of its time."""
    squares = torch.view_as_real(z.resolve_conj()).flatten(-2).square()
    return squares @ squares.new_ones(squares.shape[-1])


def real_form(a: Complex[Tensor, "*batch R C"]) -> Float[Tensor, "*batch 2*R 2*C"]:
    """The real matrix that acts on planes as `a` acts on vectors. Its transpose acts as a^H."""
    return torch.cat((torch.cat((a.real, -a.imag), -1), torch.cat((a.imag, a.real), -1)), -2)


def multiply(a: Float[Tensor, "D R2 C2"], x: Float[Tensor, "D T 2 C"]) -> Float[Tensor, "D T 2 R"]:
    """Multiply each of a channel's T vectors by that channel's matrix, given in `real_form`."""
    return (x.flatten(-2) @ a.mT).unflatten(-1, (2, a.shape[-2] // 2))
