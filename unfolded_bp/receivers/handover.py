"""What a detector is told of a slot: the elements with data, whitened, and their channels."""

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.elements import rest_of, without_own_share
from unfolded_bp.layers.channel.stage import Slot, SlotBelief
from unfolded_bp.planes import power


def handed_over(
    belief: SlotBelief, slot: Slot, error_gain: Tensor | float
) -> tuple[Complex[Tensor, "D T N"], Complex[Tensor, "D #T N M"], Float[Tensor, "D #T"]]:
    """y, h and n0 in the elements with data, whitened. The channel's error counts as noise."""
    layout, y, h = slot.layout, slot.y, belief.h
    if (colour := belief.colour) is not None:
        # An error far above the noise is none of the interferer's doing, and so is white.
        excess = (_mean_error(belief, slot).detach() / belief.n0.detach() - 1).clamp_min(0)
        excess = excess.view(-1, 1, 1, 1)
        drawn = colour._replace(powers=(colour.powers + excess) / (1 + excess))
        y, h = drawn.whitened(y[..., None])[..., 0], drawn.whitened(h)
    if belief.weight is None:
        h, error = layout.at_data(h), layout.at_data(belief.error)
    else:  # each element is taken back out of its estimate, or it would confirm its own guess
        doubts = belief.error, belief.weight
        h, error = without_own_share(y, h, belief.x, *doubts, layout.data_places)
    y = layout.at_data(y)
    if layout.has_gaps:
        pilots, is_data = layout.at_data(slot.pilots[None]), layout.at_data(slot.is_data[None])
        y = y - (h * pilots[..., None, :]).sum(-1)
        h, error = h * is_data[..., None, :], error * (is_data + power(pilots))
    error = error.sum(-1) if colour is None else error.sum(-1) / layout.at_data(colour.level)
    return y, h, layout.at_data(belief.with_excess(belief.n0.view(-1, 1, 1))) + error_gain * error


def _mean_error(belief: SlotBelief, slot: Slot) -> Float[Tensor, " D"]:
    """What `handed_over` adds to the noise, as a mean over all elements."""
    assert belief.colour is not None
    error = belief.error
    if belief.weight is not None:
        error = error / rest_of(error * power(belief.x) * belief.weight[..., None])[..., None]
    if slot.layout.has_gaps:
        error = error * (slot.is_data + power(slot.pilots))
    return (error.sum(-1) / belief.colour.level).mean((1, 2))
