"""Running a user's own Python files, which define families, channels and rivals."""

import importlib.util
import pkgutil
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from unfolded_bp.errors import UsageError
from unfolded_bp.tools import extras


def import_file(file: Any) -> ModuleType:
    """Run a file. As with a script, it may import the files beside it."""
    path = Path(str(file)).expanduser()
    name = "unfolded_bp_user_" + re.sub(r"\W", "_", path.stem)
    spec = importlib.util.spec_from_file_location(name, path)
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
    if home.partition(".")[0] == "sionna":
        extras.sionna("phy", reference)
    try:
        module = import_file(home).__name__ if home.endswith(".py") else home
        return pkgutil.resolve_name(f"{module}:{name}")
    except UsageError:
        raise
    except (ModuleNotFoundError, ValueError) as error:
        raise UsageError(f"cannot import {reference}: {error}") from None
    except AttributeError as error:
        if error.name not in name.split("."):  # a fault in the user's file
            raise
        raise UsageError(f"{home} has no {name!r}") from None
