"""Layouts, and the slots that the link sends over each kind of channel."""

import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.simulation.protocols import Stream


@pytest.mark.parametrize(
    "slot", [{"flat": {"modulation": "16qam", "boost_db": 3}}, {"pusch": {"prbs": 2}}], ids=str
)
def test_a_slot_is_its_symbols_through_its_channel_plus_noise(slot):
    link = ubp.SlotLink(ubp.Rayleigh(8, 3), **slot)
    batch, again = link.draw(6, 7.0), link.draw(6, 20.0)
    noise = batch.y - (batch.h * batch.x[..., None, :]).sum(-1)
    assert float(noise.abs().square().mean()) == pytest.approx(10**-0.7, rel=0.04)
    assert torch.allclose(batch.layout.at_data(batch.x), link.constellation.modulate(batch.bits))
    assert torch.allclose(batch.x * ~batch.layout.is_data, batch.layout.pilots)
    assert torch.equal(batch.h, again.h) and torch.equal(batch.bits, again.bits)
    assert not torch.equal(batch.h, link.draw(6, 7.0, stream=Stream.TRAINING).h)


@pytest.mark.parametrize(
    ("users", "slot", "cause"),
    [
        (13, {"pusch": {}}, "13 streams need as many DMRS ports"),
        (2, {"pusch": {"ports": [1, 1]}}, "cannot tell streams 0, 1 apart"),
        (2, {"pusch": {"mcs": 31}}, "is one for retransmissions"),
        (2, {"pusch": {"prbs": 300}}, "limit of 275"),
        (2, {"pusch": {"prb": 3}}, "valid: prbs"),
        (2, {"flat": {"pilots": 1}}, "orthogonal pilots"),
        (2, {"flat": {}, "pusch": {}}, "give one"),
    ],
)
def test_a_bad_link_is_refused_by_its_cause(users, slot, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.SlotLink(ubp.Rayleigh(4, users), **slot)
