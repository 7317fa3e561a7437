"""A new layer, link or measure is one file, in the folder that docs/architecture.md names."""

import csv
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from conftest import NO_PICTURES, ROOT

import unfolded_bp as ubp
from unfolded_bp.simulation.measures.measure import Measure, all_measures

EXAMPLES = ROOT / "examples"
QUANTISED = f"imports=[{EXAMPLES / 'quantised.py'}]", "+link.subclass=Quantised"
SMALL = "channel=rayleigh", "system.antennas=8", "system.users=2"


def test_each_example_works_as_the_only_change_to_the_package(tmp_path):
    for name in ("unfolded_bp", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name)
    page = next(ROOT.glob("docs/**/architecture.md")).read_text()
    places = re.findall(r"^\|.*?\| `([\w/]+/)` \|.*`examples/(\w+\.py)`", page, re.MULTILINE)
    assert len(places) == 5
    for folder, example in places:
        shutil.copy(EXAMPLES / example, tmp_path / "unfolded_bp" / folder)
    usual = "system.antennas=8", "system.users=2", "channel.kind=Rician", "backend=torch"
    usual += "snr_db=0", "stop.max_bits=2e3", "convergence.vectors=0", NO_PICTURES
    commands = {
        "jacobi": [f"detector={EXAMPLES}/detector/jacobi.yaml", "+link.subclass=Quantised"],
        "smoothing": [f"receiver={EXAMPLES}/receiver/smoothing.yaml", "link=pilots"],
    }
    for name, words in commands.items():
        launch = "from unfolded_bp.cli.launch import evaluate; evaluate()"
        done = subprocess.run(
            [sys.executable, "-c", launch, *words, *usual, f"out={name}"],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert "Rician" in done.stdout and ("4-bit" in done.stdout) == (name == "jacobi")
        (row,) = csv.DictReader((tmp_path / name / "results.csv").read_text().splitlines())
        assert row["detector"] == name and 0 < float(row["sure_share"]) < 1


def test_a_links_own_keys_reach_it_and_decide_what_a_folder_holds(command):
    options = *SMALL, "detector=mmse", "snr_db=0"
    plain = command("evaluate", *options, out="plain")
    fine = command("evaluate", *options, *QUANTISED, "+link.adc_bits=20", out="fine")
    coarse = command("evaluate", *options, *QUANTISED, "+link.adc_bits=2")
    assert fine.counts() == plain.counts()
    assert int(coarse.rows()[0]["bit_errors"]) > 2 * int(plain.rows()[0]["bit_errors"])
    assert command("evaluate", *options, *QUANTISED, "+link.adc_bits=2").rows() == coarse.rows()
    for other in ([], [*QUANTISED, "+link.adc_bits=3"]):
        assert "link_subclass" in command("evaluate", *options, *other, fails=True).error


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["+link.subclass=Nothing"], "no subclass of Link"),
        ([*QUANTISED, "link=pilots"], "no subclass of SlotLink"),
        ([*QUANTISED, "+link.bits=2"], "valid: adc_bits"),
    ],
)
def test_a_link_that_does_not_fit_is_refused(command, words, cause):
    assert cause in command("evaluate", *SMALL, *words, fails=True).error


def test_a_subclass_of_the_slot_link_gets_its_keys_beside_the_slots(command):
    class Weakened(ubp.SlotLink):
        def __init__(self, source, gain=1.0, **slot):
            super().__init__(source, **slot)
            self.gain = gain

        def sample(self, drops, snr_db, generator):
            batch = super().sample(drops, snr_db, generator)
            return replace(batch, y=self.gain * batch.y)

    words = "link=pilots", "link.vectors=10", "+link.subclass=Weakened", "receiver=ls_mmse"
    (row,) = command("evaluate", *SMALL, *words, "+link.gain=0", "snr_db=10").rows()
    assert float(row["ber"]) == pytest.approx(0.5, abs=0.02)
    assert int(row["bits"]) == int(row["drops"]) * 10 * 2 * 2


@pytest.fixture
def constant_measure(monkeypatch):
    monkeypatch.setattr(Measure, "known", dict(all_measures()))

    def define(column):
        class Two(Measure):
            name, label, averaged_for = column, "Two", ("detector",)

            def values(self, out, batch):
                return torch.full_like(out.llr, 2.0)

    return define


def test_a_measure_has_no_mean_at_a_point_that_began_without_it(
    constant_measure, tmp_path, no_pictures
):
    link, options = ubp.Link(ubp.Rayleigh(4, 4)), {"out": tmp_path, "convergence": {"vectors": 0}}
    ubp.evaluate(link, "mmse", 0, max_bits=800, **options)
    constant_measure("two")
    grown = ubp.evaluate(link, "mmse", [0, 2], max_bits=1600, **options)
    assert [(row["bits"], row["two"]) for row in grown.rows] == [(1600, None), (1600, 2.0)]


def test_a_measure_cannot_replace_a_count(constant_measure):
    constant_measure("bit_errors")
    results = ubp.evaluate(ubp.Link(ubp.Rayleigh(4, 4)), "mmse", 0, max_bits=800)
    with pytest.raises(ubp.UsageError, match="rename that measure"):
        _ = results.rows
