"""Channel files: every format, every layout, and every way in which one can be wrong."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from conftest import ROOT

import unfolded_bp as ubp
from unfolded_bp.channels.stored import archive, samples

MEASURED = ROOT.parent / "shared" / "channels" / "H_16x64_MIMO_CDL_A_ULA_test.mat"


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as stored:
        stored.update(arrays)


def save_v73(path, arrays):
    """As MATLAB does: a text header, reversed axes, and complex numbers as a compound type."""
    with h5py.File(path, "w", userblock_size=512) as stored:
        for name, array in arrays.items():
            data = array.T
            if np.iscomplexobj(array):
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            stored.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
    "a.h5": save_hdf5,
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.npy": lambda path, arrays: np.save(path, *arrays.values()),
}


def save(folder, name, **arrays):
    SAVERS[name](folder / name, arrays)
    return folder / name


def random_channels(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 1e-5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def drawn(path, count=40, **options):
    source = ubp.ChannelFile(path, **{"normalise": "none", **options})
    return source.draw(range(count), torch.Generator()).h.numpy()


def as_set(matrices):
    return {np.ascontiguousarray(each, np.complex64).tobytes() for each in matrices}


@pytest.mark.parametrize("held", [True, False], ids=["in memory", "in pieces"])
@pytest.mark.parametrize("name", SAVERS)
def test_any_order_of_axes_and_any_precision_reads_back(tmp_path, monkeypatch, name, held):
    if not held:
        monkeypatch.setattr(samples, "HELD_BYTES", 0)
        monkeypatch.setattr(archive, "_PIECE_ENTRIES", 1)
    for seed in range(8):
        rng, folder = np.random.default_rng(seed), tmp_path / str(seed)
        folder.mkdir()
        h = random_channels(*rng.integers(1, 5, 2), *rng.integers(2, 7, 2), seed=seed)
        array, axes = (
            h.astype([np.complex64, complex][seed % 2]),
            ["samples", "tones", "antennas", "users"],
        )
        if seed % 3 == 1:
            array, axes = np.stack([array.real, array.imag]), ["parts", *axes]
        order = rng.permutation(array.ndim)
        array, axes = array.transpose(order), [axes[k] for k in order]
        apart = seed % 3 == 2 and name != "a.npy"
        arrays = {"H_re": array.real, "H_im": array.imag} if apart else {"H": array}
        found = drawn(save(folder, name, **arrays), axes=axes)
        assert as_set(found) == as_set(h.reshape(-1, *h.shape[2:])), seed


def test_the_channel_is_found_in_v4_files_in_structs_and_beside_other_arrays(tmp_path):
    h = random_channels(8, 3)
    scipy.io.savemat(tmp_path / "v4.mat", {"H": h, "fc": 3.5e9}, format="4")
    scipy.io.savemat(tmp_path / "s.mat", {"run": {"H": h, "name": "x"}, "xy": np.ones((5, 3))})
    np.savez(tmp_path / "m.npz", H=h.T, meta={"pickled": True})
    save_hdf5(tmp_path / "g.h5", {"data/H": h, "data/G": 2 * h})
    for name, variable in ("v4.mat", None), ("s.mat", None), ("m.npz", None), ("g.h5", "/data/H"):
        assert as_set(drawn(tmp_path / name, variable=variable)) == as_set([h]), name


def test_a_folder_is_its_files_in_natural_order(tmp_path):
    h = random_channels(12, 8, 3)
    for k, matrix in enumerate(h):
        np.save(tmp_path / f"drop{k}.npy", matrix)
    (tmp_path / "notes.txt").write_text("not a channel")
    assert as_set(drawn(tmp_path, part="test", train_share=0.75)) == as_set(h[9:])
    np.save(tmp_path / "odd.npy", h[0, :5])
    with pytest.raises(ubp.UsageError, match=r"do not fit together.*odd\.npy"):
        drawn(tmp_path)


@pytest.mark.parametrize(
    ("shape", "reading"),
    [
        ((4, 16), "4 users, 16 antennas"),
        ((600, 16, 4), "600 samples, 16 antennas, 4 users"),
        ((1, 16, 4), "1 samples, 16 antennas, 4 users"),
        ((8, 8), "8 antennas, 8 users). The matrices are square"),
        ((8, 8, 600), "8 antennas, 8 users, 600 samples). The matrices are square"),
    ],
)
def test_axes_are_inferred_and_the_reading_is_printed(tmp_path, shape, reading):
    assert reading in ubp.ChannelFile(save(tmp_path, "a.npy", H=random_channels(*shape))).notes[0]


def test_each_normalisation_gives_the_gains_that_it_promises(tmp_path):
    h = (
        random_channels(5, 3, 8, 4)
        * np.array([1, 10, 0, 100])
        * np.arange(1, 6)[:, None, None, None]
    )
    path, axes = save(tmp_path, "a.npy", H=h), ["samples", "subcarriers", "antennas", "users"]
    gains = {
        how: (abs(drawn(path, 15, axes=axes, normalise=how, empty="keep")) ** 2)
        .reshape(3, 5, 8, 4)
        .mean((0, 2))
        for how in ("user", "global", "none")
    }
    np.testing.assert_allclose(gains["user"], np.tile([1, 1, 0, 1], (5, 1)), rtol=1e-5)
    np.testing.assert_allclose(gains["global"], gains["none"] / gains["none"].mean(), rtol=1e-5)


def test_the_parts_are_disjoint_and_whole(tmp_path):
    h = random_channels(20, 8, 3)
    path, axes = save(tmp_path, "a.npy", H=h), ["samples", "antennas", "users"]
    parts = [as_set(drawn(path, axes=axes, part=part)) for part in ("train", "validation", "test")]
    assert [len(part) for part in parts] == [10, 2, 8]
    assert set.union(*parts) == as_set(h)


@pytest.mark.parametrize("name", SAVERS)
def test_damaged_files_are_named(tmp_path, name):
    path = save(tmp_path, name, H=random_channels(16, 12))
    whole = path.read_bytes()
    damages = [(b"", "is empty"), (b"antenna,user\n1,2\n" * 30, "damaged or not|pickle")]
    damages += [(whole[: int(len(whole) * share)], "truncated") for share in (0.1, 0.5, 0.9)]
    for content, message in damages:
        path.unlink()
        path.write_bytes(content)
        with pytest.raises(ubp.UsageError, match=f"{name}.*({message})"):
            drawn(path)


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


def test_no_pickle_is_executed(tmp_path):
    trap = Trap(tmp_path / "sprung")
    torch.save(trap, tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([trap]))
    np.savez(tmp_path / "a.npz", H=np.array([trap]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.pt", "a.npy", "a.npz", "b.npy"):
        with pytest.raises(ubp.UsageError):
            drawn(tmp_path / name)
    assert not trap.marker.exists()


H = random_channels(4, 16, 10)
AXES = ["users", "antennas", "samples"]


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"H": H}, {}, r"shape is \[4, 16, 10\].*channel.axes=\[users,antennas,samples\]"),
        ({"H": H, "G": H}, {}, r"found H \[4, 16, 10\], G.*channel.variable=H"),
        ({"H": H}, {"variable": "h"}, "no array 'h'; found H"),
        ({"H": H}, {"axes": AXES[:2]}, "does not fit"),
        ({"H": H}, {"axes": ["a", "b", "c"]}, "must name `antennas` and `users`"),
        ({"H": H.real}, {"axes": AXES}, "is real"),
        ({"H": H[..., :0]}, {"axes": AXES}, "is empty"),
        ({"H": 0 * H}, {"axes": AXES}, "all zero"),
        ({"H": np.where(np.arange(10) == 6, np.nan, H)}, {"axes": AXES}, "NaN or Inf.*sample 7"),
        ({"H": H[..., 0]}, {"part": "train"}, "the part train is empty"),
        ({"H": H}, {"axes": AXES, "normalise": "l2"}, "valid: user, global, none"),
        ({"H": random_channels(2, 2000)}, {"axes": AXES}, "past the limit"),
        ({"n": np.array(["a"])}, {}, "no array of numbers"),
    ],
)
def test_mistakes_say_what_to_type(tmp_path, arrays, options, message):
    with pytest.raises(ubp.UsageError, match=message):
        drawn(save(tmp_path, "a.npz", **arrays), **options)


def test_an_array_too_large_to_load_is_refused_before_loading(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bp.channels.stored.arrays.MOST_LOADED_BYTES", 1000)
    monkeypatch.setattr(scipy.io, "loadmat", None)
    with pytest.raises(ubp.UsageError, match=r"past the limit.*save it as v7\.3"):
        drawn(save(tmp_path, "v5.mat", H=H))


@pytest.mark.parametrize("origin", ["made", "measured"])
def test_every_format_gives_the_same_counts(tmp_path, command, origin):
    if origin == "measured" and not MEASURED.exists():
        pytest.skip("the CDL-A file is not here")
    h = scipy.io.loadmat(MEASURED)["hest"] if origin == "measured" else H
    folder = tmp_path / "mes données (v2)"
    folder.mkdir()
    common = "channel=file", "channel.axes=[users,antennas,samples]", "detector=mmse"
    outcomes = [
        command("evaluate", *common, f"channel.path={save(folder, name, H=h)}", out=f"é {name}")
        for name in SAVERS
    ]
    assert len({tuple(outcome.counts()) for outcome in outcomes}) == 1
    assert int(outcomes[0].rows()[0]["independent_units"]) == round(0.4 * h.shape[-1])
    assert "unit mean gain for each user" in outcomes[0].printed
