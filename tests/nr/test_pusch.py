"""`Pusch`: its grid against a phone in plain loops, Sionna and srsRAN, and its keys."""

import dataclasses
import itertools
import json
import pickle
import random

import numpy as np
import phone
import pytest
import torch
from conftest import SRSRAN_SLOTS

import unfolded_bp as ubp
from unfolded_bp.nr import sionna

nr = pytest.importorskip("sionna.phy.nr")
EDGE_OF_THE_TABLE = {"prbs": 31, "mcs": 16, "symbols": [0, 5]}  # N_info is 3824.6


def blocks_for(pusch, *batch):
    generator = torch.Generator().manual_seed(0)
    return [torch.rand(*batch, k, generator=generator) < 0.5 for k in pusch.block_bits]


@pytest.mark.parametrize(("mcs", "q", "graph", "port"), [(0, 2, 2, 0), (9, 2, 2, 3), (27, 6, 1, 1)])
def test_the_grid_is_a_phones(mcs, q, graph, port):
    keys = {"first_prb": 7, "carrier_offset": 300, "slot_number": 19, "cell_id": 1007}
    pusch = ubp.Pusch(prbs=3, mcs=mcs, rnti=65519, ports=port, rv=3, **keys)
    (bits,) = blocks_for(pusch)
    own = {"first": 307, "number": 19, "rnti": 65519, "cell": 1007, "port": port, "rv": 3}
    expected = phone.slot(bits.numpy(), graph, q, 3, **own)
    assert pusch.transmit([bits])[..., 0].numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.skipif(not SRSRAN_SLOTS, reason="srsRAN's slots are not here")
def test_the_grid_is_srsrans():
    for path in SRSRAN_SLOTS:
        slot = np.load(path)
        x = ubp.Pusch(**json.loads(str(slot["settings"]))).transmit([slot["bits"]])
        assert x.numpy() == pytest.approx(slot["x"], abs=0.02), path.name


@pytest.mark.parametrize(("mapping", "length"), [("A", 1), ("A", 2), ("B", 1), ("B", 2)])
def test_pilots_lie_where_sionnas_do_or_both_refuse(mapping, length):
    for count, more, position in itertools.product(range(2, 15), range(4), (2, 3)):
        symbols = [(14 - count) * (mapping == "B"), count]
        try:
            own = nr.PUSCHDMRSConfig(length=length, type_a_position=position)
            own.additional_position = more
            config = nr.PUSCHConfig(None, own, mapping_type=mapping, symbol_allocation=symbols)
            theirs = config.check_config() and config.dmrs_symbol_indices
        except ValueError:
            theirs = None
        keys = {"dmrs_length": length, "dmrs_additional": more, "dmrs_position": position}
        try:
            ours = ubp.Pusch(mapping_type=mapping, symbols=symbols, **keys).grants[0].dmrs.symbols
        except ubp.UsageError:
            ours = None
        assert ours == theirs, (count, more, position)


@pytest.mark.parametrize(("kind", "users"), [(1, 8), (2, 12)])
def test_every_port_has_sionnas_pilots(kind, users):
    pusch = ubp.Pusch(users=users, prbs=2, dmrs_type=kind, dmrs_id=999, dmrs_scid=1, slot_number=3)
    (transmitter,), bits = sionna.transmitters_for(pusch, "cpu"), blocks_for(pusch, 1)
    theirs = transmitter(torch.stack(bits, 1).float())[:, :, 0].permute(0, 2, 3, 1)
    torch.testing.assert_close(pusch.transmit(bits), theirs)


def test_sionnas_departures_are_known_in_advance():
    draw, departing = random.Random(1), 0
    cases = [{"prbs": draw.randint(1, 14), "mcs": draw.choice((9, 16, 22))} for _ in range(12)]
    cases += [{"prbs": 32, "mcs": 14, "slot_number": 1}, {"prbs": 3, "subcarrier_spacing_khz": 120}]
    for keys in [*cases, EDGE_OF_THE_TABLE]:
        pusch = ubp.Pusch(**keys)
        transmitter = nr.PUSCHTransmitter(sionna._configuration(nr, pusch, 0))
        ((sent, standard),) = sionna.grants_of(transmitter)
        assert sionna.as_sionna_sends(pusch.grants[0]) == sent
        assert standard == pusch.grants[0] or keys is EDGE_OF_THE_TABLE
        assert sionna.prefix_samples(sent) == transmitter.resource_grid.cyclic_prefix_length
        departing += sent != pusch.grants[0]
    assert departing > 3 and (sent.tbs, pusch.block_bits) == (3824, [3840])


def test_it_is_a_plain_value():
    pusch = ubp.Pusch(prbs=24, mcs=[14, 3], bands=[None, [2, 5]], cell_id=7)
    alike = ubp.Pusch(prbs=24, mcs=np.array([14, 3]), bands=(None, (2, 5)), cell_id=7)
    assert {pusch} == {alike} == {pickle.loads(pickle.dumps(pusch))}
    assert repr(pusch) == "Pusch(prbs=24, mcs=(14, 3), bands=(None, (2, 5)), cell_id=7)"
    changed = dataclasses.replace(pusch, prbs=30, cell_id=8)
    assert changed.grants == ubp.Pusch(prbs=30, mcs=[14, 3], bands=[None, [2, 5]], cell_id=8).grants
    with pytest.raises(dataclasses.FrozenInstanceError):
        pusch.mcs = 3


def test_bits_may_have_any_leading_axes_and_type():
    pusch = ubp.Pusch(prbs=2, mcs=[3, 20], layers=[2, 1])
    bits = blocks_for(pusch, 2, 3)
    x = pusch.transmit(bits)
    assert x.shape == (2, 3, 14, 24, 3) and torch.equal(
        x, pusch.transmit([b.float() for b in bits])
    )
    assert torch.equal(x[1, 2], pusch.transmit([each[1, 2].byte().numpy() for each in bits]))
    with pytest.raises(ubp.UsageError, match=r"where K is \[288, 984\]"):
        pusch.transmit(bits[::-1])
    with pytest.raises(ubp.UsageError, match="only 0 and 1"):
        pusch.transmit([2 * each - 1 for each in map(torch.Tensor.float, bits)])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"uci": 2}, "control information"),
        ({"harq_ack_bits": 1}, "control information"),
        ({"frequency_hopping": "intra_slot"}, "asks for hopping"),
        ({"ptrs": True}, "PT-RS"),
        ({"pdsch": True}, "the downlink"),
        ({"transform_precoding": True}, "transform precoding"),
        ({"pi2_bpsk": True}, "transform precoding"),
        ({"prb": 3}, "unknown key 'prb'; valid: users, prbs"),
        ({"mcs": 32}, "mcs must be from 0 to 31"),
        ({"mcs": 29}, "one for retransmissions"),
        ({"mcs_table": 4}, "valid: 1, 2, 3"),
        ({"rv": [0, 2]}, "rv has 2 values for 1 users"),
        ({"rnti": 2**16}, "rnti must be from 0 to 65535"),
        ({"cell_id": 1008}, "cell_id must be from 0 to 1007"),
        ({"slot_number": 20}, "slot_number must be from 0 to 19"),
        ({"first_prb": 50, "carrier_prbs": 51}, "past carrier_prbs=51"),
        ({"prbs": 24, "tbs_lbrm": 3457}, "bits, not bytes"),
        ({"tbs": 1001}, "no transport block"),
        ({"mapping_type": "B", "symbols": [3, 1]}, "no element for data"),
        ({"dmrs_position": 3, "dmrs_additional": 3}, "at most 2 with dmrs_position=3"),
    ],
)
def test_a_bad_key_is_refused_by_its_cause(keys, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.Pusch(**keys).transmit([])
