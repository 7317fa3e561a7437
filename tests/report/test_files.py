"""Results and reference points as spreadsheets read and write them."""

import csv

import pytest

import unfolded_bp as ubp
from unfolded_bp.report.reference import read_reference

LINK = ubp.Link(ubp.Rayleigh(8, 4))
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.parametrize("name", ["=1+1", "+a", "-b", "@c"])
def test_a_spreadsheet_sees_a_name_as_text(name, tmp_path):
    ubp.evaluate(LINK, {name: "mmse"}, -6, max_bits=800, out=tmp_path, convergence={"vectors": 0})
    with (tmp_path / "results.csv").open() as file:
        assert next(csv.DictReader(file))["detector"] == f"'{name}"
    assert read_reference(tmp_path / "results.csv", 0, "ber", False)[0].detector == name
    assert ubp.Results.load(tmp_path).detectors == [name]


def test_a_reference_in_excels_code_page(tmp_path):
    text = "detector;snr_db;ber;source\r\nmmse;-1,5;0,02;Céspedes\r\n"
    (tmp_path / "r.csv").write_text(text, "cp1252")
    assert read_reference(tmp_path / "r.csv", 0, "ber", False) == [("mmse", "Céspedes", -1.5, 0.02)]


def test_an_upper_limit_in_an_earlier_results_file_is_no_point(tmp_path):
    rows = "detector,snr_db,upper_limit,block_errors,bler", "a,0,0,5,0.1", "a,2,0,0,0.2"
    (tmp_path / "results.csv").write_text("\n".join(rows))
    assert read_reference(tmp_path / "results.csv", 0, "ber", True) == [("a", "", 0, 0.1)]
