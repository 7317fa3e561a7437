"""A progress bar for a terminal or a notebook. A log file gets none."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: float, label: str = "", shown: bool = True) -> Any:
    is_watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    is_off = not (shown and is_watched)
    return tqdm(desc=label, total=total, leave=False, bar_format=style, disable=is_off)
