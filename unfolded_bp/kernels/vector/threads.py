"""Sharing a kernel's work among PyTorch's own threads.

After each PyTorch operation its threads spin for some milliseconds, so a second pool would
fight them for the cores. Numba's parallel layer would also reset their number.
"""

import ctypes
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


def in_threads(
    work: Callable[[slice], Any], count: int, least: int = 8, own_pool: bool = False
) -> list[Any]:
    """What `work` returns for the pieces of `range(count)`, in any order.

    Pieces shrink towards `least`, so that threads end together even if one is slower. Work
    that calls LAPACK needs `own_pool`: OpenBLAS may hang inside another library's OpenMP threads.
    """
    threads = min(torch.get_num_threads(), count // least)
    if threads < 2:
        return [work(slice(0, count))]
    waiting: deque[slice] = deque()
    start = 0
    while start < count:
        size = max(least, (count - start) // (2 * threads))
        waiting.append(slice(start, min(start + size, count)))
        start += size
    results, errors = [], []

    def take_pieces(*_: Any) -> None:
        try:
            while (piece := _take(waiting)) is not None:
                results.append(work(piece))
        except BaseException as error:  # Ctrl-C too: nothing can be raised through C
            waiting.clear()
            errors.append(error)

    if not own_pool and (parallel_for := _torch_parallel_for()) is not None:
        parallel_for(0, threads, 1, _Callback(take_pieces), None)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(take_pieces, range(threads))
    take_pieces()  # a callback that was interrupted as it began has taken none
    if errors:
        raise errors[0]
    return results


def _take(waiting: deque[slice]) -> slice | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


@cache
def _torch_parallel_for() -> Any:
    """A function of PyTorch's stable C interface, where the system's loader can find it."""
    function = getattr(ctypes.CDLL(torch._C.__file__), "torch_parallel_for", None)
    if function is not None:
        function.argtypes = [*[ctypes.c_int64] * 3, _Callback, ctypes.c_void_p]
    return function
