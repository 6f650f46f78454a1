"""What every model of a sweep expects of its first period, kept so that orders can be valued afterwards."""

from dataclasses import dataclass, replace

import numpy as np

from jaxport.model.grid.model_axis import ModelAxis
from jaxport.model.market.expectations import Expectations
from jaxport.model.market.market import Interval
from jaxport.model.market.models import (
    NAMED_MODELS,
    ROBUST,
    Admissible,
    Errors,
    Model,
    draw_number,
    drawn_model,
    resample_number,
)
from jaxport.model.market.samples import Sample, resampled_moments
from jaxport.model.records import Moments


@dataclass(frozen=True, eq=False)
class FirstPeriod:
    expectations: Expectations  # of one period
    scenarios: dict[
        str, Model
    ]  # likewise, and without dates. Any other model follows from its name and the seed
    seed: int
    sample: Sample | None = None  # if the sweep has resamples

    @classmethod
    def of(cls, whole: Expectations, models: ModelAxis) -> "FirstPeriod":
        def first(errors: np.ndarray, asset_axes: int) -> np.ndarray:
            return errors[0] if errors.ndim > asset_axes else errors

        def scenario(model: Model, errors: Errors) -> Model:
            departure, start = model.departure, whole.starting_point(model)
            if departure:
                start = start and Moments(start.mean[:1], start.risks[:1])
                departure = replace(
                    departure, span=None, moments=start, mean_shift=first(departure.mean_shift, 1)
                )
            errors = Errors(first(errors.mean, 1), first(errors.covariance, axes), errors.scale)
            return Model(model.name, errors=errors, departure=departure)

        axes, ends = whole.risk_axes, whole.admissible
        admissible = Admissible(
            Interval(*(first(end, 1) for end in ends.mean)),
            Interval(*(first(end, axes) for end in ends.covariance)),
            ends.scale,
        )
        scenarios = {model.name: scenario(model, model.errors) for model in models.listed if model.errors}
        expectations = Expectations(
            whole.axes, whole.mean[:1], whole.risks[:1], axes, admissible, whole.repair, []
        )
        rows = whole.reestimator if models.resamples else None
        return cls(expectations, scenarios, models.seed, rows.samples[0] if rows else None)

    def moments(self, name: str) -> Moments:
        """Under the model that has this name in the cells table."""
        expectations = self.expectations
        if model := self.scenarios.get(name) or (NAMED_MODELS | {ROBUST.name: ROBUST}).get(name):
            return expectations.moments(model)
        if number := draw_number(name):
            return expectations.moments(drawn_model(self.seed, number))
        if self.sample and (number := resample_number(name)):
            nominal = Moments(expectations.mean, expectations.risks)
            return resampled_moments([self.sample], nominal, self.seed, number)
        return expectations.moments(Model(name, float(name)))
