"""What users type on the command line and in YAML."""

import json

import pytest

from unfolded_bp.tools.presets import read_yaml

SIZE = "channel=rayleigh", "system.antennas=8", "system.users=8"
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.parametrize(
    ("typed", "meant"), [("-2:1", [-2, -1, 0, 1]), ("1:2:5", [1, 3, 5]), ("[2:3.0]", [2, 3])]
)
def test_a_range_in_yaml_is_no_number_in_base_60(command, tmp_path, typed, meant):
    (tmp_path / "c" / "experiment").mkdir(parents=True)
    (tmp_path / "c" / "experiment" / "mine.yaml").write_text(
        f"# @package _global_\nsnr_db: {typed}"
    )
    words = "experiment=mine", "--config-dir", "c", *SIZE, "detector=mmse", "stop.max_bits=100"
    assert [float(r["snr_db"]) for r in command("evaluate", *words, quick=False).rows()] == meant


def test_other_spellings_on_the_command_line_give_the_same_counts(command, tmp_path):
    expected = command("evaluate", *SIZE, "detector=ep", "snr_db=[0,2,4]").counts()
    text = "name: ep\npreset: ep\n"
    (tmp_path / "my.yaml").write_text(text)
    (tmp_path / "conf" / "detector").mkdir(parents=True)
    (tmp_path / "conf" / "detector" / "wide.yaml").write_text(text, "utf-16")
    for k, words in enumerate(
        (
            ["detector=EP", "snr_db=0:2:4"],
            ["detector=my.yaml", "snr_db=0,2,4"],
            ["detector=wide", "snr_db=[0:2:4]", "--config-dir", "conf"],
        )
    ):
        assert (
            command("evaluate", *words[2:], *SIZE, *words[:2], out=f"out{k}").counts() == expected
        )
    both = command("evaluate", *SIZE, "weights=layered_plus", "detector=mmse", out="both")
    assert [row["detector"] for row in both.rows()] == ["layered_plus", "mmse"]


def test_a_leading_zero_does_not_make_a_number_octal(command, tmp_path):
    (tmp_path / "own.yaml").write_text("{a: 042, b: [019, -010, 0], c: 0x4601, d: 00.5, e: '042'}")
    expected = {"a": 42, "b": [19, -10, 0], "c": 17921, "d": 0.5, "e": "042"}
    assert read_yaml(tmp_path / "own.yaml") == expected
    link = "link=pusch", "channel=rayleigh", "system.users=2", "receiver=ls_mmse", "link.prbs=01"
    out = command("evaluate", *link, "+link.cell_id=042", "+link.rnti=[010,100]").out
    stored = json.loads((out / "experiment.json").read_text())["experiment"]["link"]
    assert (stored["cell_id"], stored["rnti"]) == (42, [10, 100])
