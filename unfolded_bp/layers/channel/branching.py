"""Branches on a slot's data. Slots that would take different ones are received apart.

A slot's result thus depends on that slot alone, and yet most batches stay whole.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

Result = TypeVar("Result")
Part = slice | Int[Tensor, " some"]  # some of the caller's slots


class _DisagreementError(Exception):
    def __init__(self, choices: Int[Tensor, " D"]) -> None:
        super().__init__("these slots need different layers: give them to a Receiver")
        self.choices = choices


def unanimous(choices: Shaped[Tensor, "D *each"]) -> Any:
    """What all slots choose. If they differ, `in_groups` starts again with each kind."""
    first, *others = listed = choices.tolist()
    if any(each != first for each in others):
        raise _DisagreementError(torch.tensor([listed.index(each) for each in listed]))
    return first


def in_groups(work: Callable[[Part], Result], part: Part, slots: int) -> list[Result]:
    """What `work` gives for a part of that many slots, or else for each group that agrees."""
    try:
        return [work(part)]
    except _DisagreementError as error:
        choices = error.choices
    numbers = torch.arange(slots)[part]
    groups = (numbers[choices == each] for each in choices.unique())
    return [found for group in groups for found in in_groups(work, group, slots)]
