"""Labels and LLRs against Sionna, and single-user error rates against closed forms."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import erfc
from sionna.phy.mapping import Demapper, Mapper

import unfolded_bp as ubp
from unfolded_bp.channels.source import complex_normal
from unfolded_bp.simulation.bound import Bound


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_labels_and_llrs_are_sionnas(bits):
    constellation = ubp.Constellation(bits)
    labels = torch.tensor(list(itertools.product((0.0, 1.0), repeat=bits)))
    torch.testing.assert_close(constellation.modulate(labels), Mapper("qam", bits)(labels)[:, 0])
    z = complex_normal(torch.Generator(), 50)
    found = constellation.llr(ubp.to_planes(z / 0.2), torch.tensor(1 / 0.2))
    expected = Demapper("app", "qam", bits)(z[:, None], torch.tensor(0.2))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def gray_qam_ber(bits, snr):
    """Cho and Yoon's closed forms for white Gaussian noise."""
    terms = {
        2: {1: 1},
        4: {1: 3 / 4, 3: 2 / 4, 5: -1 / 4},
        6: {1: 7 / 12, 3: 6 / 12, 5: -1 / 12, 9: 1 / 12, 13: -1 / 12},
    }[bits]
    return sum(c * erfc(k * np.sqrt(1.5 * snr / (2**bits - 1))) / 2 for k, c in terms.items())


@pytest.mark.parametrize(("bits", "snr_db"), [(2, -3.0), (4, 4.0), (6, 10.0)])
@pytest.mark.parametrize("name", ["mmse", "ep", "layered", "bound"])
def test_one_user_has_the_closed_form_error_rate(name, bits, snr_db):
    link = ubp.Link(ubp.Rayleigh(8, 1), ubp.Constellation(bits))
    batch = link.draw(20000, snr_db, seed=3)
    if name == "bound":
        llr = Bound(link.constellation)(batch)
    else:
        detector = ubp.load_detector(name, bits)
        llr = detector(*batch.arguments(detector))
    gains = batch.h.abs().square().sum((1, 2, 3)).numpy()
    expected = bits * gray_qam_ber(bits, gains * 10 ** (snr_db / 10)).sum()
    assert expected > 1000
    assert abs(((llr > 0) != batch.bits).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("name", "bits"), [("QPSK", 2), ("16-QAM", 4), ("qam16", 4), ("64qam", 6), ("QAM_64", 6)]
)
def test_a_modulation_is_known_by_its_usual_spellings(name, bits):
    assert ubp.Constellation.named(name).bits_per_symbol == bits
