"""Frames that others recorded over the air. They are not part of the repository."""

import numpy as np
import pytest
import torch
from conftest import ROOT

import unfolded_bp as ubp

FOLDER = ROOT.parent / "shared" / "measured"
# A textbook receiver's errors: least squares, unbiased MMSE, and the tones' phase in each symbol.
TEXTBOOK = {"renew_2x8": 0, "renew_2x8_16qam": 1359, "wifi_air_64qam": 0, "wifi_cable_64qam": 0}


@pytest.mark.parametrize("offset", [0, 0.01])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_at_most_three_quarters_of_a_textbook_receivers_errors(name, offset, no_gradients):
    if not (path := FOLDER / f"{name}.npz").exists():
        pytest.skip("the recordings are not here")
    given = np.load(path)
    layout = ubp.SlotLayout(given["pilots"], given["is_data"], int(given["bits_per_symbol"]))
    turns = np.exp(2j * np.pi * 1.25 * offset * np.arange(len(given["pilots"])))[:, None, None]
    llr = ubp.load_receiver("layered_joint")((given["y"] * turns).astype("F"), layout).llr
    wrong = layout.at_data((llr > 0) != torch.from_numpy(given["bits"]))
    assert wrong.sum() <= 0.75 * TEXTBOOK[name]
