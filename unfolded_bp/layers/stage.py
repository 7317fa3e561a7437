"""The interface of a layer family: beliefs, and stages of layers that share one `prepare`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.observation import Observation


@dataclass(frozen=True)
class Belief:
    """Evidence on each real dimension of each user: level a has the logit 2 a q - a^2 p.

    Attributes:
        q: `[D, T, 2, M]` the estimate times its precision, real plane then imaginary plane.
        p: the precision, one over the complex error variance; broadcasts against `q`.
        memory: what a layer leaves for the next one of its stage. A stage starts with None.
    """

    q: Float[Tensor, "D T 2 M"]
    p: Float[Tensor, "D #T #two M"]
    memory: Any = None


class Stage(nn.Module):
    """A run of layers of one family. A layer is a module: `layer(belief, prepared) -> Belief`.

    A description builds a family as `Family(constellation, first, **options)`. `first` says that
    no stage comes before, so that the incoming belief is zero. Defining a subclass makes its
    class name valid as a `family`.
    """

    families: ClassVar[dict[str, type["Stage"]]] = {}
    uses_plan: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Stage.families[cls.__name__] = cls

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)

    @property
    def uses_beams(self) -> bool:
        """Whether the layers work on beams and not on antennas."""
        return self.uses_plan

    def prepare(self, observation: Observation) -> Any:
        """Do the work that all layers share. The result is each layer's second argument."""
        return observation

    def soft_output(self, belief: Belief, prepared: Any) -> Belief:
        """Turn a layer's belief into one whose precision is fit for LLRs."""
        return belief

    def forward(self, belief: Belief, prepared: Any) -> Iterator[Belief]:
        """Yield the belief after each layer."""
        belief = Belief(belief.q, belief.p)
        for layer in self.layers:
            belief = layer(belief, prepared)
            yield belief
