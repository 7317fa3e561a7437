"""Channel files as ray tracers, testbeds, MATLAB and spreadsheets write them."""

import math
import re
import shlex
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from test_channel_files import SAVERS, as_set, drawn, random_channels, save, save_hdf5

import unfolded_bp as ubp
from unfolded_bp.channels.stored import archive, samples

H = np.round(1e8 * random_channels(30, 8, 3))  # whole numbers, so that every layout is exact
AXES = ["samples", "antennas", "users"]


@pytest.fixture(params=["in memory", "in pieces"])
def folder(request, tmp_path, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(samples, "HELD_BYTES", 0)
        monkeypatch.setattr(archive, "_PIECE_ENTRIES", 100)
    return tmp_path


def cells(matrices):
    cell = np.empty(len(matrices), object)
    for k, matrix in enumerate(matrices):
        cell[k] = matrix
    return cell


def with_string(path):
    """A MATLAB string before H, as an opaque variable."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def numbers(kind, *values):
        return element(kind, struct.pack(f"<{len(values)}I", *values))

    names = b"".join(element(1, name) for name in (b"site", b"MCOS", b"string"))
    inner = numbers(6, 13, 0) + numbers(5, 1, 1) + element(1, b"") + numbers(6, 0xDD000000)
    scipy.io.savemat(path, {"H": H}, do_compression=True)
    content = path.read_bytes()
    path.write_bytes(
        content[:128] + element(14, numbers(6, 17, 0) + names + element(14, inner)) + content[128:]
    )


def v73_cell(path, name="H"):
    with h5py.File(path, "w") as file:
        references = []
        for k, matrix in enumerate(H):
            parts = np.rec.fromarrays([matrix.T.real, matrix.T.imag], names="real,imag")
            item = file.create_dataset(f"#refs#/{k}", data=parts)
            item.attrs["MATLAB_class"] = np.bytes_("double")
            references.append([item.ref])
        file.create_dataset(name, data=np.array(references, h5py.ref_dtype))
        file.create_dataset("note", data=np.ones((4, 9), "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )


def octave(path):
    values = "\n".join(f" ({z.real},{z.imag})" for z in H.ravel("F"))
    path.write_text(
        "# Created by Octave 9\n# name: site\n# type: string\n# elements: 1\n# length: 2\nab\n\n\n"
        "# name: run\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n"
        f"# name: H\n# type: complex matrix\n# ndims: 3\n 30 8 3\n{values}\n"
    )


def split_into_paths(h):
    return np.stack([h - 7, 0 * h + 3, 0 * h + 4, 0 * h], -1)


def mat(**arrays):
    return lambda path: scipy.io.savemat(path, arrays)


def npy(array):
    return lambda path: np.save(path, array)


IQ = np.stack([H.real, H.imag], -1).astype(np.int16)
RECORDS = np.rec.fromarrays([cells(H), cells(np.ones((30, 1)))], names="H,snr")
BLOCKED = np.insert(H, [4, 4, 20], H[0] * [1, 0, 1], 0)
LAYOUTS = {
    "cell.mat": (mat(H=cells(H), pilots=H[0]), {}),
    "structs.mat": (mat(drop=RECORDS), {"variable": "drop.H"}),
    "cell_v73.mat": (v73_cell, {}),
    "structs_v73.mat": (lambda path: v73_cell(path, "drop/H"), {"axes": AXES[1:]}),
    "string.mat": (with_string, {"axes": AXES}),
    "octave.mat": (octave, {"axes": AXES}),
    "integers.npy": (npy(IQ), {"axes": [*AXES, "parts"]}),
    "integers.mat": (mat(H_I=IQ[..., 0], H_Q=IQ[..., 1].astype(float)), {"axes": AXES}),
    "integers.h5": (
        lambda path: save_hdf5(path, {"H": IQ.view([("i", "i2"), ("q", "i2")])[..., 0]}),
        {"axes": AXES},
    ),
    "list.pt": (lambda path: torch.save([torch.tensor(each) for each in H], path), {}),
    "taps.npy": (npy(split_into_paths(H)), {"axes": [*AXES, "taps"]}),
    "ragged.mat": (
        mat(H=cells([split_into_paths(h)[..., : 3 + k % 2] for k, h in enumerate(H)])),
        {"axes": [*AXES, "paths"]},
    ),
    "planar.npy": (
        npy(H.reshape(30, 2, 4, 3).transpose(1, 3, 0, 2)),
        {"axes": ["antennas", "users", "samples", "antennas"]},
    ),
    "grid.npy": (npy(H.reshape(5, 6, 8, 3)), {"axes": ["samples", *AXES]}),
    "blocked.npy": (npy(BLOCKED), {"axes": AXES}),
    "idle.npy": (npy(np.insert(H, 1, 0, 2)), {"axes": AXES}),
    "nulled.npy": (
        npy(np.stack([0 * H, H, 0 * H], 1)),
        {"axes": ["samples", "subcarriers", *AXES[1:]]},
    ),
    "quadriga.mat": (mat(coeff=split_into_paths(H).transpose(2, 1, 3, 0)), {"axes": "QuaDRiGa"}),
    "cir.npy": (npy(split_into_paths(H)[:, None, :, :, None, :, None]), {"axes": "sionna_cir"}),
    "cfr.npy": (npy(H.transpose(0, 2, 1)[:, :, None, None, :, None, None]), {"axes": "sionna_cfr"}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_channels_in_the_same_order(folder, name):
    write, options = LAYOUTS[name]
    write(folder / name)
    expected = drawn(save(folder, "a.npy", H=H), axes=AXES, normalise="user")
    np.testing.assert_array_equal(drawn(folder / name, normalise="user", **options), expected)


@pytest.mark.parametrize("name", SAVERS)
def test_empty_matrices_are_left_out_and_counted_or_kept(folder, name):
    path = save(folder, name, H=BLOCKED)
    for empty, has_errors in (("leave_out", False), ("keep", True)):
        source = ubp.ChannelFile(path, axes=AXES, empty=empty)
        assert ("3 of 33 samples" in " ".join(source.notes)) != has_errors
        (row,) = ubp.evaluate(ubp.Link(source), "mmse", 30, max_bits=400, batch=70).rows
        assert (row["bit_errors"] > 0) == has_errors


def test_a_pool_gives_distinct_users_in_disjoint_parts_and_sets(folder):
    pool = random_channels(200, 1, 8, 3)  # DeepMIMO's [user, its antenna, antenna, subcarrier]
    pool[::10], pool[..., 1] = 0, 0
    index = {
        each.astype(np.complex64).tobytes(): k for k, user in enumerate(pool) for each in user[0].T
    }
    source = ubp.ChannelFile(
        save(folder, "a.npy", H=pool), axes="deepmimo", users=4, normalise="none", part="test"
    )
    assert "20 of 200 users of the pool" in " ".join(source.notes)

    def users(part, count):
        h = part.draw(range(count), torch.Generator()).h.numpy()
        return np.array(
            [[index[np.ascontiguousarray(column).tobytes()] for column in drop.T] for drop in h]
        )

    tested = users(source, 20 * source.distinct)
    assert all(len(set(drop)) == 4 for drop in tested)
    assert set(tested.ravel()) == {k for k in range(120, 200) if k % 10}
    sets = [set(tested[k :: source.distinct].ravel()) for k in range(source.distinct)]
    assert sum(map(len, sets)) == 72
    everyone = ubp.ChannelFile(folder / "a.npy", axes="deepmimo", users=4, normalise="none")
    assert (
        users(everyone.part("train"), 100).max()
        < 96
        <= users(everyone.part("validation"), 20).min()
    )
    assert (
        ubp.evaluate(ubp.Link(source), "mmse", 100, max_bits=800, batch=100).rows[0][
            "independent_units"
        ]
        == 9
    )


@pytest.mark.parametrize(
    "shape",
    [
        (400, 1, 32, 1),
        (900, 1, 32, 64),
        (32, 2048),
        (600, 16, 64),
        (300, 8),
        (16, 4, 5, 50),
        (12, 16, 4),
    ],
)
def test_an_unsafe_guess_is_a_question_whose_every_answer_works(command, tmp_path, shape):
    np.save(tmp_path / "h.npy", random_channels(*shape).astype(np.complex64))
    keys = "channel=file", "channel.path=h.npy", "detector=mmse", "stop.max_bits=100", "batch=2"
    question = command("evaluate", *keys, fails=True).error
    answers = re.findall(r"channel\.axes=\S+\](?: system\.users=\d+)?", question)
    assert answers and len(question) < 500
    assert "pool" in answers[-1]
    for k, answer in enumerate(answers):
        run = command("evaluate", *keys, *shlex.split(answer), out=f"out{k}")
        names = re.search(r"\[(.*)\]", answer)[1].split(",")
        antennas = math.prod(n for n, name in zip(shape, names, strict=True) if name == "antennas")
        assert f"\n{antennas} antennas, " in run.printed and int(run.rows()[0]["bits"]) >= 100


def test_messages_are_short_and_pilots_are_never_the_channel(tmp_path):
    scipy.io.savemat(tmp_path / "many.mat", {"run": {f"f{k}": H[0] for k in range(500)}})
    with pytest.raises(ubp.UsageError, match=r"495 more.*channel.variable=run.f0$") as caught:
        drawn(tmp_path / "many.mat")
    assert len(str(caught.value)) < 400
    with pytest.raises(ubp.UsageError, match="cannot tell which array"):
        drawn(save(tmp_path, "v5.mat", pilots=H[0]))
    scipy.io.savemat(tmp_path / "odd.mat", {"H": cells([H[0], H[1, :4]])})
    with pytest.raises(ubp.UsageError, match="differ in size"):
        drawn(tmp_path / "odd.mat", axes=AXES)


def test_axes_that_h5write_reversed_get_a_warning(tmp_path, recwarn):
    path = save(tmp_path, "a.h5", H=H.transpose(0, 2, 1))
    with pytest.warns(ubp.DetectorWarning, match=r"30 antennas.*axes=\[samples,users,antennas\]"):
        drawn(path, axes=["antennas", "users", "samples"])
    recwarn.clear()
    assert as_set(drawn(path, axes=["samples", "users", "antennas"])) == as_set(H)
    assert not recwarn.list


def test_the_notice_on_fading_comes_where_it_matters(tmp_path):
    for antennas, matters in ((4, True), (128, False)):
        notes = ubp.ChannelFile(
            save(tmp_path, "a.npy", H=random_channels(50, antennas, 2)), axes=AXES
        ).notes
        assert ("channel.normalise=global" in " ".join(notes)) == matters


CLEAN = "1.5+2i,3-1i\n0+1i,2\n-1-0.25i,1e-1+1i\n"
TEXTS = {
    "matlab": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and header": f"Site 4, 2026\nuser 1,user 2\n{CLEAN}".encode(),
    "numpy": b" (1.5e+00+2.0e+00j)  (3-1j)\n (0+1j)  (2+0j)\n (-1+-0.25j)  (0.1+1j)\n",
    "pandas": b",0,1\n0,(1.5+2j),(3-1j)\n1,1j,(2+0j)\n2,(-1-0.25j),(0.1+1j)\n",
    "pandas without index": f"0,1\n{CLEAN}".encode(),
    "display": b"  1.5 + 2.0i   3 - 1i\n  0 + 1i   2 + 0i\n -1.0 - 0.25i   0.1 + 1.0i\n",
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_reads_alike_however_programs_and_spreadsheets_write_it(tmp_path, name):
    (tmp_path / "h.csv").write_bytes(TEXTS[name])
    expected = np.array([[1.5 + 2j, 3 - 1j], [1j, 2], [-1 - 0.25j, 0.1 + 1j]], np.complex64)
    np.testing.assert_array_equal(drawn(tmp_path / "h.csv", 1)[0], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{CLEAN}total\n", "line 4 has 1 cells"),
        (CLEAN.replace("0+1i", "n/a"), "line 2: 'n/a' is not a complex number"),
        (CLEAN.replace("3-1i", "3 1i"), "line 1: '3 1i' is not a complex number"),
        ("1,2\n3,4\n", "no complex number"),
        (CLEAN.replace(".", ","), "line 2 has 2 cells"),
    ],
)
def test_bad_text_names_its_line(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ubp.UsageError, match=message):
        drawn(tmp_path / "h.csv")


def test_one_matrix_gets_an_interval_over_the_noise(command, tmp_path):
    np.save(tmp_path / "one.npy", np.eye(4, 2, dtype=complex))
    run = command(
        "evaluate", "channel=file", "channel.path=one.npy", "detector=mmse", "snr_db=[0,30]"
    )
    noisy, clean = run.rows()
    assert float(noisy["ber_low"]) < 0.02275 < float(noisy["ber_high"]) < 0.03  # Q(2)
    assert float(clean["ber_high"]) < 1e-3
    assert "intervals cover the noise" in run.printed


def test_inspect_shows_the_file_and_simulates_nothing(command, tmp_path, monkeypatch):
    monkeypatch.setattr(ubp.Link, "draw", None)
    save(tmp_path, "v5.mat", H=BLOCKED, position=np.ones((33, 3)))
    keys = "channel=file", "channel.path=v5.mat", "channel.inspect=true"
    assert "holds H [33, 8, 3], position [33, 3]" in command("evaluate", *keys, fails=True).printed
    run = command("evaluate", *keys, "channel.axes=[samples,antennas,users]")
    assert "3 of 33 samples" in run.printed
    assert (tmp_path / "out_channels.png").exists() and not run.out.exists()
