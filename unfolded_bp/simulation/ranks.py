"""The processes that share a Monte Carlo run: one, or those that `torchrun` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist

from unfolded_bp.tools.internals import leave_process_group


@dataclass(frozen=True)
class Ranks:
    """This process's place among them. Rank 0 alone reads and writes the results."""

    rank: int = 0
    size: int = 1

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, in the order of the ranks, on every rank."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item)
        return items


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other ranks, if any. Only counts travel, so Gloo serves GPUs too."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks()
        return
    if dist.is_initialized():  # the caller's own group
        yield Ranks(dist.get_rank(), dist.get_world_size())
        return
    dist.init_process_group("gloo")
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        leave_process_group()
