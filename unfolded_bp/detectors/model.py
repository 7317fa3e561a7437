"""What detectors and receivers share: named stages of layers, their scalars, and their file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.modulation import Constellation

_INNER = re.compile(r"own\.stages\.(\w+\.)layers\.")  # in the names of a receiver's detectors


class Model(nn.Module):
    """An unfolded algorithm, built from a description. `fit` trains any of these."""

    kind: ClassVar[str]  # `detector` or `receiver`: its word in files and messages
    usual_loss: ClassVar[str]
    usually_learned: ClassVar[tuple[str, ...]]  # where the description names nothing to learn
    stages: nn.ModuleDict
    backend: str
    constellation: Constellation | None  # None if it takes any
    calibration: Calibration | None
    _precision: Tensor

    def __init__(self, description: dict[str, Any]) -> None:
        super().__init__()
        self.description = description
        self.name: str = description["name"]
        self.trained_for: list[dict[str, Any]] = []
        self.training_summary: dict[str, Any] = {}
        # `.double()` must leave a trace in a model that has no scalars.
        self.register_buffer("_precision", torch.zeros((), dtype=torch.float32), persistent=False)

    @property
    def bits_per_symbol(self) -> int | list[int] | None:
        """None if it takes any."""
        return None

    @property
    def stack(self) -> list[Any]:
        """The stages, in order."""
        return list(self.stages.values())

    @property
    def layers(self) -> list[nn.Module]:
        """The layers of all stages, in order."""
        return [layer for stage in self.stack for layer in stage.layers]

    @property
    def is_double(self) -> bool:
        return self._precision.dtype == torch.float64

    @property
    def may_skip_layers(self) -> bool:
        """Whether some parameters may have no part in a result."""
        return True

    def layer_values(self) -> dict[str, dict[int, float]]:
        """Each scalar's value against the number of its layer, counted from 1.

        >>> ubp.load_detector("layered").layer_values()["sigma"][10]
        2.0
        """
        values: dict[str, dict[int, float]] = {}
        for name, index, scalar in self.scalars():
            values.setdefault(name, {})[index] = float(scalar)
        return values

    def scalars(self) -> Iterator[tuple[str, int, Scalar]]:
        """Each with its name and the number of its layer."""
        for index, layer in enumerate(self.layers, start=1):
            for name, module in layer.named_modules():
                if isinstance(module, Scalar):
                    yield _INNER.sub(r"\1", name), index, module

    def save(self, folder: str | Path) -> None:
        """Write `weights.json` into `folder`, for loading and for `weights=` to open.

        >>> ubp.load_detector("layered").save("runs/saved")
        >>> ubp.load_detector("runs/saved").name
        'layered'
        """
        path = Path(folder).expanduser()
        path = path if path.suffix == ".json" else path / weights.FILE_NAME
        path.parent.mkdir(parents=True, exist_ok=True)
        weights.save(path, self, self.training_summary)

    def for_modulation(self, constellation: Constellation) -> Self:
        """A model with the same parameters that takes this modulation."""
        raise NotImplementedError
