"""The interface of a measure."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jaxtyping import Float
from torch import Tensor

from unfolded_bp.tools.files import import_siblings


class Measure(ABC):
    """A mean over each drop. Defining a subclass has it measured in every run that it suits.

    Attributes:
        name: of its column in `results.csv`, and of its scalars in TensorBoard.
        label: for a figure's axis.
        figure: its tag among TensorBoard's images.
        averaged_for: the kinds, `detector` or `receiver`, whose results get its column.
        traced_for: the kinds for which it is shown after each layer.
    """

    known: ClassVar[dict[str, "Measure"]] = {}
    name: ClassVar[str]
    label: ClassVar[str]
    figure: ClassVar[str]
    averaged_for: ClassVar[tuple[str, ...]] = ()
    traced_for: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.figure = vars(cls).get("figure", f"convergence_{cls.name}")
        Measure.known[cls.name] = cls()

    @abstractmethod
    def values(self, out: Any, batch: Any) -> Float[Tensor, "D ..."]:
        """What is averaged. `out` has `llr` in the shape of `batch.bits`.

        A receiver's also has `h`, and a detector's layer has the soft replicas `mean`.
        """

    def by_drop(self, out: Any, batch: Any) -> list[float]:
        return self.values(out, batch).flatten(1).double().mean(1).tolist()


def all_measures() -> dict[str, Measure]:
    import_siblings(__name__)
    return Measure.known


def counted_bits(values: Float[Tensor, "D T M bits"], batch: Any) -> Float[Tensor, "D ..."]:
    """Without the places of bits that nobody sends, or that are not scored."""
    return values if batch.counted is None else values[:, batch.counted.bits]
