"""Declaring kernels, and caching their machine code."""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

from unfolded_bp.kernels.vector import processor
from unfolded_bp.kernels.vector.compiler import HelperPipeline, KernelPipeline

KERNEL_OPTIONS = {"error_model": "numpy", "pipeline_class": KernelPipeline}
_HELPER = {
    **KERNEL_OPTIONS,
    "pipeline_class": HelperPipeline,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
}

# Called from other kernels only. `_nrt=False` drops reference counting, which is atomic and
# would cost more than the short loops do; such a function cannot use the heap.
helper: Any = numba.njit(**_HELPER, _nrt=False)
inlined: Any = numba.njit(**_HELPER, _nrt=False, forceinline=True)
allocating: Any = numba.njit(**_HELPER, _nrt=True)  # left out, the first caller would decide


def kernel(function: Callable[..., Any]) -> Any:
    """A serial kernel that Python calls, and that releases the GIL."""
    options = {**KERNEL_OPTIONS, "no_cfunc_wrapper": True, "nogil": True}
    return _with_cache(numba.njit(**options)(function))


def c_function(function: Callable[..., Any], signature: Any, allocates: bool = True) -> Any:
    """Compile now, or load from the cache, a function that kernels call by its address."""
    options = {"error_model": KERNEL_OPTIONS["error_model"], "_nrt": allocates}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options, KernelPipeline)
    _with_cache(compiled).compile()
    return compiled


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged entry costs a compilation, and nothing else."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)


def _with_cache(compiled: Any) -> Any:
    if (folder := cache_folder()) is None:
        return compiled
    # Numba reads this setting when a cache is made; other users of it keep theirs.
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        compiled._cache = _ForgivingCache(compiled.__wrapped__)
    finally:
        config.CACHE_DIR = before
    return compiled


@cache
def cache_folder() -> Path | None:
    """A writable folder for these sources on this processor.

    Numba misses edits to other files. And where unlike machines share a home folder, two of them
    can write the same entry at once, so that one later runs the other's instructions.
    """
    digest = hashlib.sha256(f"{numba.__version__} {processor.NAME} {processor.FEATURES}".encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(root), "unfolded-bp", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
