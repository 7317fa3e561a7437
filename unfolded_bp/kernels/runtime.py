"""Declaring kernels, and caching their machine code."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from unfolded_bp.kernels.compiler import HelperPipeline, KernelPipeline

KERNEL_OPTIONS = {"error_model": "numpy", "pipeline_class": KernelPipeline}
_HELPER = {
    **KERNEL_OPTIONS,
    "pipeline_class": HelperPipeline,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}

# Called from other kernels only. `_nrt=False` drops reference counting, which is atomic and
# would cost more than the short loops do; such a function cannot allocate.
helper: Any = numba.njit(**_HELPER, _nrt=False)
inlined: Any = numba.njit(**_HELPER, _nrt=False, forceinline=True)
allocating: Any = numba.njit(**_HELPER)


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that Python calls, and that releases the GIL."""
    options = {**KERNEL_OPTIONS, "no_cfunc_wrapper": True, "nogil": True}
    return _cached(lambda cache: numba.njit(**options, cache=cache)(function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, or load from the cache, a function that kernels call by its address."""
    return _cached(lambda cache: numba.cfunc(signature, **KERNEL_OPTIONS, cache=cache)(function))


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
