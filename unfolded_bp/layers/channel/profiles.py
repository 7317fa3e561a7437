"""Learning a stream's powers over delays, Doppler shifts or beams from the slot itself."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from unfolded_bp.errors import check_integer
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.tools.backend import by_kernel
from unfolded_bp.tools.internals import all_modules, has_hooks

Profile = Float[Tensor, "D M _components"]
_LARGEST_STEP = 6.0  # in nats
_REACH = 2  # neighbours on each side that a layer of the network sees


class Refit(nn.Module):
    """One step of MacKay's rule: a power grows if it explains more energy than it costs.

    `found` is the energy of a component's posterior mean over its power, and `seen` the number of
    times that the slot determines it. They are equal where the likelihood is largest.

    Args:
        step: the exponent on their ratio.
        inertia: added to both, so that a component which is hardly seen stays as it is.
        width: of a network that corrects the step by the look of the whole profile; 0 for none.
        is_circular: whether the last component is the first one's neighbour.
    """

    def __init__(self, step: Scalar, inertia: Scalar, width: int, is_circular: bool) -> None:
        super().__init__()
        self.step, self.inertia = step, inertia
        self.network = _Network(width, is_circular) if width else None

    def forward(self, powers: Profile, found: Profile, seen: Profile) -> Profile:
        modules, parameters = all_modules([self])
        if not any(map(has_hooks, modules[1:])):
            given = powers, found, seen
            if (new := by_kernel(lambda: self._fused(given), *given, *parameters)) is not None:
                return new
        found, seen = found.clamp_min(0) + self.inertia(), seen.clamp_min(0) + self.inertia()
        change = self.step() * (found / seen).log()
        if self.network is not None:
            shares = powers / powers.mean(-1, keepdim=True)
            counts = (seen.log() / 3).tanh()  # bounded, for bands wider than any in training
            features = torch.stack((change.asinh(), counts, (shares + 1e-6).log() / 4), -1)
            change = change + self.network(features.to(self.step.offset.dtype))
        return powers * (_LARGEST_STEP * (change / _LARGEST_STEP).tanh()).exp()

    def _fused(self, given: tuple[Profile, ...]) -> Profile:
        from unfolded_bp.kernels.slot.refit import Rule, refitted

        network = self.network
        limits = _LARGEST_STEP, _REACH, network is not None and network.is_circular
        rule = Rule(float(self.step), float(self.inertia), *limits)
        return refitted(given, rule, [] if network is None else all_modules([network])[1])


def refits(
    layers: int, step: PerLayer, inertia: PerLayer, network: int, is_circular: bool = False
) -> list[Refit]:
    steps, inertias = per_layer("step", step, layers), per_layer("inertia", inertia, layers, 1e-3)
    width = check_integer("network", network, 0)
    return [Refit(*pair, width, is_circular) for pair in zip(steps, inertias, strict=True)]


class _Network(nn.Module):
    """Two convolutions along the profile, with its mean between them. It starts at 0."""

    def __init__(self, width: int, is_circular: bool) -> None:
        super().__init__()
        taps, self.is_circular = 2 * _REACH + 1, is_circular
        self.near, self.far = nn.Linear(3 * taps, width), nn.Linear(width * taps, width)
        self.whole, self.out = nn.Linear(width, width, bias=False), nn.Linear(width, 1)
        for each in self.out.parameters():
            nn.init.zeros_(each)

    def forward(self, features: Float[Tensor, "D M P 3"]) -> Profile:
        hidden = silu(self.near(self._with_neighbours(features)))
        mixed = self.far(self._with_neighbours(hidden)) + self.whole(hidden.mean(2, keepdim=True))
        return self.out(hidden + silu(mixed))[..., 0]

    def _with_neighbours(self, values: Float[Tensor, "D M P C"]) -> Float[Tensor, "D M P _"]:
        count = values.shape[2]
        if self.is_circular:
            wide = values[:, :, torch.arange(-_REACH, count + _REACH, device=values.device) % count]
        else:
            wide = pad(values, (0, 0, _REACH, _REACH))
        return wide.unfold(2, 2 * _REACH + 1, 1).flatten(-2)
