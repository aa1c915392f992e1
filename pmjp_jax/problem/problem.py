"""A model and a table, checked against each other and laid out for the engines."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..cache import Store
from ..data import Data
from ..data.dates import unit_length
from ..errors import PmjpError
from ..model import Model
from ..model.scores import NormalScores
from .intervals import Kind, intervals_of
from .network import Network
from .probes import Probes, rough_history
from .steps import Steps


class Problem:
    """`known` holds the parameters that will not vary: by default the model's constants."""

    def __init__(
        self, model: Model, data: Data, known: Mapping[str, float] | None = None, held: Sequence[str] = ()
    ) -> None:
        model = paired(model, data)
        self.model, self.data = model, data
        self.network = Network(
            model, data.columns, model.constants if known is None else known, data.censored, data.since_report, held
        )
        self.intervals = intervals_of(self.network, data)
        self.kept = Store()  # programs that are compiled for it alone
        self.segments = int((self.intervals.kind == Kind.START).sum())

    @cached_property
    def without_spectators(self) -> "Problem":
        """It has the same likelihood and the same jumps, on fewer states."""
        spectators = self.network.spectators
        return Problem(self.model, self.data, self.network.known, spectators) if spectators else self

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.network, self.intervals)

    @cached_property
    def rough_history(self) -> tuple[Probes, np.ndarray]:
        return rough_history(self.network, self.intervals)

    @cached_property
    def scores(self) -> NormalScores:
        return NormalScores(self.model)

    def coordinates(self, thetas: np.ndarray) -> np.ndarray:
        """In which to spread parameter sets out."""
        shared = len(self.model.unknowns)
        own = thetas[:, shared:]
        with np.errstate(all="ignore"):
            own = np.where((own > 0).all(axis=0), np.log(own), own)
        return np.hstack([self.scores.of_theta(thetas[:, :shared]), own]) if shared else own

    @property
    def has_tolerances(self) -> bool:
        """Whether a value on fixed sets has an error of either sign: that of a grid in time, or of a stationary law."""
        return self.network.needs_substeps or self.model.stationary

    @property
    def is_plain(self) -> bool:
        """Whether its paths are those of a chain with constant rates and fixed jumps, from the start."""
        model = self.model
        return not (model.varies_in_time or model.stationary or model.has_bursts or model.timed or model.pulses)

    @property
    def separate_series(self) -> int:
        """How many have parameters of their own."""
        return len(self.data.series) if self.model.series_unknowns else 0

    def locate(self, series: int, row: int) -> str:
        return self.data.locate(self.data.series[series], row)


def is_read_for(model: Model, data: Data) -> bool:
    """Whether the table's times, covariates and labels are as the model would read them."""
    return (
        data.covariates == model.inputs
        and data.labels_by.keys() == {*model.column_of.values()}
        and model.labels.keys() <= data.labels.keys() <= {*model.labels, *data.labels_by} - model.numeric
        and (data.origin is None or data.unit == unit_length(model.time_unit))
    )


def paired(model: Model, data: Data) -> Model:
    """The model with an unknown for each label in the table, which must have been read for it."""
    if not isinstance(model, Model) or not isinstance(data, Data):
        raise PmjpError("Give a Model and then a Data: pmjp.load_model(path) and pmjp.load_data(path, model).")
    readable = {*model.species, *model.observations}
    if not (set(model.observations) <= set(data.columns) <= readable and is_read_for(model, data)):
        raise PmjpError("This table was loaded for another model. Load it again with pmjp.load_data(path, model).")
    return model.with_labels(data.labels_by)
