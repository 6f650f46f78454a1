"""What every model of a sweep expects of its first period, kept so that orders can be valued afterwards."""

from dataclasses import dataclass

import numpy as np

from jaxport.model.grid.grid import ModelAxis, draw_number, drawn_model
from jaxport.model.market.expectations import Expectations
from jaxport.model.market.market import Interval
from jaxport.model.market.models import NAMED_FRACTIONS, Admissible, Errors, Model
from jaxport.model.records import Moments


@dataclass(frozen=True, eq=False)
class FirstPeriod:
    expectations: Expectations  # of one period
    scenarios: dict[str, Errors]  # any other model follows from its name and the seed
    seed: int

    @classmethod
    def of(cls, whole: Expectations, models: ModelAxis) -> "FirstPeriod":
        def first(errors: np.ndarray, asset_axes: int) -> np.ndarray:
            return errors[0] if errors.ndim > asset_axes else errors

        axes, ends = whole.risk_axes, whole.admissible
        admissible = Admissible(
            Interval(*(first(end, 1) for end in ends.mean)),
            Interval(*(first(end, axes) for end in ends.covariance)),
            ends.scale,
        )
        scenarios = {
            model.name: Errors(first(errors.mean, 1), first(errors.covariance, axes), errors.scale)
            for model in models.listed
            if (errors := model.errors)
        }
        expectations = Expectations(
            whole.axes, whole.mean[:1], whole.risks[:1], axes, admissible, whole.repair, []
        )
        return cls(expectations, scenarios, models.seed)

    def moments(self, name: str) -> Moments:
        """Under the model that has this name in the cells table."""
        if name in self.scenarios:
            return self.expectations.moments(Model(name, errors=self.scenarios[name]))
        if number := draw_number(name):
            return self.expectations.moments(drawn_model(self.seed, number))
        return self.expectations.moments(Model(name, float(NAMED_FRACTIONS.get(name, name))))
