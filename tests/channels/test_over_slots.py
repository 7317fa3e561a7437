"""Channels that change over a slot: the models', a user's own, and a file's."""

import math

import numpy as np
import pytest
import torch

import unfolded_bp as ubp


def test_a_delay_line_has_its_delay_spread_and_its_doppler_shift():
    link = ubp.SlotLink(ubp.Tdl(8, 2, "C", 300, 1000), pusch={"prbs": 1})
    h = link.draw(400, 0.0).h
    assert float(h.abs().square().mean()) == pytest.approx(1, abs=0.03)

    def curvature(axis):
        """Of the correlation at 0: 2 pi times the spectrum's RMS about its mean, times a step."""
        a, b = (h.narrow(axis, start, h.shape[axis] - 1).cdouble() for start in (0, 1))
        return math.sqrt(
            1
            - (a * b.conj()).mean().abs() ** 2
            / (a * a.conj()).mean().real
            / (b * b.conj()).mean().real
        )

    assert curvature(2) / (2 * math.pi * 30e3) == pytest.approx(300e-9, rel=0.06)
    # Jakes's spectrum has the RMS f / sqrt(2), and f is uniform from 0.
    assert curvature(1) / (2 * math.pi * link.slot.grid.symbol_seconds) == pytest.approx(
        1000 / 6**0.5, rel=0.06
    )


@pytest.mark.parametrize("kind", ["UMi", "UMa", "Cdl"])
def test_cells_give_each_user_unit_gain_and_change_over_the_slot(kind):
    h = ubp.SlotLink(getattr(ubp, kind)(8, 2, rows=2), pusch={"prbs": 2}).draw(2, 0.0).h
    assert torch.allclose(h.abs().square().mean((1, 2, 3)), torch.ones(2, 2), atol=1e-4)
    assert not torch.allclose(h[:, 0], h[:, -1]) and not torch.allclose(h[:, :, 0], h[:, :, -1])


def test_a_source_of_ones_own_is_asked_for_its_responses():
    class Echo(ubp.ChannelSource):
        def responses(self, count, generator, seconds, hertz):
            turns = 100 * seconds[:, None] - 1e-6 * hertz
            return torch.exp(2j * math.pi * turns)[..., None, None].expand(count, -1, -1, 2, 1)

    h = ubp.SlotLink(Echo(2, 1), pusch={"prbs": 50}).draw(1, 0.0).h[0, ..., 0, 0]
    assert float((h[0, 1] / h[0, 0]).angle()) == pytest.approx(-2 * math.pi * 0.03, rel=1e-3)
    assert float((h[1, 0] / h[0, 0]).angle()) == pytest.approx(2 * math.pi * 0.05 / 14, rel=0.02)
    assert ubp.Link(Echo(2, 1)).draw(3, 0.0).h.shape == (3, 1, 2, 1)


def numbered_file(path, **lengths):
    """Each entry is 1 plus its own number."""
    shape = list(lengths.values())
    np.save(path, array := (1.0 + np.arange(math.prod(shape))).reshape(shape).astype(np.complex64))
    return array, {"path": path, "axes": list(lengths), "normalise": "none"}


@pytest.mark.parametrize("held_bytes", [0, 2**29])
def test_a_file_fills_a_slot_with_neighbouring_subcarriers(tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr("unfolded_bp.channels.stored.samples.HELD_BYTES", held_bytes)
    lengths = {"subcarriers": 20, "users": 2, "samples": 3, "symbols": 15, "antennas": 4}
    array, options = numbered_file(tmp_path / "h.npy", **lengths)
    link, firsts = ubp.SlotLink(ubp.ChannelFile(**options), pusch={"prbs": 1}), set()
    for h in link.draw(6, 0.0).h.numpy():
        ((start, _, sample, _, _),) = np.argwhere(array == h[0, 0, 0, 0])
        assert np.array_equal(h, array[start : start + 12, :, sample, :14].transpose(2, 0, 3, 1))
        firsts.add((start, sample))
    assert len(firsts) == 6 and "12 neighbouring subcarriers of 20" in link.notes[-1]


def test_a_pool_with_a_guard_band_gives_slots_beside_it(tmp_path):
    array, options = numbered_file(tmp_path / "h.npy", pool=30, antennas=4, subcarriers=30)
    array[..., 13:17] = 0
    np.save(options["path"], array)
    source = ubp.ChannelFile(**options, users=3)
    h = ubp.SlotLink(source, pusch={"prbs": 1}).draw(8, 0.0).h
    assert h.shape == (8, 1, 12, 4, 3) and (h.diff(dim=2) == 1).all()
    with pytest.raises(ubp.UsageError, match="no 24 neighbouring subcarriers"):
        ubp.SlotLink(source, pusch={"prbs": 2}).draw(1, 0.0)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({}, "name the axes `subcarriers`"),
        ({"subcarriers": 8}, "lower link.prbs"),
        ({"subcarriers": 12, "symbols": 3}, "14 symbols"),
    ],
)
def test_a_file_that_cannot_fill_a_slot_is_refused(tmp_path, more, cause):
    options = numbered_file(tmp_path / "h.npy", samples=5, antennas=4, users=2, **more)[1]
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.SlotLink(ubp.ChannelFile(**options), pusch={"prbs": 1}).draw(1, 0.0)
