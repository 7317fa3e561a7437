"""A user's own channel models."""

import random

import numpy as np
import pytest
import torch
from sionna.phy import channel, config

import unfolded_bp as ubp

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_own_channels_repeat_from_sionnas_and_pythons_generators_and_leave_them_alone():
    class Borrowed(ubp.ChannelSource):
        model = channel.GenerateFlatFadingChannel(2, 4)

        def channels(self, count, generator):
            turn = random.random() + config.np_rng.random() + config.py_rng.random()
            self.unlike_pytorchs = (h := self.model(count)) - torch.randn_like(h)
            return h * np.exp(1j * turn)

    link, states = ubp.Link(Borrowed(4, 2)), (random.getstate(), config.torch_rng().get_state())
    assert torch.equal(link.draw(3, 0).h, link.draw(3, 0).h)
    assert (link.draw(3, 0).h.abs() != link.draw(3, 0, seed=1).h.abs()).all()
    assert link.source.unlike_pytorchs.abs().mean() > 0.5
    assert random.getstate() == states[0] and torch.equal(config.torch_rng().get_state(), states[1])


def test_a_source_with_a_generator_of_its_own_is_warned_of():
    class Private(ubp.ChannelSource):
        rng = np.random.default_rng(0)

        def channels(self, count, generator):
            return self.rng.normal(size=(count, 4, 2)) + 1j

    with pytest.warns(ubp.DetectorWarning, match="draw from the generator"):
        ubp.evaluate(ubp.Link(Private(4, 2)), "mmse", 0, max_bits=8)


def test_own_channels_repeat_whatever_they_draw_from_and_mistakes_are_named():
    class Careless(ubp.ChannelSource):
        def channels(self, count, generator):
            return np.random.randn(count, 4, 2) + 1j * torch.randn(count, 4, 2).numpy()

    link = ubp.Link(Careless(4, 2))
    assert torch.equal(link.draw(3, 0).h, link.draw(3, 0).h)
    assert not torch.equal(link.draw(3, 0).h, link.draw(3, 0, index=1).h)
    with pytest.raises(
        ubp.UsageError, match=r"here \[3, 2, 4\], not torch.complex128 of \[3, 4, 2\]"
    ):
        ubp.Link(Careless(2, 4)).draw(3, 0)
    with pytest.raises(ubp.UsageError, match=r"mine must return real LLRs.*\[8, 1, 2, 2\]"):
        ubp.evaluate(link, {"mine": lambda y, h, n0: y}, 0)
    with pytest.raises(ubp.UsageError, match="bits_per_symbol=2"):
        ubp.evaluate(link, ubp.load_detector("mmse", 4), 0)
