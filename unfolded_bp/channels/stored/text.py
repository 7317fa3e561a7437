"""One complex matrix as CSV or text, as MATLAB, NumPy, pandas and spreadsheets write it."""

import re
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from unfolded_bp.channels.stored.arrays import Found, inside
from unfolded_bp.channels.stored.octave import arrays_in_octave, is_octave
from unfolded_bp.errors import UsageError
from unfolded_bp.tools.delimited import read_rows

_PAIR = re.compile(r"\(([^,;]+)[,;]([^,;]+)\)")
_IMAGINARY = re.compile(r"[\d.+-]\*?[ijIJ]\)?$|^\(.*[,;].*\)$")


def arrays_in_text(path: Path) -> Found:
    if is_octave(path):
        return arrays_in_octave(path)
    return inside(partial(_load, path, path.stat().st_mtime_ns), "matrix")


@lru_cache(maxsize=1)
def _load(path: Path, modified: int) -> np.ndarray:
    rows = read_rows(path)
    if not any(_is_complex(cell) for _, cells in rows for cell in cells):
        raise UsageError(f"{path} holds no complex number: write each entry in one cell, as 1+2i")
    while _is_heading(rows[0][1]) or _is_size(rows[0][1], rows[1:]):
        del rows[0]
    first = [cells[0] for _, cells in rows]
    has_labels = all(_number(cell) is None for cell in first) or _counts_up(first)
    _refuse_an_axis(path, [cells[has_labels:] for _, cells in rows])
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
    if any(map(_is_complex, cells)):
        return False
    filled = [cell for cell in cells if cell]
    return _counts_up(filled) or any(_number(cell) is None for cell in filled)


def _is_complex(cell: str) -> bool:
    return bool(_IMAGINARY.search(cell)) and _number(cell) is not None


def _is_size(cells: list[str], below: list[tuple[int, list[str]]]) -> bool:
    """A line with the numbers of rows and of columns, in either order."""
    if not below or any(map(_is_complex, cells)):
        return False
    sizes = [len(below), sum(map(_is_complex, below[-1][1]))]
    return [_number(cell) for cell in cells if cell] in (sizes, sizes[::-1])


def _counts_up(cells: list[str]) -> bool:
    numbers = [None if _is_complex(cell) else _number(cell) for cell in cells]
    return len(cells) > 1 and any(numbers == [*range(k, k + len(cells))] for k in (0, 1))


def _refuse_an_axis(path: Path, rows: list[list[str]]) -> None:
    """Real numbers that only rise or fall along an edge may as well be times or frequencies."""
    edges = {
        "first row": rows[0],
        "last row": rows[-1],
        "first column": [cell for cells in rows for cell in cells[:1]],
        "last column": [cell for cells in rows for cell in cells[-1:]],
    }
    for name, cells in edges.items():
        numbers = [None if _is_complex(cell) else _number(cell) for cell in cells]
        if len(numbers) > 2 and None not in numbers:
            steps = np.diff(np.array(numbers).real)
            if (steps > 0).all() or (steps < 0).all():
                raise UsageError(
                    f"the {name} of {path} is real and in order, like an axis: delete it, or if "
                    "it belongs to the matrix, write its entries as 1+0i"
                )
