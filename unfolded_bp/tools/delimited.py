"""Rows of text as programs and spreadsheets write them, with any delimiter and decimal mark."""

import csv
import re
from pathlib import Path

from unfolded_bp.errors import UsageError
from unfolded_bp.tools.files import read_text

_COMMENTS = ("#", "%", "sep=", '"sep=')
_FORMULAS = ("=", "+", "-", "@")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Each line's number and cells, without blank lines, comments and empty columns."""
    text = (
        read_text(path, or_windows=True)
        .replace("\N{MINUS SIGN}", "-")
        .replace("\xa0", " ")
        .rstrip("\x1a")
    )
    lines = [(k, line.strip(" ")) for k, line in enumerate(text.splitlines(), start=1)]
    lines = [(k, line) for k, line in lines if line.strip() and not line.startswith(_COMMENTS)]
    delimiter = _delimiter([line for _, line in lines])
    rows = []
    for number, line in lines:
        if delimiter is None:  # MATLAB prints a complex number with spaces around its inner sign
            cells = re.sub(r"(?<=[\d.]) ([-+]) (?=[\d.])", r"\1", line).split()
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if any(cells := [cell.strip() for cell in cells]):
            rows.append((number, cells))
    width = max((len(cells) for _, cells in rows), default=0)
    used = [k for k in range(width) if any(k < len(cells) and cells[k] for _, cells in rows)]
    return [(number, [cells[k] for k in used if k < len(cells)]) for number, cells in rows]


def as_float(cell: str, where: str) -> float:
    """A real number with a decimal point or comma."""
    if _THOUSANDS.fullmatch(cell):
        raise UsageError(
            f"{where}: the comma in {cell!r} may mark decimals or thousands: use a point"
        )
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise UsageError(f"{where}: {cell!r:.40} is not a number") from None


def as_text_cell(text: str) -> str:
    """With the apostrophe that keeps a spreadsheet from running it as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULAS) else text


def from_text_cell(cell: str) -> str:
    """Undo `as_text_cell`."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_FORMULAS) else cell


def _delimiter(lines: list[str]) -> str | None:
    """The first mark that most lines hold. A comma comes last, since it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"|\([^()]*\)', "x", line) for line in lines[:200]]
    for mark in ("\t", ";", "|", ","):
        if 2 * sum(mark in line for line in bare) >= len(bare) > 0:
            return mark
    return None
