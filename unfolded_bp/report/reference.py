"""Points from elsewhere, to lay over a figure: a user's own CSV, or published ones."""

import math
from pathlib import Path
from typing import NamedTuple

from unfolded_bp.errors import UsageError
from unfolded_bp.tools.delimited import as_float, from_text_cell, read_rows
from unfolded_bp.tools.files import SHIPPED
from unfolded_bp.tools.presets import spelling

_ERRORS = {"ber": "biterrors", "ser": "symbolerrors", "bler": "blockerrors"}


class Mark(NamedTuple):
    detector: str
    source: str  # whom to credit; may be empty
    snr_db: float  # on the run's axis
    rate: float


def read_reference(name: str | Path, offset_db: float, metric: str, is_coded: bool) -> list[Mark]:
    """Read `detector`, `snr_db` or `es_n0_db`, the metric's column, and `source` if it is there."""
    shipped, metric = SHIPPED / "published" / f"{name}.csv", "bler" if is_coded else metric
    path = shipped if str(name).isidentifier() and shipped.exists() else Path(name).expanduser()
    rows = [
        (number, cells, [spelling(cell) for cell in cells]) for number, cells in read_rows(path)
    ]
    start = next(
        (k for k, (_, _, names) in enumerate(rows) if {"snrdb", "esn0db"} & set(names)), None
    )
    if start is None or metric not in (header := rows[start][2]):
        raise UsageError(
            f"{path} needs a header row with the columns detector, snr_db and {metric}"
        )
    axis, shift = ("esn0db", offset_db) if "esn0db" in header else ("snrdb", 0.0)
    marks = []
    for number, cells, names in rows[start + 1 :]:
        row, where = dict(zip(header, cells, strict=False)), f"{path}, line {number}"
        if any(cells[len(header) :]):
            raise UsageError(f"{where} has {len(cells)} cells, and the header {len(header)}")
        # Up to version 4, results.csv held the upper limit of a rate without errors.
        is_limit = row.get("upperlimit") == "1" and metric != "bler"
        if names == header or row.get(metric) == "" or is_limit or row.get(_ERRORS[metric]) == "0":
            continue
        snr_db, rate = (as_float(row.get(column, ""), where) for column in (axis, metric))
        if not (0 <= rate <= 1 and math.isfinite(snr_db)):
            raise UsageError(f"{where}: the SNR must be finite, and {metric} between 0 and 1")
        detector = from_text_cell(row.get("detector") or path.stem)
        marks.append(Mark(detector, row.get("source", ""), snr_db + shift, rate))
    if not marks:
        raise UsageError(f"{path} has no row with a value for {metric}")
    return [mark for mark in marks if mark.rate]
