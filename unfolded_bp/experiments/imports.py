"""Running a user's own Python files, which define families, channels and rivals."""

import importlib
import importlib.util
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from unfolded_bp.errors import UsageError
from unfolded_bp.tools import extras


def import_file(file: Any) -> ModuleType:
    """Run a file. As with a script, it may import the files beside it."""
    path = Path(str(file)).expanduser()
    spec = importlib.util.spec_from_file_location(f"unfolded_bp_user_{path.stem}", path)
    if spec is None or spec.loader is None or not path.is_file():
        raise UsageError(f"imports: {path} is not a Python file")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    # From the text: cached bytecode misses an edit of the same length within a second.
    exec(compile(path.read_bytes(), str(path.resolve()), "exec"), vars(module))
    return module


def imported_object(reference: str) -> Any:
    """What `FILE.py:NAME` or `MODULE:NAME` stands for."""
    home, _, name = str(reference).rpartition(":")
    try:
        if home.partition(".")[0] == "sionna":
            extras.sionna("phy", reference)
        module = import_file(home) if home.endswith(".py") else importlib.import_module(home)
    except UsageError:
        raise
    except (ModuleNotFoundError, ValueError) as error:
        raise UsageError(f"cannot import {reference}: {error}") from None
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        raise UsageError(f"{home} has no {name!r}") from None
