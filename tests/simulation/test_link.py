"""The flat link's samples."""

import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.simulation.protocols import Stream


def test_snr_is_es_over_n0_at_one_antenna():
    batch = ubp.Link(ubp.OneRing(32, 12), ubp.Constellation(4), 8).draw(500, 3.0)
    noise = batch.y - batch.x @ batch.drops.h.mT
    for signal, expected in ((noise, 10**-0.3), (batch.h, 1), (batch.x, 1)):
        assert signal.abs().square().mean() == pytest.approx(expected, rel=0.02)


def test_seeds_streams_and_batches_differ_and_repeat():
    link = ubp.Link(ubp.OneRing(16, 4))
    keys = [{}, {"seed": 1}, {"index": 1}, *({"stream": Stream(k)} for k in (1, 2))]
    assert len({link.draw(2, 0.0, **key).y.sum().item() for key in keys}) == len(keys)
    assert torch.equal(link.draw(2, 0.0).h, link.draw(2, 5.0).h)


def test_a_gpus_batch_is_larger_and_a_cpus_is_unchanged():
    paper, large = ubp.Link(ubp.OneRing(64, 48)), ubp.Link(ubp.OneRing(640, 480))
    assert (paper.batch_drops_on("cpu"), large.batch_drops_on("cpu")) == (500, 6)
    assert (paper.batch_drops_on("cuda"), large.batch_drops_on("cuda")) == (10922, 109)
