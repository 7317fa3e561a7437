"""CRCs, sequences, block sizes and rate matching, against plain loops and others' numbers."""

import random

import numpy as np
import phone
import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.nr import crc, sizes
from unfolded_bp.nr.gold import gold
from unfolded_bp.nr.transport import RateMatching, TransportCode

nr = pytest.importorskip("sionna.phy.nr")
INDICES = [(table, mcs) for table in (1, 2, 3) for mcs in range(28 if table == 2 else 29)]


def random_bits(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < 0.5


@pytest.mark.parametrize("name", phone.POWERS)
@pytest.mark.parametrize("length", [1, 24, 744, 745, 25_001])
def test_a_crc_is_the_remainder_of_a_long_division(name, length):
    own, bits = getattr(crc, f"CRC{name}"), random_bits(2, length)
    with torch.autocast("cpu"):
        found = own.attached(bits)
    assert found[1].tolist() == phone.with_crc(bits[1], name).tolist()
    found[1, length // 2] ^= True
    assert own.passes(found).tolist() == [True, False]


def test_the_gold_sequence_is_that_of_two_shift_registers():
    seeds = [0, 1, 587_235_370, 2**31 - 1]
    assert gold(seeds, 5000).tolist() == [phone.pseudo_random(s, 5000).tolist() for s in seeds]


@pytest.mark.parametrize(
    ("keys", "derived"),
    [
        ({"prbs": 4, "mcs": 9}, (768, 2, 1, 80, 4000)),
        ({"prbs": 11, "mcs": 15}, (3824, 2, 1, 384, 19200)),
        ({"prbs": 56, "mcs": 3}, (3912, 2, 2, 208, 10400)),
        ({"prbs": 51, "mcs": 4}, (4352, 1, 1, 208, 13728)),
        ({"prbs": 10, "mcs": 0, "mcs_table": 3}, (80, 2, 1, 16, 800)),
        ({"prbs": 2, "mcs": 20, "mcs_table": 2}, (1544, 2, 1, 160, 8000)),
        ({"prbs": 7, "mcs": 19, "layers": 4}, (12296, 1, 2, 288, 19008)),
        ({"prbs": 24, "mcs": 22, "tbs_lbrm": 27656}, (13576, 1, 2, 320, 20742)),
        ({"prbs": 38, "mcs": 26, "mcs_table": 2, "dmrs_additional": 2}, (35856, 1, 5, 352, 23232)),
    ],
    ids=str,
)
def test_sizes_are_those_that_srsran_derives(keys, derived):
    """Block size, base graph, code blocks, lifting size and buffer, from srsRAN Project 25.10."""
    matching = ubp.Pusch(**keys).grants[0].rate_matching
    code = matching.code
    assert (*code, code.blocks, code.ldpc.lifting, matching.buffer_bits) == derived


@pytest.mark.parametrize(("table", "mcs"), INDICES)
def test_every_mcs_on_every_width_has_a_block_size_and_a_code(table, mcs):
    bits, rate = sizes.modulation_and_rate(mcs, table)
    assert [bits, float(rate)] == [float(each) for each in nr.utils.decode_mcs_index(mcs, table)]
    grants = [ubp.Pusch(prbs=prbs, mcs=mcs, mcs_table=table).grants[0] for prbs in range(1, 276)]
    sent = {"num_prbs": torch.arange(1, 276), "num_ofdm_symbols": 14, "num_dmrs_per_prb": 24}
    theirs = nr.utils.calculate_tb_size(torch.full((275,), bits), float(rate), **sent)
    codes = [(g.tbs, g.code.ldpc.message_bits, g.code.blocks) for g in grants]
    assert codes == list(zip(*(each.tolist() for each in theirs[:3]), strict=True))
    for prbs, grant in enumerate(grants, start=1):
        assert sum(count * e for count, e in grant.rate_matching.runs) == 144 * prbs * bits


@pytest.mark.parametrize("seed", range(16))
def test_coded_bits_are_those_of_the_standards_loops(seed):
    draw = random.Random(seed)
    table, mcs = draw.choice(INDICES)
    keys = {"prbs": draw.randint(1, 60 if mcs < 5 else 12), "layers": draw.randint(1, 3)}
    pusch = ubp.Pusch(mcs=mcs, mcs_table=table, rv=seed % 4, **keys)
    limit = draw.choice([None, 8 * round(pusch.block_bits[0] * draw.uniform(1.3, 2) / 8) + 64])
    matching = pusch.retransmission(tbs_lbrm=limit).grants[0].rate_matching
    code, bits = matching.code, random_bits(pusch.block_bits[0], seed=seed)
    found = matching.selected(code.ldpc.encode(code.segmented(bits), matching.reach))
    sent = matching.bits_per_symbol, matching.layers, matching.rv, limit
    total = 144 * keys["prbs"] * keys["layers"] * matching.bits_per_symbol
    assert found.tolist() == phone.coded(bits.numpy(), code.base_graph, total, *sent).tolist()


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize("symbols", [2501, 40_001])
def test_recovering_is_the_transpose_of_selecting(rv, symbols):
    matching = RateMatching(TransportCode(13576, 1), symbols, 1, 6, rv, 27656)
    places = matching.selected(torch.arange(2 * matching.reach).view(2, -1))
    llr = torch.randn(6 * symbols, generator=torch.Generator().manual_seed(0))
    expected = np.bincount(places, llr, 2 * matching.reach).reshape(2, -1)
    assert matching.recovered(llr).numpy() == pytest.approx(expected, abs=1e-4)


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

    def decoded(llr):
        return torch.stack([each.bits for each in batch.layout.code.decode(llr)], 1)

    ours = decoded(llr)
    assert (ours != batch.message).any() and (ours != theirs[0].bool()).float().mean() < 1e-4
    assert torch.equal(decoded(20.0 * batch.bits - 10), batch.message)


@pytest.mark.parametrize("options", [{"prbs": 27, "mcs": 21}, {"prbs": 80, "mcs": 0}], ids=str)
def test_the_decoder_fills_in_erased_bits_where_they_were_sent(options):
    batch = ubp.SlotLink(ubp.Rayleigh(2, 2), pusch=options).draw(1, 0.0)
    erased = torch.rand(batch.bits.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    added = batch.layout.code.extrinsic_and_blocks((8.0 * batch.bits - 4) * ~erased, 20)[0]
    assert erased.sum() > 4000 and torch.equal(added > 0, batch.bits)


@pytest.mark.parametrize("decoder", ["fused", "sionna"])
def test_a_block_of_zeros_passes_only_if_it_was_heard(decoder):
    """Zeros have the CRC 0, and so has what a decoder makes of bits that it knows nothing of."""
    for rv, size, passes in ((0, 8.0, True), (0, 0.0, False), (2, 8.0, False)):
        uplink = ubp.Pusch(prbs=2, mcs=22, rv=rv, decoder=decoder).on("cpu")
        bits = uplink.code.encode([torch.zeros(1, uplink.codes[0].bits, dtype=torch.bool)])
        (block,) = uplink.code.decode(size * (2.0 * bits - 1))
        assert not block.bits.any() and block.crc.item() == passes
