"""What the channel's estimate says in single elements. A kernel does each in one pass over h."""

import torch
from jaxtyping import Complex, Float, Int, Shaped
from torch import Tensor

from unfolded_bp.planes import power
from unfolded_bp.tools.backend import by_kernel

_LEAST_REST = 0.2
Signal = Complex[Tensor, "D S F N"]
Symbols = Complex[Tensor, "D S F M"]
Channel = Complex[Tensor, "D #S #F N M"]
Places = Int[Tensor, " T"] | None


def residual_of(
    y: Signal, h: Channel, x: Symbols, places: Places = None
) -> Complex[Tensor, "D T N"]:
    """y - h x, in the elements `places`, or in all."""
    if found := _fused("residual", places, y, h, x):
        return found[0]
    y, h, x = (_at(places, each, y) for each in (y, h, x))
    return y - (h * x[..., None, :]).sum(-1)


def misfit_of(y: Signal, h: Channel, x: Symbols) -> Float[Tensor, "D T"]:
    """The residual's power at an antenna."""
    found = _fused("misfit", None, y, h, x)
    return found[0] if found else power(residual_of(y, h, x)).mean(-1)


def gains_in(y: Signal, h: Channel, x: Symbols) -> Float[Tensor, "D #S #F M"]:
    """Each stream's power at an antenna."""
    found = _fused("gains", None, y, h, x)
    return found[0].view(x.shape) if found else power(h).mean(-2)


def without_own_share(
    y: Signal,
    h: Channel,
    x: Symbols,
    error: Float[Tensor, "D #S #F M"],
    weight: Float[Tensor, "D S F"],
    places: Int[Tensor, " T"],
) -> tuple[Complex[Tensor, "D T N M"], Float[Tensor, "D T M"]]:
    """The channel and its error, had each element been left out of their estimate."""
    if found := _fused("h error", places, y, h, x, error, weight):
        return found[0], found[1]
    residual = residual_of(y, h, x, places)
    h, x, error, weight = (_at(places, each, y) for each in (h, x, error, weight))
    error = error / rest_of(error * power(x) * weight[..., None])[..., None]
    return h - residual[..., None] * (error * weight[..., None] * x.conj())[..., None, :], error


def rest_of(leverages: Float[Tensor, "*each M"]) -> Float[Tensor, "*each"]:
    """The share of the channel's error that is left once an element has entered its estimate.

    With l_m = w e_m |x_m|^2 and their sum l, it solves r^2 - (1 - l) r = l - sum(l_m^2) / l. That
    is 1 - l for one stream. Of M streams, an element shows only one mix, and so leaves far more.
    """
    total = leverages.sum(-1)
    shared = (total - leverages.square().sum(-1) / (total + 1e-12)).clamp_min(0)
    half = (1 - total) / 2
    return (half + (half.square() + shared + 1e-12).sqrt()).clamp_min(_LEAST_REST)


def _at(places: Places, grid: Shaped[Tensor, "D #S #F *rest"], y: Signal) -> Tensor:
    if grid.shape[1:3] == (1, 1):
        return grid[:, 0]
    flat = grid.expand(*y.shape[:3], *grid.shape[3:]).flatten(1, 2)
    return flat if places is None else flat.index_select(1, places.to(y.device))


def _fused(wanted: str, places: Places, *grids: Tensor) -> list[Tensor] | None:
    if any(each.shape[:3] != grids[0].shape[:3] for each in grids):
        return None

    def run() -> list[Tensor]:
        from unfolded_bp.kernels.slot.elements import in_elements

        y, h, x, *doubts = (each.flatten(1, 2) for each in grids)
        chosen = torch.arange(y.shape[1]) if places is None else places
        return in_elements(wanted, chosen, y, h, x, doubts or (None, None), _LEAST_REST)

    return by_kernel(run, *grids)
