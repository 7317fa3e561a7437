"""Where the configuration lies, and how files are written and read without loss."""

import errno
import importlib
import json
import os
import pkgutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from unfolded_bp.errors import UsageError

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package; a clone has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
SHIPPED = _PACKAGE / "shipped"
_FULL = (errno.ENOSPC, errno.EDQUOT)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step: a kill or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def naming_the_events(folder: Path) -> Iterator[None]:
    """TensorBoard writes in a thread, and on a full disk fails twice without naming its file."""
    before = threading.excepthook

    def is_full(error: BaseException | None) -> bool:
        return isinstance(error, OSError) and error.errno in _FULL and error.filename is None

    threading.excepthook = lambda failure: None if is_full(failure.exc_value) else before(failure)
    try:
        yield
    except OSError as error:
        if is_full(error):
            error.filename = str(folder / "events.out.tfevents.*")
        raise
    finally:
        threading.excepthook = before


def read_text(path: Path, or_windows: bool = False) -> str:
    """Text in UTF-8, or in the UTF-16 or UTF-32 that a byte-order mark or zero bytes reveal.

    `or_windows` takes anything else for the Western code page, in which Excel saves CSV.
    """
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist") from None
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        if or_windows and b"\0" not in content:
            return content.decode("cp1252", "replace")
        raise UsageError(f"{path} is not text in UTF-8 or UTF-16: save it as one of them") from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, mapping by mapping."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if nested else value
    return result


@cache
def import_siblings(module: str) -> None:
    """Import the files beside a module, so that the classes in them register themselves."""
    package = importlib.import_module(module.rpartition(".")[0])
    for each in pkgutil.iter_modules(package.__path__):
        if not each.ispkg:
            importlib.import_module(f"{package.__name__}.{each.name}")


def as_list(value: Any) -> list[Any]:
    """Users leave the brackets off a list of one, and may give any sequence."""
    if hasattr(value, "tolist"):  # NumPy and PyTorch
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [each.item() if hasattr(each, "item") else each for each in value]
    return [] if value is None else [value]
