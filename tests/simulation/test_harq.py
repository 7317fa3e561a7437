"""Retransmissions on `link=pusch`, and the throughput."""

import numpy as np
import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.simulation.protocols import AnyLink
from unfolded_bp.simulation.throughput import Deliveries

pytest.importorskip("sionna.phy.nr")


def link_with(transmissions, source=None, kind=ubp.SlotLink, **keys):
    pusch = {"prbs": 1, "transmissions": transmissions, **keys}
    return kind(source or ubp.Rayleigh(2, 2), pusch=pusch)


def rows_of(link, receivers, snr_db, slots, **options):
    options |= {"max_bits": slots * link.bits_per_drop, "block_errors": 10**6}
    return ubp.evaluate(link, receivers, snr_db, convergence={"vectors": 0}, **options).rows


def test_a_retransmission_has_the_same_blocks_in_the_next_version_over_new_channels():
    batch, once = (link_with(each, rv=2).draw(3, (0, 9)) for each in (5, 1))
    assert torch.equal(batch.y, once.y) and once.retransmission is None
    seen = [batch.h]
    for number, rv in enumerate((3, 1, 0, 2), start=1):
        again = batch.retransmission(number)
        assert torch.equal(
            again.x, ubp.Pusch(prbs=1, users=2, rv=rv).transmit(batch.message.unbind(1))
        )
        assert torch.allclose(again.n0, batch.n0) and not any(again.h.equal(h) for h in seen)
        seen.append(again.h)


def test_the_counts_are_those_of_a_loop_over_decode():
    link, receiver = link_with(3, ubp.Rayleigh(1, 1)), ubp.load_receiver("ls_mmse")
    batch, out, arrived = link.draw(64, 4.0), None, []
    for own, rv in zip((batch, *map(batch.retransmission, (1, 2))), (0, 2, 3), strict=True):
        out = receiver.decode(own.y, ubp.Pusch(prbs=1, rv=rv), own.n0, earlier=out)
        arrived.append(int(out.crc.sum()))
    (row,) = rows_of(link, receiver, 4.0, 64, batch=64)
    slots = 64 + (64 - arrived[0]) + (64 - arrived[1])
    assert 0 < arrived[0] < arrived[1] < arrived[2] == 64 - row["block_errors"] < 64
    assert (row["transmissions"], row["first_bler"]) == (slots / 64, 1 - arrived[0] / 64)
    assert row["throughput_mbps"] == pytest.approx(304 * arrived[2] / slots * 2000 / 1e6)


def test_the_throughput_is_the_sum_over_the_counted_users():
    keys = {"mcs": [14, 5, 14], "power_db": [0, 0, -90], "subcarrier_spacing_khz": 15}
    for counted, mbps in ((None, 0.304 + 0.104), ([1, 2], 0.104)):
        link = link_with(2, ubp.Rayleigh(8, 3), counted=counted, **keys)
        (row,) = rows_of(link, "ls_mmse", 20, 8)
        assert row["throughput_low"] < row["throughput_mbps"] == pytest.approx(mbps)


def test_every_kind_of_contender_gains_by_retransmissions():
    def own(y, layout, n0):
        return ubp.load_receiver("ls_mmse")(y, layout, n0)

    link = link_with(
        4, ubp.OneRing(4, 2), interferers=1, interference_db=0, top_frequency_offset_hz=100
    )
    for row in rows_of(link, [own, "layered_turbo", "true_search", "lmmse_search"], 3, 12):
        assert row["first_bler"] > 0.4 and row["bler"] < row["first_bler"] / 2
    with pytest.raises(ubp.UsageError, match="combines no transmissions"):
        rows_of(link_with(2), "sionna.phy.nr:PUSCHReceiver", 0, 1)


def test_a_subclass_makes_the_retransmissions_too(monkeypatch):
    monkeypatch.setattr(AnyLink, "subclasses", dict(AnyLink.subclasses))

    class Deaf(ubp.SlotLink):
        def sample(self, *arguments):
            batch = super().sample(*arguments)
            batch.y.zero_()
            return batch

    assert not link_with(2, kind=Deaf).draw(2, 20).retransmission(1).y.any()


def test_a_file_gives_other_samples_to_each_transmission(tmp_path):
    torch.save(torch.randn(6, 4, 2, 12, dtype=torch.complex64), tmp_path / "h.pt")
    source = ubp.ChannelFile(
        tmp_path / "h.pt", axes=["samples", "antennas", "users", "subcarriers"]
    )
    batch = link_with(3, source).draw(6, 0.0)
    assert torch.allclose(batch.retransmission(2).h, batch.h.roll(-4, 0))
    with pytest.raises(ubp.UsageError, match="7 independent samples"):
        link_with(7, source).draw(1, 0.0)


def test_a_run_grows_to_the_throughput_of_an_unbroken_one_and_draws_it(tmp_path):
    link = link_with(4)
    rows_of(link, "ls_mmse", 3, 6, out=tmp_path, batch=4)
    (grown,), (whole,) = (rows_of(link, "ls_mmse", 3, 14, batch=4, out=o) for o in (tmp_path, None))
    assert all(grown[key] == whole[key] for key in ("throughput_low", "transmissions", "bler"))
    assert (tmp_path / "throughput.png").exists() and "Mbit/s" in repr(ubp.Results.load(tmp_path))
    with pytest.raises(ubp.UsageError, match=r"link\.transmissions was 4, now 2"):
        rows_of(link_with(2), "ls_mmse", 3, 6, out=tmp_path)


@pytest.mark.parametrize("chances", [(0.3, 0.4, 0.2, 0.1), (0.98, 0.02, 0, 0), (0, 0, 0.03, 0.97)])
def test_the_interval_covers_the_true_throughput(chances):
    draw, covered, width = np.random.default_rng(0), 0, 0
    true = sum(chances[:3]) / np.dot(chances, (1, 2, 3, 3))
    for _ in range(400):
        found = Deliveries([1.0], [draw.multinomial(100, chances).tolist()]).throughput(100)
        covered, width = covered + (found.low <= true <= found.high), width + found.high - found.low
    assert covered >= 372 and width / 400 < 0.15
