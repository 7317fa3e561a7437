"""The fused LDPC decoder, against Sionna's."""

import math

import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.coding import decoder as ours
from unfolded_bp.coding.decoder import DECODERS
from unfolded_bp.coding.graph import LdpcCode
from unfolded_bp.coding.ldpc import Ldpc
from unfolded_bp.tools import extras
from unfolded_bp.tools.backend import using_backend

pytestmark = pytest.mark.filterwarnings("error::unfolded_bp.errors.DetectorWarning")
# Lifting sizes of 2, 7, 16, 18, 52, 72 and 15, with and without filler bits and an interleaver.
CODES = [(12, 40, None, None), (40, 198, 6, None), (96, 160, 4, None), (101, 304, 8, None)]
CODES += [(400, 2000, 2, None), (1440, 1600, 4, None), (320, 900, None, "bg1")]


def sionna():
    return extras.sionna("phy.fec.ldpc", "this test")


class Decoder:
    """Ours, for the words of one of Sionna's encoders, in the order of its interleaver."""

    def __init__(self, encoder, kind):
        graph = 1 if encoder.k_ldpc == 22 * encoder.z else 2
        self.own = ours.Decoder(LdpcCode.of(graph, encoder.k), kind)
        self.order = encoder.out_int if encoder.num_bits_per_symbol else torch.arange(encoder.n)

    def message(self, llr, iterations):
        return self.own.message(llr[..., self.order.argsort()], iterations) > 0

    def extrinsic(self, llr, iterations):
        return self.own.extrinsic(llr[..., self.order.argsort()], iterations)[..., self.order]


def noisy(encoder, snr_db, words):
    generator, snr = torch.Generator().manual_seed(1), 10 ** (snr_db / 10)
    message = torch.rand(words, encoder.k, generator=generator) < 0.5
    sent = encoder(message.float())
    noise = torch.randn(sent.shape, generator=generator)
    return message, sent.bool(), 2 * snr * (2 * sent - 1) + 2 * math.sqrt(snr) * noise


def capacity_db(k, n):
    return 10 * math.log10(2 ** (2 * k / n) - 1)


@pytest.mark.parametrize(("k", "n", "bits", "graph"), CODES)
def test_soft_output_is_that_of_sionnas_layered_schedule(k, n, bits, graph):
    encoder = sionna().LDPC5GEncoder(k, n, bits, graph)
    llr = noisy(encoder, capacity_db(k, n) + 1, 6)[2]
    options = {"cn_schedule": "layered", "hard_out": False, "return_infobits": False}
    expected = sionna().LDPC5GDecoder(encoder, "boxplus", num_iter=2, **options)(llr) - llr
    found = Decoder(encoder, "fused").extrinsic(llr, iterations=3)  # two passes
    going_on = found.abs().amin(1) < 20
    assert going_on.sum() >= 4 and expected.abs().max() > 0.3
    found = (found + llr).clamp(-20, 20) - llr  # Sionna limits its posteriors
    torch.testing.assert_close(found[going_on], expected[going_on], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("k", "n", "bits", "graph"), CODES)
def test_a_codeword_stops_early_and_is_certain(k, n, bits, graph):
    encoder = sionna().LDPC5GEncoder(k, n, bits, graph)
    message, sent, llr = noisy(encoder, capacity_db(k, n) + 8, 5)
    decoder = Decoder(encoder, "fused")
    assert torch.equal(decoder.message(llr, 10**9), message)
    assert (decoder.extrinsic(llr, 20) * (2 * sent - 1) >= 20).all()
    assert torch.equal(decoder.message((2 * sent - 1) * math.inf, 20), message)


def test_erasures_teach_nothing():
    decoder = Decoder(sionna().LDPC5GEncoder(100, 240), "fused")
    assert decoder.extrinsic(torch.zeros(2, 240), 20).abs().max() < 1e-4


def test_a_word_does_not_depend_on_the_others():
    encoder = sionna().LDPC5GEncoder(200, 420, 4)
    decoder, llr = Decoder(encoder, "fused"), noisy(encoder, 1.0, 40)[2]
    alone = torch.stack([decoder.extrinsic(word[None], 20)[0] for word in llr])
    assert torch.equal(decoder.extrinsic(llr.view(4, 10, -1), 20), alone.view(4, 10, -1))


@pytest.mark.parametrize(
    ("k", "n", "graph", "snr_db"), [(120, 600, None, -3.6), (330, 400, "bg1", 5)]
)
def test_it_fails_on_about_the_words_that_sionnas_does(k, n, graph, snr_db):
    encoder = sionna().LDPC5GEncoder(k, n, bg=graph)
    message, _, llr = noisy(encoder, snr_db, 200)
    theirs, fused = ((Decoder(encoder, d).message(llr, 20) != message).any(1) for d in DECODERS)
    assert theirs.sum() > 20 and (theirs != fused).sum() < theirs.sum() / 4


def test_without_kernels_it_is_sionnas():
    encoder = sionna().LDPC5GEncoder(60, 120)
    llr = noisy(encoder, 0.0, 3)[2]
    with using_backend("torch"):
        assert torch.equal(*(Decoder(encoder, kind).extrinsic(llr, 5) for kind in DECODERS))


@pytest.mark.parametrize(("k", "n", "bits"), [(96, 160, 4), (101, 304, 8), (1440, 1600, 2)])
def test_the_flat_links_code_is_sionnas_encoder_and_decoder(k, n, bits):
    code, encoder = Ldpc(k / n, n), sionna().LDPC5GEncoder(k, n, bits)
    message, sent, llr = noisy(encoder, capacity_db(k, n) + 1, 3)
    assert torch.equal(code.encode(message[:, None], bits).flatten(1), sent)
    options = {"hard_out": False, "return_infobits": False, "num_iter": 4}
    expected = sionna().LDPC5GDecoder(encoder, "boxplus", **options)(llr) - llr.clamp(-20, 20)
    found = code.extrinsic(llr.view(3, -1, 1, bits), 4).flatten(1)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_a_flat_link_may_choose_it(tmp_path, no_pictures):
    def errors(out=None, **code):
        link = ubp.Link(ubp.Rayleigh(4, 4), code={"rate": 0.5, "length": 96, **code})
        options = {"max_bits": 60 * link.bits_per_drop, "batch": 60, "convergence": {"vectors": 0}}
        return ubp.evaluate(link, "ep", -3, out=out, **options).rows[0]["block_errors"]

    usual, fused = errors(tmp_path), errors(decoder="fused")
    assert usual > 30 and abs(fused - usual) <= 4
    in_turns = [errors(decoder=each, outer_iterations=3) for each in DECODERS]
    assert max(in_turns) < fused - 20 and abs(in_turns[0] - in_turns[1]) <= 6
    with pytest.raises(ubp.UsageError, match=r"code\.decoder was sionna, now fused"):
        errors(tmp_path, decoder="fused")
    with pytest.raises(ubp.UsageError, match="valid: sionna, fused"):
        errors(decoder="layered")
