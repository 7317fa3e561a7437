"""How far `layered` is behind EP, by the form of EP and by the sample.

The two complex-valued forms are written here with the public interface, as a user would.
"""

import argparse
import statistics
from typing import Any

import torch
from torch import nn

import unfolded_bp as ubp

LINK = ubp.Link(ubp.OneRing(64, 48), vectors_per_channel=4)
PAPERS_DROPS, RATE = 1000, 1e-4


class ComplexEpLayer(nn.Module):
    """One site for each user, or with `one_variance` the same variance for all (Takeuchi)."""

    def __init__(self, constellation: ubp.Constellation, one_variance: bool) -> None:
        super().__init__()
        self.constellation, self.one_variance = constellation, one_variance

    def forward(self, belief: ubp.Belief, model: Any) -> ubp.Belief:
        gram, matched, values, vectors = model
        precision, shift = belief.memory or (torch.ones_like(matched.real), 0 * matched)
        if belief.memory is not None:
            mean, variance = self.constellation.moments(belief.q, belief.p)
            variance = self._pooled(variance.sum(-2)).clamp_min(1e-6)
            new = 1 / variance - belief.p[..., 0, :]
            step = 0.2 * (new > 0)
            precision = precision + step * (new - precision)
            shift = shift + step * (
                ubp.from_planes(mean) / variance - ubp.from_planes(belief.q) - shift
            )
        if self.one_variance:
            inverse = 1 / (values + precision)
            variance = self._pooled(inverse)
            mean = ((matched + shift) @ vectors.conj() * inverse) @ vectors.mT
        else:
            factor = torch.linalg.cholesky(gram.unsqueeze(1) + precision.diag_embed())
            covariance = torch.cholesky_inverse(factor)
            variance = covariance.diagonal(dim1=-2, dim2=-1).real
            mean = (covariance @ (matched + shift).unsqueeze(-1)).squeeze(-1)
        q, p = ubp.to_planes(mean / variance - shift), (1 / variance - precision).unsqueeze(-2)
        return ubp.Belief(q, p, (precision, shift))

    def _pooled(self, variance: torch.Tensor) -> torch.Tensor:
        return (
            variance.mean(-1, keepdim=True).expand_as(variance) if self.one_variance else variance
        )


class ComplexEp(ubp.Stage):
    def __init__(
        self, constellation: ubp.Constellation, first: bool, layers: int, one_variance: bool
    ) -> None:
        super().__init__(ComplexEpLayer(constellation, one_variance) for _ in range(layers))

    def prepare(self, seen: ubp.Observation) -> Any:
        gram = seen.h.mH @ seen.h / seen.n0
        values, vectors = torch.linalg.eigh(gram)
        return gram, seen.y @ seen.h.conj() / seen.n0, values.unsqueeze(1), vectors


def complex_ep(one_variance: bool) -> Any:
    stage = {"family": "ComplexEp", "layers": 16, "one_variance": one_variance}
    detector = ubp.load_detector({"stages": {"ep": stage}})
    return lambda y, h, n0: detector(y.to(torch.complex128), h, n0)


def forms() -> None:
    runs = {
        "layered": ("layered", [-1, 0, 1, 2], 6e6),
        "real, 0.2 on the new site": ("ep", [-4, -3], 4e6),
        "real, 0.2 on the old site": (
            {"preset": "ep", "stages": {"ep": {"damping": 0.2}}},
            [-4, -2],
            4e6,
        ),
        "complex, a variance a user": (complex_ep(False), [-4, -2], 1.5e6),
        "complex, one variance": (complex_ep(True), [1, 4, 7], 2e6),
    }
    for name, (detector, snrs, bits) in runs.items():
        results = ubp.evaluate(LINK, {name: detector}, snrs, max_bits=bits, bit_errors=10**6)
        print(results, results.crossing(name, RATE), sep="\n", flush=True)


def small_samples(runs: int) -> None:
    """The distance at BER 1e-4 from each seed's 1,000 drops of one vector."""
    link, distances = ubp.Link(LINK.source), []
    for seed in range(runs):
        limits = {"max_bits": PAPERS_DROPS * link.bits_per_drop, "bit_errors": 10**6, "seed": seed}
        layered = ubp.evaluate(link, "layered", range(-3, 7), **limits).crossing("layered", RATE)
        ep = ubp.evaluate(link, "ep", range(-5, 0), **limits).crossing("ep", RATE)
        if layered and ep:
            distances.append(round(layered.snr_db - ep.snr_db, 2))
    print(f"{len(distances)} of {runs} runs cross: {sorted(distances)}")
    print(
        f"mean {statistics.mean(distances):.2f} dB, deviation {statistics.stdev(distances):.2f} dB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    count = parser.parse_args().runs
    forms()
    small_samples(count)
