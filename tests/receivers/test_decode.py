"""`Receiver.decode`: any grant, and soft combining."""

import gc
import json
import random
import weakref

import numpy as np
import pytest
import torch
from conftest import SRSRAN_SLOTS

import unfolded_bp as ubp

pytest.importorskip("sionna")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def blocks_for(pusch, *batch):
    return [torch.rand(*batch, k) < 0.5 for k in pusch.block_bits]


def heard(x, snr_db, antennas=4):
    """Over orthogonal beams."""
    beams = torch.fft.fft(torch.eye(antennas))[: x.shape[-1]]
    y = torch.as_tensor(x).to(beams) @ beams
    return y + 10 ** (-snr_db / 20) * torch.randn_like(y)


def random_keys(draw):
    table, spacing, kind = draw.randint(1, 3), draw.choice((15, 30, 60, 120)), draw.randint(1, 2)
    count = draw.randint(7, 14)
    return {
        "prbs": round(275 ** draw.random() ** 1.5),
        "mcs": draw.randrange(28 if table == 2 else 29),
        "mcs_table": table,
        "layers": draw.choice((1, 1, 2, 3, 4)),
        "subcarrier_spacing_khz": spacing,
        "slot_number": draw.randrange(10 * spacing // 15),
        "dmrs_type": kind,
        "cdm_groups": draw.randint(2, kind + 1),
        "dmrs_additional": draw.randint(0, 2),
        "first_prb": draw.randrange(200),
        "rnti": draw.randrange(2**16),
        **draw.choice(({}, {"mapping_type": "B", "symbols": (draw.randint(0, 14 - count), count)})),
    }


@pytest.mark.parametrize("seed", range(40))
def test_any_grant_is_sent_and_decoded(seed):
    pusch = ubp.Pusch(**random_keys(random.Random(seed)))
    bits = blocks_for(pusch)
    out = ubp.load_receiver("ls_mmse").decode(heard(pusch.transmit(bits), 35), pusch)
    assert out.crc.tolist() == [True] and torch.equal(out.bits[0], bits[0]), pusch


@pytest.mark.parametrize(("mcs", "table"), [(0, 3), (27, 2)])
def test_the_widest_grant_decodes_at_the_lowest_and_the_highest_rate(mcs, table):
    pusch = ubp.Pusch(prbs=275, mcs=mcs, mcs_table=table)
    bits = blocks_for(pusch)
    out = ubp.load_receiver("layered_turbo").decode(heard(pusch.transmit(bits), mcs - 5), pusch)
    assert out.crc.all() and torch.equal(out.bits[0], bits[0])


@pytest.mark.skipif(not SRSRAN_SLOTS, reason="srsRAN's slots are not here")
def test_srsrans_slots_decode_alone_or_after_their_first_transmission():
    receiver, out = ubp.load_receiver("layered_turbo"), None
    for path in SRSRAN_SLOTS:
        slot = np.load(path)
        pusch = ubp.Pusch(**json.loads(str(slot["settings"])))
        if pusch.rv:  # its first transmission came just before. Here that is too weak to decode
            first = pusch.retransmission(rv=0)
            snr_db = {2: -10, 6: 1.5}[pusch.grants[0].bits_per_symbol]
            out = receiver.decode(heard(first.transmit([slot["bits"]]), snr_db), first)
            assert not out.crc.any(), path.name
        out = receiver.decode(heard(slot["x"], 22), pusch, earlier=out if pusch.rv else None)
        assert out.crc.all() and (out.bits[0].numpy() == slot["bits"]).all(), path.name


@pytest.mark.parametrize(
    "changes", [{"rv": 0}, {"rv": 2}, {"rv": 1, "mcs": 30, "prbs": 5}], ids=str
)
def test_two_transmissions_decode_where_neither_does(changes):
    first, receiver = ubp.Pusch(prbs=4, mcs=14), ubp.load_receiver("layered_turbo")
    bits = blocks_for(first, 2, 3)
    again, told = first.retransmission(**changes), ubp.Pusch(**{"prbs": 4, "mcs": 14} | changes)
    y = heard(again.transmit(bits), 0.3)
    out = receiver.decode(heard(first.transmit(bits), 0.3), first)
    assert not out.crc.any() and not receiver.decode(y, again).crc.any()
    out = receiver.decode(y, told, earlier=out)
    assert out.crc.shape == (2, 3, 1) and out.crc.all() and torch.equal(out.bits[0], bits[0])


def test_the_decoder_inside_combines_too(monkeypatch):
    """Its prior then knows the block, which this transmission alone could not tell it."""
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 2)
    first, receiver, priors = ubp.Pusch(prbs=4, mcs=14), ubp.load_receiver("layered_turbo"), []
    bits, again = blocks_for(first, 4), first.retransmission(rv=2)
    out, y = (
        receiver.decode(heard(first.transmit(bits), 0.5), first),
        heard(again.transmit(bits), 1),
    )
    receiver.stages["decoder"].layers[0].register_forward_hook(
        lambda _, __, belief: priors.append(belief.prior)
    )
    receiver.decode(y, again)
    receiver.decode(y, again, earlier=out)
    sent = again.on("cpu").code.encode(bits)
    alone, combined = (((each > 0) != sent).float().mean() for each in torch.cat(priors).split(4))
    assert not out.crc.any() and alone > 0.2 and combined < 0.01


def test_one_user_retransmits_beside_anothers_new_block():
    first, receiver = ubp.Pusch(prbs=3, mcs=[2, 14]), ubp.load_receiver("layered_joint")
    bits, second = blocks_for(first), ubp.Pusch(prbs=3, mcs=[14, 4], rv=[2, 0], rnti=[2, 9])
    out = receiver.decode(heard(first.transmit(bits), 0.5), first)
    later = [bits[1], blocks_for(second)[1]]
    again = receiver.decode(heard(second.transmit(later), 1), second, earlier=[out.blocks[1], None])
    assert out.crc.tolist() == [True, False] and again.crc.all()
    assert all(map(torch.equal, again.bits, later))


def test_a_block_that_has_passed_is_not_given_up():
    pusch, receiver = ubp.Pusch(prbs=2), ubp.load_receiver("ls_mmse")
    bits = blocks_for(pusch)
    out = receiver.decode(heard(pusch.transmit(bits), 6), pusch)
    other = receiver.decode(heard(pusch.transmit(blocks_for(pusch)), 8), pusch, earlier=out)
    assert other.crc.all() and torch.equal(other.bits[0], bits[0])


def test_numpy_double_precision_and_threads_give_the_same_blocks(monkeypatch):
    pusch, receiver = ubp.Pusch(prbs=2, mcs=[5, 14]), ubp.load_receiver("layered_turbo")
    bits = blocks_for(pusch, 5)
    y = heard(pusch.transmit(bits), 10)
    assert all(
        map(torch.equal, receiver.decode(1e-9 * y.numpy().astype(complex), pusch).bits, bits)
    )
    monkeypatch.setattr("unfolded_bp.receivers.pieces._LEAST_SHARED_EDGES", 1)
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 2)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    assert all(map(torch.equal, receiver.decode(y, pusch, 0.1).bits, bits))
    receiver.train()(y, pusch.layout).llr.square().mean().backward()
    assert any(each.grad is not None and each.grad.any() for each in receiver.parameters())


def test_what_does_not_fit_is_refused_by_its_cause():
    pusch, receiver = ubp.Pusch(prbs=1), ubp.load_receiver("ls_mmse")
    out = receiver.decode(y := torch.randn(3, 14, 12, 2, dtype=torch.cfloat), pusch)
    for arguments, earlier, cause in [
        ((y, pusch.layout), None, "is a Pusch, not a SlotLayout"),
        ((y, ubp.Pusch(prbs=2)), None, "24 subcarriers"),
        ((y, ubp.Pusch(prbs=1, mcs=30)), None, "give the earlier transmission"),
        ((y, ubp.Pusch(prbs=1, mcs=3)), out, "cannot retransmit one of 304"),
        ((y, ubp.Pusch(prbs=1, users=2)), out, "earlier has 1 users"),
        ((y[:2], pusch), out, r"earlier has \[3\]"),
        ((y, pusch), out.bits, "what decode returned"),
        ((y * torch.nan, pusch), None, "NaN"),
    ]:
        with pytest.raises(ubp.UsageError, match=cause):
            receiver.decode(*arguments, earlier=earlier)


def test_a_past_grant_is_freed_without_the_garbage_collector():
    """That seldom runs in a process with PyTorch's many objects, and a slot holds megabytes."""
    receiver, y = ubp.load_receiver("layered_turbo"), torch.randn(14, 12, 2, dtype=torch.cfloat)
    first = weakref.ref(ubp.Pusch(prbs=1, rnti=1000).layout)
    gc.disable()
    try:
        for rnti in range(1000, 1040):
            receiver.decode(y, ubp.Pusch(prbs=1, rnti=rnti))
        assert first() is None
    finally:
        gc.enable()
