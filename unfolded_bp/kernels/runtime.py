"""Compiling, caching and threading the kernels."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PIECES_PER_THREAD = 4

# Called from other kernels only. `_nrt=False` drops reference counting, which is atomic and
# would cost more than the short loops do; such a function cannot allocate.
helper: Any = numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False)
inlined: Any = numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False, forceinline=True)
allocating: Any = numba.njit(**_OPTIONS, no_cpython_wrapper=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that Python calls, and that releases the GIL."""
    return _cached(lambda cache: numba.njit(**_OPTIONS, nogil=True, cache=cache)(function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, or load from the cache, a function that kernels call by its address."""
    return _cached(lambda cache: numba.cfunc(signature, error_model="numpy", cache=cache)(function))


def in_threads(work: Callable[[slice], Any], count: int, least: int = 8) -> list[Any]:
    """Share `range(count)` among PyTorch's number of threads, in pieces of `least` or more.

    Numba's own parallel layer would reset PyTorch's thread count, and is not safe to fork.
    """
    threads = torch.get_num_threads()
    pieces = min(threads * _PIECES_PER_THREAD, count // least)
    if threads == 1 or pieces < 2:
        return [work(slice(0, count))]
    parts = [slice(count * k // pieces, count * (k + 1) // pieces) for k in range(pieces)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


def _cached(build: Callable[[bool], Any]) -> Any:
    folder = cache_folder()
    # Numba reads this setting when a function is declared; other users of it keep theirs.
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        return build(folder is not None)
    finally:
        config.CACHE_DIR = before


@cache
def cache_folder() -> Path | None:
    """A writable folder named after all kernel sources: Numba misses edits to other files."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(root), "unfolded-bp", hashlib.sha256(sources).hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
