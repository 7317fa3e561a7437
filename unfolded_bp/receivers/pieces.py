"""Cutting a batch of slots into pieces, which bounds the memory, and sharing them among threads."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn

from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.tools.internals import all_modules, has_hooks, is_watched
from unfolded_bp.tools.tensors import is_traced

Result = TypeVar("Result")
_PIECE_EDGES, _PIECE_SLOTS, _GPU_FACTOR = 2**21, 32, 8
_LEAST_SHARED_EDGES = 2**19  # in a smaller piece, threads would mostly wait for Python's lock
_MOST_WORKERS = 8


def pieces(slots: int, layout: SlotLayout, antennas: int, device: torch.device) -> list[slice]:
    """The runs of slots that are worked on together: one, or an even number of equal ones."""
    factor = 1 if device.type == "cpu" else _GPU_FACTOR
    edges = antennas * layout.pilots.numel()
    most = max(1, min(factor * _PIECE_SLOTS, factor * _PIECE_EDGES // edges))
    count = min(slots, 1 if slots <= most else 2 * math.ceil(slots / (2 * most)))
    return [slice(*ends) for ends in pairwise(slots * i // (count or 1) for i in range(count + 1))]


def by_piece(
    work: Callable[[slice], Result], y: Tensor, layout: SlotLayout, antennas: int, model: nn.Module
) -> Iterator[Result]:
    """What `work` returns for each piece of `y`'s first axis, in order. It runs `model`.

    A small slot takes hundreds of operations that are too short for PyTorch to share, so each
    thread gets whole pieces.
    """
    parts, edges = pieces(len(y), layout, antennas, y.device), antennas * layout.pilots.numel()
    threads = 1 if is_traced(y) else torch.get_num_threads()
    workers = min(threads, _MOST_WORKERS, len(parts))
    pays = workers > 1 and _LEAST_SHARED_EDGES <= edges * parts[0].stop <= _PIECE_EDGES
    if not (pays and y.is_cpu and _may_leave_the_thread(model)):
        yield from map(work, parts)
        return
    mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad
    under_way: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_keep_to, initargs=(threads // workers,))
    try:
        for part in parts:
            under_way.append(pool.submit(copy_context().run, mode()(work), part))
            if len(under_way) > 2 * workers:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def is_stateless(model: nn.Module) -> bool:
    """Whether it is all this package's code. A user's layer or hook could keep what it sees."""
    return all(
        type(each).__module__.startswith(("unfolded_bp.", "torch.nn.")) and not has_hooks(each)
        for each in all_modules([model])[0]
    )


def _may_leave_the_thread(model: nn.Module) -> bool:
    return not (torch.is_grad_enabled() or model.training or is_watched()) and is_stateless(model)


def _keep_to(threads: int) -> None:
    """This is the calling thread's setting, and that of threads which start later."""
    torch.get_num_threads()  # a thread's first use would otherwise undo it
    torch.set_num_threads(threads)
