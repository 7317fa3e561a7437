"""The training losses. Each takes LLRs and the bits that were sent, and gives one number."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import softplus

from unfolded_bp.errors import UsageError, check_choice

Loss = Callable[[Tensor, Tensor], Tensor]
# Surer bits add nothing to the loss, and their gradients would be denormal numbers, which are slow.
_SURE = 25.0


def cross_entropy(llr: Float[Tensor, "*shape"], bits: Bool[Tensor, "*shape"]) -> Tensor:
    """Each bit's cross-entropy, in nats."""
    return softplus(_towards_wrong_bit(llr, bits))


def tempered_cross_entropy(llr: Float[Tensor, "D T M B"], bits: Bool[Tensor, "D T M B"]) -> Tensor:
    """log(1 + a vector's cross-entropy): the logarithm keeps a rare burst from ruling."""
    return cross_entropy(llr, bits).sum((-2, -1)).log1p().mean()


def log_loss(llr: Float[Tensor, "D T M B"], bits: Bool[Tensor, "D T M B"]) -> Tensor:
    """A vector's plain cross-entropy. Of these losses, only it is least for true probabilities."""
    return cross_entropy(llr, bits).sum((-2, -1)).mean()


def soft_bit_errors(llr: Float[Tensor, "D T M B"], bits: Bool[Tensor, "D T M B"]) -> Tensor:
    """A vector's bit errors, each counted by a sigmoid so that it has a gradient."""
    return _towards_wrong_bit(llr, bits).clamp_max(_SURE).sigmoid().sum((-2, -1)).mean()


LOSSES: dict[str, Loss] = {
    "bit_errors": soft_bit_errors,
    "cross_entropy": tempered_cross_entropy,
    "log_loss": log_loss,
}


def chosen_loss(loss: Any) -> Loss:
    """A loss by its name, a user's own, or PyTorch's binary cross-entropy on logits."""
    if not callable(loss):
        return LOSSES[check_choice("loss", loss, LOSSES)]
    if inspect.isclass(loss):
        raise UsageError(f"loss is a class: give an instance, as in {loss.__name__}()")
    if is_log_loss(loss):
        return lambda llr, bits: loss(llr, bits.to(llr.dtype))
    if str(getattr(loss, "__module__", "")).startswith("torch.nn."):
        raise UsageError(
            f"{getattr(loss, '__name__', type(loss).__name__)} does not compare LLRs with bits: "
            "use BCEWithLogitsLoss(), or write loss(llr, bits), whose bits are Boolean"
        )
    own: Loss = loss
    return own


def is_log_loss(loss: Any) -> bool:
    function = loss.func if isinstance(loss, partial) else loss
    names = "log_loss", nn.functional.binary_cross_entropy_with_logits
    return type(loss) is nn.BCEWithLogitsLoss or function in names


def layered_loss(
    readouts: Sequence[Any],
    bits: Bool[Tensor, "D T M bits"],
    earlier: int,
    weight: float,
    loss: Loss = tempered_cross_entropy,
) -> Float[Tensor, ""]:
    """The loss at the last layer, plus `weight` of it at `earlier` ones."""
    *before, last = (loss(readout.llr, bits) for readout in readouts[-1 - earlier :])
    return last + weight * sum(before)


def _towards_wrong_bit(llr: Tensor, bits: Tensor) -> Tensor:
    return (llr * (1 - 2 * bits.to(llr.dtype))).clamp_min(-_SURE)
