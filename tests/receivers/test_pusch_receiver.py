"""`PuschReceiver` in the place of Sionna's, behind Sionna's own transmitters and channels."""

import numpy as np
import phone
import pytest
import torch
from torch.nn.functional import pad

import unfolded_bp as ubp
from unfolded_bp.simulation.memory import peak_bytes

phy = pytest.importorskip("sionna.phy")
nr = phy.nr


@pytest.fixture(autouse=True)
def _seeded():
    phy.config.seed = 1


def config(ports=(0,), prbs=2, khz=30, mcs=14, table=1, dmrs=None, **pusch):
    carrier = nr.CarrierConfig(subcarrier_spacing=khz, n_size_grid=prbs)
    pilots = nr.PUSCHDMRSConfig(**{"additional_position": 1, **(dmrs or {})})
    pilots.dmrs_port_set = list(ports)
    size = {"num_layers": len(ports), "num_antenna_ports": len(ports), "n_rnti": ports[0] + 1}
    return nr.PUSCHConfig(
        carrier, pilots, nr.TBConfig(mcs_index=mcs, mcs_table=table), **size | pusch
    )


def through_air(x, no=1e-3, antennas=8, stations=1):
    """`[batch, stations, antennas, ...]` over flat channels."""
    h = torch.randn(len(x), stations, antennas, *x.shape[1:3], dtype=x.dtype)
    y = torch.einsum("branp,bnp...->bra...", h, x)
    return y + no**0.5 * torch.randn_like(y)


@pytest.mark.parametrize(
    "users",
    [
        [{"prbs": 1, "khz": 15, "dmrs": {"additional_position": 0}}],
        [{"khz": 120, "mcs": 27, "table": 2, "dmrs": {"additional_position": 3}}],
        [{"khz": 60, "mapping_type": "B", "symbol_allocation": [5, 2]}],
        [{"symbol_allocation": [0, 9], "dmrs": {"type_a_position": 3, "additional_position": 2}}],
        [{"ports": (0, 1), "dmrs": {"config_type": 2, "num_cdm_groups_without_data": 1}}],
        [{"ports": (p, p + 1), "dmrs": {"length": 2}} for p in (0, 6)],
        [
            {"ports": (p, p + 1), "num_antenna_ports": 4, "precoding": "codebook", "tpmi": tpmi}
            for p, tpmi in ((0, 1), (2, 15))
        ],
        [{"mcs": 9}],
        [{"ports": (0, 1, 2), "num_antenna_ports": 4, "precoding": "codebook", "tpmi": 4}],
    ],
    ids=str,
)
def test_it_returns_what_sionnas_receiver_does(users):
    transmitter = nr.PUSCHTransmitter([config(**each) for each in users])
    x, bits = transmitter(2)
    y = through_air(x)
    theirs = nr.PUSCHReceiver(transmitter, return_tb_crc_status=True)(y, 1e-3)
    ours = ubp.PuschReceiver(transmitter, return_tb_crc_status=True)(y, 1e-3)
    assert [(each.shape, each.dtype) for each in ours] == [(t.shape, t.dtype) for t in theirs]
    assert torch.equal(ours[0], bits) and ours[1].all()


def test_samples_come_through_sionnas_time_channel():
    transmitter = nr.PUSCHTransmitter([config((p,), 4) for p in (0, 2)], output_domain="time")
    grid = transmitter.resource_grid
    model = phy.channel.RayleighBlockFading(1, 4, 2, 1)
    channel = phy.channel.TimeChannel(model, grid.bandwidth, grid.num_time_samples)
    x, bits = transmitter(2)
    receiver = ubp.PuschReceiver(transmitter, input_domain="time", l_min=channel.l_min)
    assert torch.equal(receiver(y := channel(x, 0.01), 0.01), bits)
    assert receiver.reception(y).timing_offset_us.abs().max() < 0.05


@pytest.mark.parametrize("place", [{"n_start_grid": 37}, {"n_start_bwp": 37, "n_size_bwp": 3}])
def test_sionnas_slots_and_the_standards_decode_side_by_side(place):
    """With MCS 9 on 3 PRB from PRB 37, they differ in their base graph and in their pilots."""
    own = config(prbs=3, mcs=9)
    for key, value in place.items():
        setattr(own.carrier if key == "n_start_grid" else own, key, value)
    transmitter = nr.PUSCHTransmitter(own)
    x, bits = transmitter(4)
    for slot in (1, 2):
        x[slot] = torch.from_numpy(phone.slot(bits[slot, 0].long().numpy(), 2, 2, 3, first=37))
    receiver, y = ubp.PuschReceiver(transmitter, return_tb_crc_status=True), through_air(x, 0.1)
    found, passes = receiver(y)
    assert torch.equal(found, bits) and passes.all()
    assert all(receiver.reception(y[own]).sinr_db.min() > 10 for own in ([0, 3], [1, 2]))


@pytest.mark.parametrize(("number", "tail"), [(0, 0), (0, 200), (1, 0)])
def test_samples_may_have_the_standards_prefixes(number, tail):
    own = config(prbs=32, dmrs={"additional_position": 0})
    own.carrier.slot_number = number
    x, bits = nr.PUSCHTransmitter(own)(1)
    samples = phone.waveform(x[0, 0, 0].numpy(), np.arange(5760 + tail) / 11.52e6, 30, 0, number)
    y = through_air(torch.from_numpy(samples).to(x.dtype).view(1, 1, 1, -1), antennas=2)
    receiver = ubp.PuschReceiver(nr.PUSCHTransmitter(own), "ls_mmse", input_domain="time", l_min=0)
    assert torch.equal(receiver(y), bits)
    with pytest.raises(ubp.UsageError, match="samples with their prefixes"):
        receiver(y[..., :5700])


def test_a_first_tap_before_a_short_prefix_costs_no_block():
    transmitter = nr.PUSCHTransmitter(config(), output_domain="time")
    x, bits = transmitter(2)
    receiver = ubp.PuschReceiver(transmitter, input_domain="time", l_min=-6)
    assert torch.equal(receiver(through_air(pad(x, (6, 6)), antennas=1)), bits)


def test_a_list_of_transmitters_may_differ_in_mcs_band_and_symbols():
    kinds = [
        config((0,), 4, mcs=5),
        config((2,), 4, mcs=20, n_size_bwp=2, n_start_bwp=1),
        config(
            (1,), 4, mapping_type="B", symbol_allocation=[2, 7], dmrs={"additional_position": 0}
        ),
    ]
    transmitters = [nr.PUSCHTransmitter(each) for each in kinds]
    grids, sent = zip(*(each(2) for each in transmitters), strict=True)
    x = torch.cat([grids[0], pad(grids[1], (12, 12)), pad(grids[2], (0, 0, 2, 5))], 1)
    bits, passes = ubp.PuschReceiver(transmitters, return_tb_crc_status=True)(through_air(x))
    assert all(map(torch.equal, bits, sent)) and len({each.shape for each in bits}) == 3
    assert [each.tolist() for each in passes] == [[[True], [True]]] * 3


def test_each_station_decodes_its_own_users_and_a_crc_tells_of_a_lost_one():
    transmitter = nr.PUSCHTransmitter([config((p,)) for p in (0, 2)])
    x, bits = transmitter(2)
    y = through_air(x, stations=2)
    y[1, 0] = torch.randn_like(y[1, 0])
    served = phy.mimo.StreamManagement(np.array([[0, 1], [1, 0]]), 1)
    found, passes = ubp.PuschReceiver(
        transmitter, stream_management=served, return_tb_crc_status=True
    )(y)
    assert passes.tolist() == [[True, True], [True, False]]
    assert torch.equal(found[passes], bits[passes])


def test_a_noise_power_for_each_antenna_is_heeded():
    transmitter = nr.PUSCHTransmitter(config())
    x, bits = transmitter(2)
    no = torch.tensor([1e-3, 1e-3, 100]).expand(2, 1, 3)
    y = through_air(x, no[..., None, None], 3)
    receiver = ubp.PuschReceiver(transmitter, "ls_mmse")
    assert torch.equal(receiver(y, no), bits) and not torch.equal(receiver(y, no.mean()), bits)


def test_threads_decode_every_slot_and_leave_the_receiver_fit_to_train(monkeypatch):
    monkeypatch.setattr("unfolded_bp.receivers.pieces._LEAST_SHARED_EDGES", 1)
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 2)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    transmitter = nr.PUSCHTransmitter(config(prbs=5))
    (x, bits), receiver = transmitter(5), ubp.PuschReceiver(transmitter)
    y = through_air(x)
    assert torch.equal(receiver(y), bits)
    receiver.train().reception(y).llr.square().mean().backward()
    assert any(each.grad is not None and each.grad.any() for each in receiver.parameters())


def test_what_a_hook_keeps_of_a_call_can_enter_a_training():
    transmitter, kept = nr.PUSCHTransmitter(config()), []
    receiver = ubp.PuschReceiver(transmitter, "ls_mmse")
    receiver.receiver.layers[0].register_forward_hook(lambda _, __, belief: kept.append(belief.n0))
    receiver(through_air(transmitter(1)[0]))
    weight = torch.ones(1, requires_grad=True)
    (weight * kept[0]).sum().backward()
    assert torch.equal(weight.grad, kept[0])


def test_memory_does_not_grow_with_the_number_of_slots(monkeypatch):
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 2)
    transmitter = nr.PUSCHTransmitter(config())
    y, receiver = through_air(transmitter(12)[0]), ubp.PuschReceiver(transmitter, "layered_joint")
    receiver(y[:2])
    few, many = (peak_bytes(lambda own=own: receiver(own)) for own in (y[:4].clone(), y))
    assert many - y.nbytes < few


@pytest.mark.parametrize(
    ("options", "call", "cause"),
    [
        ({"channel_estimator": "perfect"}, {}, "its own channel_estimator"),
        ({"harq": True}, {}, "HARQ"),
        ({"input_domain": "time"}, {}, "needs l_min"),
        (
            {},
            {"y": torch.zeros(1, 4, 14, 24, dtype=torch.cfloat)},
            r"\[batch, 1, antennas, 14, 24\]",
        ),
        ({}, {"no": torch.ones(3)}, "no must have leading axes"),
        ({}, {"no": -1.0}, "cannot be negative"),
        ({}, {"y": torch.zeros(1, 1, 300, 14, 24, dtype=torch.cfloat)}, "past the limit of 256"),
        ({"pusch_transmitter": nr.PUSCHConfig()}, {}, "is Sionna's PUSCHTransmitter"),
    ],
)
def test_a_bad_argument_is_refused_by_its_cause(options, call, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        receiver = ubp.PuschReceiver(
            **{"pusch_transmitter": nr.PUSCHTransmitter(config())} | options
        )
        receiver(**{"y": torch.ones(2, 1, 4, 14, 24, dtype=torch.cfloat)} | call)


def test_the_precision_is_sionnas_global_one_unless_it_is_given(monkeypatch):
    config = pytest.importorskip("sionna.phy").config
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    y = transmitter(1)[0]
    monkeypatch.setattr(config, "precision", "double")
    assert ubp.PuschReceiver(transmitter, "ls_mmse")(y).dtype == torch.float64
    assert ubp.PuschReceiver(transmitter, "ls_mmse", precision="single")(y).dtype == torch.float32


def test_an_extended_prefix_makes_the_symbols_longer():
    carrier = nr.CarrierConfig(subcarrier_spacing=60, cyclic_prefix="extended")
    dmrs = nr.PUSCHDMRSConfig(additional_position=2)
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig(carrier, dmrs, symbol_allocation=[0, 12]))
    seconds = torch.arange(12)[:, None] * 250e-6 / 12
    y = transmitter(2)[0] * torch.exp(2j * torch.pi * 1000 * seconds)
    found = ubp.PuschReceiver(transmitter).reception(y + 0.01 * torch.randn_like(y))
    assert (found.frequency_offset_hz - 1000).abs().max() < 10
