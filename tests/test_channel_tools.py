"""What other tools save, in their less usual forms: read rightly, or refused by its cause."""

import numpy as np
import pytest
import torch

import unfolded_bp as ubp


def read(path, count=1, **options):
    source = ubp.ChannelFile(path, normalise="none", **options)
    return source.channels(count, torch.Generator().manual_seed(0)).numpy()


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


ROWS = ["1+2i 3-1i", "0.5+0i 2i", "-1-1i 4+4i"]


@pytest.mark.parametrize(
    "lines",
    [
        ["3 2", *ROWS],
        ["2 3", *ROWS],
        ["3.0 2.0", *ROWS],
        [f"{k:.1f} {row}" for k, row in enumerate(ROWS)],
        [f"{k + 1:e} {row}" for k, row in enumerate(ROWS)],
        ["0.0 1.0", *ROWS],
        ["3 2", *(f"{k} {row}" for k, row in enumerate(ROWS))],
    ],
)
def test_sizes_and_indices_in_text_are_not_the_matrix(tmp_path, lines):
    (tmp_path / "h.txt").write_text("\n".join(lines))
    expected = [[1 + 2j, 3 - 1j], [0.5, 2j], [-1 - 1j, 4 + 4j]]
    assert read(tmp_path / "h.txt", axes="antennas,users")[0].tolist() == expected


def test_a_column_that_may_be_an_axis_is_asked_about_and_a_real_one_is_read(tmp_path):
    def with_column(*values):
        text = "\n".join(f"{value} {row}" for value, row in zip(values, ROWS, strict=True))
        (path := tmp_path / f"{values[1]}.txt").write_text(text)
        return read(path, axes="antennas,users")

    assert with_column(1, 1, 1).shape == (1, 3, 3)
    with pytest.raises(ubp.UsageError, match=r"first column .* like an axis"):
        with_column(3.5e9, 3.6e9, 3.7e9)
