"""The decomposition that a GPU takes, against LAPACK's."""

import pytest
import torch
from support import preset

import unfolded_bp as ubp
from unfolded_bp.layers import oampnet2, spectral_bp
from unfolded_bp.layers.svd import svd_by_gram


def channels(antennas, users):
    """Ill-conditioned ones, one with an idle user, one with a user twice, and one of zeros."""
    batch = ubp.Link(ubp.Kronecker(antennas, users, 0.95, 0.95)).draw(5, 15.0)
    h = batch.h.clone()
    h[1, ..., 2], h[2, ..., 0], h[3] = 0, h[2, ..., 1], 0
    return batch.y, h, batch.n0


@pytest.mark.parametrize("size", [(12, 8), (8, 8), (6, 9)])
def test_its_values_are_lapacks_and_its_product_is_the_matrix(size):
    h = channels(*size)[1]
    u, singular, rotation = svd_by_gram(h)
    torch.testing.assert_close(singular.flip(-1), torch.linalg.svdvals(h), rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(u * singular.unsqueeze(-2) @ rotation, h, rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [(12, 8), (6, 9)])
@pytest.mark.parametrize(("name", "module"), [("spectral", spectral_bp), ("oampnet2", oampnet2)])
def test_the_detectors_give_the_same_llrs_with_it(name, module, size, monkeypatch):
    detector, arguments = preset(name, backend="torch").double(), channels(*size)
    expected = detector(*arguments)
    monkeypatch.setattr(module, "thin_svd", svd_by_gram)
    torch.testing.assert_close(detector(*arguments), expected, rtol=1e-4, atol=1e-4)
