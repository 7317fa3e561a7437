"""The flat link's code at the limits of 5G."""

import pytest

import unfolded_bp as ubp


@pytest.mark.parametrize(
    ("rate", "length", "bits"),
    [(0.2, 576, 116), (0.2, 580, 116), (0.5, 576, 288), (1 / 3, 12004, 4002), (0.95, 1010, 959)],
)
def test_rates_at_the_limits_of_5g_are_rounded_inwards(rate, length, bits):
    link = ubp.Link(ubp.Rayleigh(2, 1), code={"rate": rate, "length": length})
    assert link.draw(1, 0).message.shape == (1, 1, bits)


def test_a_code_that_fails_without_noise_is_refused_unless_its_decoder_was_cut_short():
    def blocks_lost(**code):
        link = ubp.Link(ubp.Rayleigh(8, 2), code={"length": 256, **code})
        return ubp.evaluate(link, "mmse", 40, max_bits=2e3, batch=4).rows[0]["block_errors"]

    with pytest.raises(ubp.UsageError, match=r"even without noise.*raise code.iterations"):
        blocks_lost(rate=0.95)
    assert blocks_lost(rate=0.95, iterations=100) == 0
    with pytest.warns(ubp.DetectorWarning, match="even without noise"):
        assert blocks_lost(rate=0.9, iterations=1) == 8
