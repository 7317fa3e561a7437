"""The classical receivers as a floor, and the SINR that the symbols show."""

import math
from dataclasses import replace

import pytest
import torch
from slots import bit_errors, comb_layout, gaussian, jammer, send

import unfolded_bp as ubp
from unfolded_bp.receivers.fallback import with_fallbacks

pytestmark = pytest.mark.usefixtures("no_gradients")
LAYOUT = comb_layout(2, 48, bits=4)


class Mistaken(ubp.ChannelStage):
    """Turns the channel of stream 0."""

    def __init__(self, first, layers, degrees):
        super().__init__([torch.nn.Identity()])
        self.turn = torch.tensor([complex(math.cos(r := math.radians(degrees)), math.sin(r)), 1])

    def forward(self, belief, slot):
        yield replace(belief, h=belief.h * self.turn)


def mistaken(degrees, fallback):
    stages = [{"family": "Wiener"}]
    stages += [{"family": "Mistaken", "degrees": degrees}, {"family": "Detect", "detector": "mmse"}]
    named = {f"s{k}": each for k, each in enumerate(stages)}
    return ubp.load_receiver({"stages": named, "fallback": fallback})


def test_a_stream_on_half_the_band_raises_no_doubt():
    usual = comb_layout(2, 96, bits=4)
    sends = (torch.arange(96)[:, None] < 48) | torch.tensor([True, False])
    layout = ubp.SlotLayout(usual.pilots * sends, usual.is_data & sends, 4)
    y, *_ = send(layout, 12)
    assert not ubp.load_receiver("layered_joint")(y, layout).is_doubtful.any()


def test_a_stream_that_the_layers_get_wrong_is_the_plain_receivers_in_every_output():
    y, _, n0, bits = send(LAYOUT, 18)
    receivers = mistaken(25, ["ls_irc"]), mistaken(25, None), ubp.load_receiver("ls_irc")
    both, own, plain = (each(y.unflatten(0, (1, 3)), LAYOUT, n0) for each in receivers)
    assert bit_errors(own.llr, bits, LAYOUT) > 50 * bit_errors(both.llr, bits, LAYOUT)
    for name in ("llr", "h", "symbols", "sinr_db", "frequency_offset_hz"):
        found, other, kept = (
            getattr(e, name).movedim(-1 - (name == "llr"), 0) for e in (both, plain, own)
        )
        assert torch.equal(found[0], other[0]) and torch.equal(found[1], kept[1]), name


def coded(snr_db):
    pytest.importorskip("sionna")
    link = ubp.SlotLink(ubp.Rayleigh(4, 2), pusch={"prbs": 2})
    return link, link.draw(6, snr_db)


def test_the_crc_finds_an_error_that_no_symbol_shows():
    link, batch = coded(15)
    alone, backed = (mistaken(90, each) for each in (None, ["ls_irc"]))
    assert alone.decode(batch.y, link.slot.pusch).crc.sum(0).tolist() == [0, 6]
    out = backed.decode(batch.y, link.slot.pusch)
    assert out.crc.all() and torch.equal(out.bits[0], batch.message[:, 0])
    stop = {"min_drops": 4, "max_bits": 4 * link.bits_per_drop, "convergence": {"vectors": 0}}
    rows = ubp.evaluate(link, {"alone": alone, "backed": backed}, 15, **stop).rows
    assert [row["block_errors"] for row in rows] == [4, 0]


@pytest.mark.parametrize("name", ["layered_joint", "layered_turbo"])
def test_what_ls_irc_decodes_of_weak_users_that_fade_fast_is_decoded(name):
    pytest.importorskip("sionna")
    link = ubp.SlotLink(ubp.Tdl(8, 4, "C", 300, 1000), pusch={"mcs": 3})
    batch = link.draw(48, -7)
    ours, plain = (
        ubp.load_receiver(n).decode(batch.y, link.slot.pusch).crc for n in (name, "ls_irc")
    )
    assert 100 < plain.sum() < 180 and (ours >= plain).all()


def test_a_block_that_passes_in_the_decoder_inside_is_kept():
    link, batch = coded(15)
    detect, spoil = {"family": "Detect", "detector": "mmse"}, {"family": "Mistaken", "degrees": 90}
    stages = {"a": {"family": "Wiener"}, "b": detect, "c": {"family": "Decode"}, "d": spoil}
    out = ubp.load_receiver({"stages": stages | {"e": detect}}).decode(batch.y, link.slot.pusch)
    assert out.crc.all() and torch.equal(out.bits[0], batch.message[:, 0])


@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.parametrize("name", ["layered_joint", "ls_irc", "ls_mmse"])
def test_the_sinr_holds_a_distortion_that_the_pilots_lack(name, bits):
    layout = comb_layout(2, 96, bits)
    _, h, n0, sent = send(layout, 30, 8, delays_us=(0.0,), shifts_hz=(0.0,))
    x = layout.is_data * (clean := layout.constellation.modulate(sent))
    x = x + layout.pilots + 0.15 * layout.is_data * gaussian(*x.shape)
    y = (h * x[..., None, :]).sum(-1) + n0**0.5 * gaussian(*h.shape[:4], seed=2)
    out = ubp.load_receiver(name)(y, layout, n0)
    true = -10 * layout.at_data(out.symbols - clean).abs().square().mean(1).log10()
    assert (true < 17).all() and (out.sinr_db - true).abs().max() < 1


def test_a_receiver_that_hears_only_noise_takes_no_stream():
    y, _, n0, _ = send(LAYOUT, -5, antennas=8, slots=8)
    y = y + jammer(LAYOUT, y, 1000 * n0)
    stages = {"a": {"family": "Survey"}, "b": {"family": "Wiener", "layers": 2}}
    stages |= {"c": {"family": "Detect", "detector": "mmse"}}
    alone = ubp.load_receiver({"stages": stages})(y, LAYOUT)
    own = alone.llr
    alone.is_doubtful = torch.ones(8, dtype=torch.bool)
    assert torch.equal(with_fallbacks(alone, [ubp.load_receiver("ls_mmse")]).llr, own)


class Spoiled(ubp.ChannelStage):
    """Turns the channel of one subcarrier, and all but admits it."""

    def __init__(self, first, layers):
        super().__init__([torch.nn.Identity()])

    def forward(self, belief, slot):
        h, error = belief.h.clone(), belief.error.clone()
        h[:, :, -1], error[:, :, -1] = -h[:, :, -1], 1
        yield replace(belief, h=h, error=error)


def test_a_few_bad_elements_get_the_plain_receivers_bits_and_the_rest_keep_their_llrs():
    y, _, n0, bits = send(LAYOUT, 30)
    stages = {"a": {"family": "Wiener", "layers": 2}, "b": {"family": "Spoiled"}}
    stages |= {"c": {"family": "Detect", "detector": "mmse"}}
    own, both = (
        ubp.load_receiver({"stages": stages, "fallback": each})(y, LAYOUT, n0).llr
        for each in (None, ["ls_irc"])
    )
    assert bit_errors(own, bits, LAYOUT) > 100 and bit_errors(both, bits, LAYOUT) == 0
    assert torch.equal(both[:, :, :-1], own[:, :, :-1])


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_fallbacks_bear_units_whose_square_single_precision_cannot_hold(unit):
    y, *_ = send(LAYOUT, 18)
    receiver = mistaken(25, ["ls_mmse"])
    usual, found = (receiver(each, LAYOUT).llr for each in (y, unit * y))
    torch.testing.assert_close(found, usual, rtol=0.01, atol=0.05)
