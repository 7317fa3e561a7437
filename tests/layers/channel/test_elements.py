"""Taking an element back out of its channel's estimate, against fitting again without it."""

import pytest
import torch

from unfolded_bp.layers.channel.elements import without_own_share
from unfolded_bp.planes import power

ELEMENTS, N0 = 200, 1e-3


def fitted(sent, y):
    covariance = torch.linalg.inv(sent.mH @ sent / N0 + torch.eye(sent.shape[1]))
    return covariance @ sent.mH @ y / N0, covariance


@pytest.mark.parametrize(
    ("streams", "modes", "most"), [(1, 100, 1e-6), (2, 40, 0.1), (8, 5, 0.1), (8, 16, 0.25)]
)
def test_an_element_is_taken_out_as_if_it_had_never_entered(streams, modes, most):
    draw = {"dtype": torch.cdouble, "generator": torch.Generator().manual_seed(0)}
    basis = torch.randn(ELEMENTS, modes, **draw) / modes**0.5
    x = torch.randn(ELEMENTS, streams, **draw).sgn()
    sent = (x[..., None] * basis[:, None]).flatten(1)
    y = sent @ torch.randn(streams * modes, **draw) + N0**0.5 * torch.randn(ELEMENTS, **draw)

    def channel(used):
        mean, covariance = fitted(sent[used], y[used])
        blocks = covariance.view(streams, modes, streams, modes)
        error = torch.einsum("ek,mkml,el->em", basis, blocks, basis.conj()).real
        return basis @ mean.view(streams, modes).T, error

    numbers = torch.arange(ELEMENTS)
    h, error = channel(numbers)
    alone = [[each[e] for each in channel(numbers != e)] for e in numbers]
    true_h, true_error = map(torch.stack, zip(*alone, strict=True))
    grids = y[:, None], h[:, None], x, error, torch.full([ELEMENTS], 1 / N0, dtype=torch.double)
    found_h, found_error = without_own_share(*(each[None, None] for each in grids), numbers)
    assert power(found_h[0, :, 0] - true_h).sum() < most * power(h - true_h).sum()
    assert float(found_error.sum()) == pytest.approx(float(true_error.sum()), rel=0.02)
