"""Matched-filter layers that track variances, as generalised AMP does. Not in the paper.

With x and v the means and variances of the replicas, and A = |Xi|^2 on all N DFT beams:

    s = A v                          t' = 1 / (interference s + N0 + noise_floor)
    e' = (r - Xi x + onsager s e) t'
    e, t, xbar <- damped towards e', t', x
    p = A^T t                        q = p xbar + Xi^H e
    g = min(gain, ceiling / p)       belief = g (q, p) + anchor (q0, p0)

(q0, p0) is the belief that entered the stage.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.observation import IDLE_SHARE, TINY, Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer, value_or
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel, Sizes
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import multiply, power, real_form, to_planes

_DOMINANT = 10.0  # times the users' geometric mean energy
_BATCHED_VECTORS = 12  # a channel; from here on, lanes of vectors beat lanes of users


class BeamModel(NamedTuple):
    """The model on all DFT beams."""

    r: Float[Tensor, "D T 2 N"]
    xi: Float[Tensor, "D 2*N 2*M"]  # in real form
    power: Float[Tensor, "D N M"]  # A
    n0: Float[Tensor, "D 1 1"]
    unit: Float[Tensor, "D 1 1"]  # of `noise_floor`


class Tracked(NamedTuple):
    """The state between layers."""

    e: Float[Tensor, "D T 2 N"]
    t: Float[Tensor, "D T N"]
    xbar: Float[Tensor, "D T 2 M"]
    entry: Belief


class GampLayer(nn.Module):
    """One iteration: four matrix-vector products and one activation a user."""

    def __init__(self, constellation: Constellation, scalars: dict[str, Scalar]) -> None:
        """`scalars` lacks those that would have no effect in this layer."""
        super().__init__()
        self.constellation = constellation
        self.interference, self.noise_floor = scalars["interference"], scalars["noise_floor"]
        self.gain, self.ceiling = scalars["gain"], scalars["ceiling"]
        self.onsager, self.damping = scalars.get("onsager"), scalars.get("damping")
        self.replica_damping, self.anchor = scalars.get("replica_damping"), scalars.get("anchor")

    def forward(self, belief: Belief, model: BeamModel) -> Belief:
        old: Tracked | None = belief.memory
        x, variance = self.constellation.moments(belief.q, belief.p)
        s = variance.sum(-2) @ model.power.mT
        t = 1 / (self.interference() * s + torch.addcmul(model.n0, model.unit, self.noise_floor()))
        residual = model.r - multiply(model.xi, x)
        if old is None or self.onsager is None:
            new = Tracked(residual * t.unsqueeze(-2), t, x, belief)
        else:
            e = torch.addcmul(residual, (self.onsager() * s).unsqueeze(-2), old.e) * t.unsqueeze(-2)
            new = Tracked(
                damp(e, old.e, self.damping),
                damp(t, old.t, self.damping),
                damp(x, old.xbar, self.replica_damping),
                old.entry,
            )
        p = (new.t @ model.power).unsqueeze(-2)
        q = torch.addcmul(multiply(model.xi.mT, new.e), p, new.xbar)
        g = torch.minimum(self.gain().to(p.dtype), self.ceiling() / (p + TINY))
        q, p = g * q, g * p
        if self.anchor is not None:
            anchor = self.anchor()
            q, p = torch.addcmul(q, new.entry.q, anchor), torch.addcmul(p, new.entry.p, anchor)
        return Belief(q, p, new)


class Gamp(FusedStage):
    """Variance-tracking layers. Each argument is one value, or a list with one a layer.

    Args:
        layers: the number of layers.
        interference: the factor on the interference variance.
        onsager: the factor on the Onsager correction, from the second layer on.
        damping: the weight on the old e and t, from the second layer on.
        replica_damping: the weight on the old xbar, from the second layer on.
        gain: the factor on the evidence.
        ceiling: the largest precision. Default: rising from 2 to 7.4, over 2 w^2.
        noise_floor: added to N0, as a share of an ordinary user's energy.
        anchor: the weight of the belief that entered the stage. It outweighs the capped evidence
            at high SNR, where the layers could only spoil it.
    """

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        interference: PerLayer = 1.0,
        onsager: PerLayer = 1.0,
        damping: PerLayer = 0.38,
        replica_damping: PerLayer = 0.38,
        gain: PerLayer = 0.74,
        ceiling: PerLayer | None = None,
        noise_floor: PerLayer = 0.002,
        anchor: PerLayer = 0.05,
    ) -> None:
        if ceiling is None:
            unit = 2 * constellation.half_spacing**2
            ceiling = [2 * 3.7 ** (k / max(1, layers - 1)) / unit for k in range(layers)]
        starts = {
            "interference": per_layer("interference", interference, layers),
            "onsager": per_layer("onsager", onsager, layers),
            "damping": per_layer("damping", damping, layers, 0.0, 1.0),
            "replica_damping": per_layer("replica_damping", replica_damping, layers, 0.0, 1.0),
            "gain": per_layer("gain", gain, layers),
            "ceiling": per_layer("ceiling", ceiling, layers),
            "noise_floor": per_layer("noise_floor", noise_floor, layers),
            "anchor": per_layer("anchor", anchor, layers),
        }

        def has_effect(name: str, k: int) -> bool:
            if name == "anchor":
                return not first
            return k > 0 or name not in ("onsager", "damping", "replica_damping")

        super().__init__(
            GampLayer(
                constellation,
                {name: each[k] for name, each in starts.items() if has_effect(name, k)},
            )
            for k in range(layers)
        )
        self._names = tuple(starts)

    @property
    def uses_beams(self) -> bool:
        return True

    def prepare(self, observation: Observation) -> BeamModel:
        r, xi = observation.on_dft_beams
        return BeamModel(
            to_planes(r), real_form(xi), power(xi), observation.n0, _ordinary_energy(observation)
        )

    def kernel(self, sizes: Sizes) -> Kernel:
        rows = [
            {name: value_or(getattr(each, name)) for name in self._names} for each in self.layers
        ]
        rows = [row | {"idle_share": IDLE_SHARE, "dominant": _DOMINANT} for row in rows]
        return Kernel("gamp_batched" if sizes.vectors >= _BATCHED_VECTORS else "gamp", rows)


def _ordinary_energy(seen: Observation) -> Float[Tensor, "D 1 1"]:
    """The mean energy of the users that are neither idle nor far stronger than the rest."""
    energy, heard = power(seen.h).sum(1, keepdim=True), ~seen.idle()

    def mean(values: Tensor, among: Tensor) -> Tensor:
        return (values * among).sum(-1, keepdim=True) / among.sum(-1, keepdim=True).clamp_min(1)

    typical = mean(energy.where(heard, 1.0).log(), heard).exp()
    return mean(energy, heard & (energy < _DOMINANT * typical))
