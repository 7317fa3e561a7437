"""One complex matrix as CSV or text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import re
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from unfolded_bp.channels.stored.arrays import Found, inside
from unfolded_bp.channels.stored.octave import arrays_in_octave, is_octave
from unfolded_bp.delimited import read_rows
from unfolded_bp.errors import UsageError

_PAIR = re.compile(r"\(([^,;]+)[,;]([^,;]+)\)")
_IMAGINARY = re.compile(r"[\d.+-]\*?[ijIJ]\)?$|^\(.*[,;].*\)$")


def arrays_in_text(path: Path) -> Found:
    if is_octave(path):
        return arrays_in_octave(path)
    return inside(partial(_load, path, path.stat().st_mtime_ns), "matrix")


@lru_cache(maxsize=1)
def _load(path: Path, modified: int) -> np.ndarray:
    rows = read_rows(path)
    if not any(
        _IMAGINARY.search(cell) and _number(cell) is not None for _, r in rows for cell in r
    ):
        raise UsageError(f"{path} holds no complex number: write each entry in one cell, as 1+2i")
    while _is_heading(rows[0][1]):
        del rows[0]
    first = [cells[0] for _, cells in rows]
    has_labels = all(_number(cell) is None for cell in first) or _counts_up(first)
    matrix = []
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise UsageError(
                f"{path}, line {line} has {len(cells)} cells, but line {rows[0][0]} has "
                f"{len(rows[0][1])}: the file must hold one matrix and nothing below it"
            )
        matrix.append([_number(cell) for cell in cells[has_labels:]])
        if None in matrix[-1]:
            cell = cells[has_labels:][matrix[-1].index(None)]
            raise UsageError(f"{path}, line {line}: {cell!r:.40} is not a complex number")
    return np.array(matrix, complex)


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([-+*(),;ij])\s*", r"\1", cell.lower())
    if pair := _PAIR.fullmatch(text):
        text = f"{pair[1]}+{pair[2]}j"
    text = re.sub(r"\*?i(?=\)?$)", "j", text).replace("+-", "-").replace(",", ".")
    try:
        return complex(text) if re.search(r"\d|nan|inf", text) else None
    except ValueError:
        return None


def _is_heading(cells: list[str]) -> bool:
    """A title, the columns' names, or their numbers."""
    if any(_IMAGINARY.search(cell) and _number(cell) is not None for cell in cells):
        return False
    filled = [cell for cell in cells if cell]
    return _counts_up(filled) or any(_number(cell) is None for cell in filled)


def _counts_up(cells: list[str]) -> bool:
    counts = ([str(k + start) for k in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts
