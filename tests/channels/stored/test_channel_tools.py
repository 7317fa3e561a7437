"""What other tools save, in their less usual forms: read rightly, or refused by its cause."""

import copy
import gzip
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from test_channel_files import random_channels
from test_channel_layouts import v73_cell

import unfolded_bp as ubp
from unfolded_bp.channels.tr38901 import Tr38901


def read(path, count=1, **options):
    source = ubp.ChannelFile(path, normalise="none", **options)
    return source.channels(count, torch.Generator().manual_seed(0)).numpy()


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


def test_octaves_other_formats_are_refused_with_the_option_that_works(tmp_path):
    (tmp_path / "binary.mat").write_bytes(b"Octave-1-L" + bytes(200))
    (tmp_path / "zip.mat").write_bytes(gzip.compress(b"# Created by Octave"))
    with h5py.File(tmp_path / "hdf5.mat", "w") as file:
        file.create_group("H").attrs["OCTAVE_NEW_FORMAT"] = 1
        file["H/value"] = random_channels(1, 2, 2)[0]
    for option in ("binary", "zip", "hdf5"):
        with pytest.raises(ubp.UsageError, match=f"save -{option} writes it: save it with -v7"):
            read(tmp_path / f"{option}.mat", axes="antennas,users")


@pytest.mark.parametrize(
    ("cells", "link", "users_axis"),
    [((12, 3), (1, 8), 0), ((3, 12), (8, 1), 1), ((1, 12, 3), (8, 1), 1), ((12, 2, 3), (1, 8), 0)],
    ids=["downlink", "uplink", "carriers", "both"],
)
def test_a_drop_of_quadrigas_cells_has_one_station_and_one_carrier(
    tmp_path, cells, link, users_axis
):
    links = np.empty(cells, object)
    for place in np.ndindex(cells):
        others = sum(10**axis * k for axis, k in enumerate(place) if axis != users_axis)
        links[place] = np.full((*link, 1), place[users_axis] + 1 + 1j * others)
    scipy.io.savemat(tmp_path / "h.mat", {"H": links})
    h = read(tmp_path / "h.mat", 60, axes="quadriga", users=4)
    assert h.shape == (60, 8, 4)
    assert (h.imag == h.imag[..., :1]).all() and len(np.unique(h.imag)) == links.size // 12
    assert all(len(set(drop)) == 4 for drop in h[:, 0].real)


def test_deepmimos_uplink_is_its_downlink(tmp_path):
    down = random_channels(40, 8, 3)[:, None]
    expected = read(saved(tmp_path, down), 5, axes="deepmimo", users=4)
    found = read(saved(tmp_path, down.swapaxes(1, 2)), 5, axes="deepmimo", users=4)
    assert found.shape == (5, 8, 4) and np.array_equal(found, expected)


@pytest.mark.parametrize("tool", ["sionna_cir", "sionna_cfr"])
def test_sionna_rts_pair_of_real_arrays_is_its_complex_one(tmp_path, tool):
    a = random_channels(3, 8, 5).reshape(3, 1, 1, 8, 5, 1)
    expected = read(saved(tmp_path, a), 2, axes=tool)
    torch.save((torch.tensor(a.real), torch.tensor(a.imag)), tmp_path / "h.pt")
    for path in (saved(tmp_path, (a.real, a.imag)), tmp_path / "h.pt"):
        assert np.array_equal(read(path, 2, axes=tool), expected)


def test_a_number_of_users_that_the_file_contradicts_is_refused(tmp_path):
    path, axes = saved(tmp_path, random_channels(20, 8, 6)), "samples,antennas,users"
    assert read(path, axes=axes, users=6).shape == (1, 8, 6)
    for users in (4, 48):
        with pytest.raises(ubp.UsageError, match=r"the file has 6.*name their axis `pool`"):
            read(path, axes=axes, users=users)


def test_samples_that_repeat_count_once_and_those_that_nearly_do_are_noted(tmp_path):
    def source(h):
        return ubp.ChannelFile(saved(tmp_path, h), axes="samples,antennas,users", part="test")

    h = random_channels(10, 8, 3)
    repeated = source(np.tile(h, (10, 1, 1)))
    assert (
        ubp.evaluate(ubp.Link(repeated), "mmse", 0, max_bits=600).rows[0]["independent_units"] == 10
    )
    assert "identical to another: 30" in (notes := " ".join(repeated.notes))
    assert "10 of them repeat one that is left to training" in notes
    turning = h[:1] * np.exp(0.1j * np.arange(50))[:, None, None]
    assert "nearly identical" in " ".join(source(turning).notes)
    assert "identical" not in " ".join(source(h).notes)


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


def test_every_source_can_be_copied_and_pickled(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bp.channels.stored.samples.HELD_BYTES", 0)
    h = random_channels(10, 8, 3)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/H"] = h
    v73_cell(tmp_path / "cell.mat")
    scipy.io.savemat(tmp_path / "h.mat", {"H": h})
    paths = saved(tmp_path, h), *(tmp_path / name for name in ("h.h5", "cell.mat", "h.mat"))
    files = [ubp.ChannelFile(path, axes="samples,antennas,users") for path in paths]
    for link in map(ubp.Link, (*files, Tr38901(4, 2), ubp.OneRing(8, 3))):
        expected = link.draw(3, 0).h
        for twin in (copy.deepcopy(link), pickle.loads(pickle.dumps(link))):
            assert torch.equal(twin.draw(3, 0).h, expected)
