"""A run's folder answers for one experiment only, and loses nothing."""

from functools import partial

import pytest
import torch
from sionna.phy import mimo

import unfolded_bp as ubp

LINK = ubp.Link(ubp.Rayleigh(8, 4))
SCALE = 1.0
pytestmark = pytest.mark.usefixtures("no_pictures")


def limited(y, h, n0, most):
    """Alike on the few drops that are probed, where no LLR comes near the limit."""
    return ubp.load_detector("mmse")(y, h, n0).clamp(-most, most)


class Limited:
    def __init__(self, most):
        self.most, self.calls, self.log = most, 0, []

    def __call__(self, y, h, n0):
        self.calls += 1
        self.log.append(len(y))
        return limited(y, h, n0, float(self.most) * SCALE)


RIVALS = {
    "closure": lambda k: lambda y, h, n0: limited(y, h, n0, 1e3 * k),
    "default": lambda k: lambda y, h, n0, most=1e3 * k: limited(y, h, n0, most),
    "partial": lambda k: partial(limited, most=1e3 * k),
    "attribute": lambda k: Limited(1e3 * k),
    "tensor": lambda k: Limited(torch.tensor(1e3 * k)),
    "sionna": lambda k: mimo.KBestDetector("bit", 4, 16 * k, "qam", 2, hard_out=True),
    "sionna by name": lambda k: {
        "call": "sionna.phy.mimo:EPDetector",
        "arguments": {"output": "bit", "num_bits_per_symbol": 2, "l": 9 + k, "hard_out": True},
    },
}


@pytest.mark.parametrize("make", RIVALS.values(), ids=RIVALS)
def test_a_rival_with_another_setting_is_refused_and_a_used_one_is_not(make, tmp_path):
    def run(rival, bits):
        return ubp.evaluate(LINK, {"mine": rival}, -3, max_bits=bits, batch=50, out=tmp_path)

    run(rival := make(1), 400)
    run(rival, 800)
    assert run(make(1), 1200).rows[0]["bits"] == 1200
    with pytest.raises(ubp.UsageError, match=r"different experiment \(detectors.mine\S+ was"):
        run(make(2), 1600)


def test_a_rival_whose_global_has_changed_is_refused(tmp_path, monkeypatch):
    def rival(y, h, n0):
        return limited(y, h, n0, 1e3 * SCALE)

    ubp.evaluate(LINK, rival, 0, max_bits=80, out=tmp_path)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ubp.UsageError, match=r"SCALE was 1.0, now 2.0"):
        ubp.evaluate(LINK, rival, 0, max_bits=80, out=tmp_path)


@pytest.mark.parametrize("order", [1, -1])
def test_a_preset_keeps_its_name_beside_an_edited_copy(order):
    copy = {"name": "ep", "stages": {"ep": {"family": "Ep", "layers": 1}}}
    link, options = ubp.Link(ubp.Rayleigh(8, 8)), {"snr_db": 4, "max_bits": 8e3}
    rows = ubp.evaluate(link, ["zf", *["ep", copy][::order]], **options).rows
    errors = {row["detector"]: row["bit_errors"] for row in rows}
    assert errors["ep"] == ubp.evaluate(link, "ep", **options).rows[0]["bit_errors"]
    assert errors["ep_changed"] > 2 * errors["ep"]


def test_an_interrupted_growth_hides_no_row_and_shows_no_unfinished_one(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bp.experiments.evaluation._SAVE_EVERY_SECONDS", -1)
    options = {"batch": 100, "max_bits": 4000, "out": tmp_path, "convergence": {"vectors": 0}}
    batches = []

    def fragile(y, h, n0):
        batches.append(len(y))
        if len(y) == 100 and batches.count(100) == 3:
            raise KeyboardInterrupt
        return limited(y, h, n0, 20)

    before = ubp.evaluate(LINK, "mmse", [0, 3], **options).rows
    with pytest.raises(KeyboardInterrupt):
        ubp.evaluate(LINK, ["mmse", fragile], [0, 3], **options)
    assert ubp.Results.load(tmp_path).rows == before
    assert ubp.evaluate(LINK, "mmse", [0, 3], **options).rows == before
    after = ubp.evaluate(LINK, ["mmse", fragile], [0, 3], **options).rows
    assert [row["bit_errors"] for row in after] == [row["bit_errors"] for row in before] * 2
