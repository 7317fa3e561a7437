"""From what a user gives as `optimizer` to an optimiser that a training can use."""

import inspect
from collections.abc import Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer

from unfolded_bp.errors import UsageError


def built(given: Any, module: nn.Module, rate: float, earlier: Sequence[nn.Parameter]) -> Optimizer:
    """`given` is an optimiser, its class or a function of the parameters.

    An optimiser also gets the parameters that `learn` made after it: those not among `earlier`.
    """
    parameters = [each for each in module.parameters() if each.requires_grad]
    if not callable(given) and not isinstance(given, Optimizer):
        raise UsageError(f"optimizer must be an optimiser, its class or a function, not {given!r}")
    if not isinstance(given, Optimizer):
        try:
            given = given(parameters, **({"lr": rate} if isinstance(given, type) else {}))
        except ValueError as error:
            raise UsageError(f"optimizer: {error}") from None
    if not isinstance(given, Optimizer):
        raise UsageError(f"optimizer(parameters) must return an optimiser, not {given!r}")
    closure = inspect.signature(given.step).parameters.get("closure")
    if closure is not None and closure.default is inspect.Parameter.empty:
        raise UsageError(
            f"{type(given).__name__} searches along one fixed loss, and here each step has new "
            "samples: use an optimiser such as Adam or SGD"
        )
    held = {id(each) for each in parameters_of(given)}
    if held.isdisjoint(map(id, [*parameters, *earlier])):
        raise UsageError("the optimizer holds none of this detector's parameters")
    if new := [each for each in parameters if id(each) not in held | set(map(id, earlier))]:
        given.add_param_group({"params": new})
    for group in given.param_groups:  # an earlier training's cosine has left the rate at 0
        group["lr"] = group.get("initial_lr", group["lr"])
    return given


def parameters_of(optimiser: Optimizer) -> list[nn.Parameter]:
    return [each for group in optimiser.param_groups for each in group["params"]]


def settings_of(optimiser: Optimizer) -> dict[str, Any]:
    """What decides its steps."""
    groups = [
        {**{k: v for k, v in group.items() if k != "initial_lr"}, "params": len(group["params"])}
        for group in optimiser.param_groups
    ]
    return {"kind": type(optimiser).__name__, "groups": groups}
