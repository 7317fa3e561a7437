"""A table whose first row is its header, as text and as HTML."""

from collections.abc import Sequence
from typing import Any

from tabulate import tabulate

Rows = Sequence[Sequence[Any]]


def as_text(rows: Rows, style: str = "plain") -> str:
    """The cells are shown as they are given: the first column to the left, the others right."""
    sides = ["left", *["right"] * (len(rows[0]) - 1)] if len(rows) > 1 else None
    return tabulate(rows[1:], rows[0], style, disable_numparse=True, colalign=sides)


def as_html(rows: Rows) -> str:
    return str(as_text(rows, "html"))
