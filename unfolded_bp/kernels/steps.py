"""A detector's stages, as the tables from which a kernel calls them."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from unfolded_bp.kernels.vector.calls import address_of
from unfolded_bp.kernels.vector.memory import Array

ADDRESS, LAYERS, FIRST, LAST, SEARCHES = range(5)  # the columns of a program's `stages`


class Step(NamedTuple):
    """One kernel of a detector: `function` of the module `stages/<module>.py`, and its table."""

    module: str
    rows: Sequence[Mapping[str, float]] = ()
    function: str = "run"
    first: bool = False
    last: bool = False
    searches: bool = False

    def module_in(self, package: str) -> Any:
        return importlib.import_module(f"{package}.{self.module}")


def tables_of(
    steps: Sequence[Step], package: str, signature: Any, by_lane: bool = False
) -> tuple[Array, Array]:
    """A row for each stage, and their `[stages, layers, columns]` of scalars. It may compile."""
    modules = [step.module_in(package) for step in steps]
    stages = np.empty((len(steps), 5), np.int64)
    size = max(len(step.rows) for step in steps), max(len(module.COLUMNS) for module in modules)
    tables = np.zeros((len(steps), *size), np.float32)
    for index, (step, module) in enumerate(zip(steps, modules, strict=True)):
        address = address_of(
            getattr(module, "run" if by_lane else step.function), signature, not by_lane
        )
        stages[index] = address, len(step.rows), step.first, step.last, step.searches
        for layer, row in enumerate(step.rows):
            tables[index, layer, : len(module.COLUMNS)] = [row[name] for name in module.COLUMNS]
    return stages, tables
