"""How much memory a piece of work holds at once, whatever its code and its device."""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most that the results of its PyTorch functions hold together."""
    with _Meter() as meter:
        work()
    return int(meter.peak)


class _Meter(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, int] = {}
        self.peak = 0

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple | list) else [result]:
            is_dense = isinstance(each, Tensor) and not each.is_sparse
            if is_dense and id(storage := each.untyped_storage()) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, id(storage))
                self.peak = max(self.peak, sum(self.sizes.copy().values()))
        return result
