"""What a training found: its validations, and the learned values as a table and a figure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from unfolded_bp.detectors.model import Model
from unfolded_bp.report.tables import as_html, as_text
from unfolded_bp.training.module import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Values = dict[str, dict[int, float]]
_MOST_COLUMNS = 12  # more scalars than these get a row each


def learned_values(detector: Model) -> Values:
    """`layer_values`, without the scalars that are fixed in every layer."""
    learned = {name for name, _, scalar in detector.scalars() if scalar.learned}
    return {name: values for name, values in detector.layer_values().items() if name in learned}


@dataclass(frozen=True, repr=False)
class Training:
    """What `fit` returns. Printed, or in a notebook, it shows its two tables.

    Attributes:
        values: `{scalar: {layer: value}}` of the weights that were kept, layers counted from 1.
        start_values: the same before training.
        best_step: the step of those weights; 0 if no validation beat the initial ones.
        scores: `(step, score)` of each validation. The score is a geometric mean of BERs.
        validation: `(setting, bits, errors at the start, errors now)` for each scenario and SNR.

    >>> detector = ubp.load_detector({"preset": "ep", "stages": {"ep": {"layers": 2}}})
    >>> training = ubp.fit(detector, ubp.Link(ubp.Rayleigh(4, 4)), steps=4, validation_vectors=50)
    >>> [step for step, score in training.scores]
    [0, 1, 2, 3, 4]
    """

    values: Values
    start_values: Values
    best_step: int
    scores: list[tuple[int, float]]
    validation: list[tuple[str, int, int, int]]

    @classmethod
    def of(cls, detector: Model, record: History, start_values: Values) -> "Training":
        pairs = zip(record.start, record.best, strict=True)
        cells = [(now.label, now.bits, before.errors, now.errors) for before, now in pairs]
        return cls(learned_values(detector), start_values, record.best_step, record.scores, cells)

    def plot(self) -> "Figure":
        """The validation score against the step, and each learned scalar against the layer."""
        from unfolded_bp.report.layer_figures import training_figure

        return training_figure(self.scores, self.values, self.start_values)

    def __repr__(self) -> str:
        tables = "\n\n".join(as_text(rows) for rows in self._tables())
        return f"{tables}\n\nKept the weights of step {self.best_step}."

    def _repr_html_(self) -> str:
        tables = "".join(as_html(rows) for rows in self._tables())
        return f"{tables}<p>Kept the weights of step {self.best_step}.</p>"

    def _tables(self) -> list[list[list[Any]]]:
        counts = [["validation", "bits", "errors at start", "errors now"]]
        counts += [
            [label, *(f"{each:,}" for each in numbers)] for label, *numbers in self.validation
        ]
        layers = sorted({layer for values in self.values.values() for layer in values})
        by_layer: list[list[Any]] = [["layer", *self.values]]
        for layer in layers:
            by_layer.append(
                [layer, *(f"{v[layer]:.4g}" if layer in v else "" for v in self.values.values())]
            )
        if len(self.values) > max(_MOST_COLUMNS, len(layers)):
            by_layer = [list(column) for column in zip(*by_layer, strict=True)]
        return [counts, by_layer] if layers else [counts]
