"""Transport blocks, against Sionna's decoder."""

import pytest
import torch

import unfolded_bp as ubp

nr = pytest.importorskip("sionna.phy.nr")


@pytest.mark.parametrize("options", [{"prbs": 1, "mcs": 4}, {"prbs": 27, "mcs": 21}], ids=str)
def test_transport_blocks_decode_as_sionnas_do(options):
    """The second has code blocks of unequal lengths."""
    link = ubp.SlotLink(ubp.Rayleigh(2, 2), pusch={**options, "decoder": "sionna", "iterations": 3})
    batch, encoder = link.draw(1, 0.0), link.transmitter()._tb_encoder
    noise = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    llr = 1.5 * (2.0 * batch.bits - 1) + 2.2 * noise
    theirs = nr.TBDecoder(encoder, num_bp_iter=3, cn_update="boxplus")(
        llr.transpose(1, 2).flatten(2)
    )
    ours = link.code.decode(llr)
    assert (ours != batch.message).any() and (ours != theirs[0].bool()).float().mean() < 1e-4
    assert torch.equal(link.code.decode(20.0 * batch.bits - 10), batch.message)


def test_the_decoder_fills_in_erased_bits_where_they_were_sent():
    link = ubp.SlotLink(ubp.Rayleigh(2, 2), pusch={"prbs": 27, "mcs": 21})
    bits = link.draw(1, 0.0).bits
    erased = torch.rand(bits.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    added = link.code.extrinsic((8.0 * bits - 4) * ~erased)
    assert erased.sum() > 4000 and torch.equal(added > 0, bits)
