"""The models of a grid: those that were listed, its scenarios, its draws and its resamples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from jaxport.aliases import Models, Scenario
from jaxport.errors import InputError, suggestion
from jaxport.model.grid.axis_values import as_number, as_whole, check_length, values_of
from jaxport.model.grid.study import Study
from jaxport.model.market.covariance import digest
from jaxport.model.market.models import (
    NAMED_MODELS,
    ROBUST,
    Model,
    draw_number,
    drawn_model,
    resample_number,
    resampled_model,
)


@dataclass(frozen=True, eq=False)
class ModelAxis(Sequence[Model]):
    """Draws and resamples may be millions, and are made when asked for."""

    listed: tuple[Model, ...]
    draws: int
    seed: int
    resamples: int = 0
    robust: int | None = None  # its position, if the robust plan is sought

    def __len__(self) -> int:
        return len(self.listed) + self.draws + self.resamples

    @overload
    def __getitem__(self, position: int) -> Model: ...
    @overload
    def __getitem__(self, position: slice) -> list[Model]: ...
    def __getitem__(self, position: int | slice) -> Model | list[Model]:
        at = range(len(self))[position]
        if isinstance(at, range):
            return [self[each] for each in at]
        number = at + 1 - len(self.listed)
        if number > self.draws:
            return resampled_model(self.seed, number - self.draws)
        return drawn_model(self.seed, number) if number > 0 else self.listed[at]

    @cached_property
    def compared(self) -> np.ndarray:
        """The positions of the models that regret is taken over: all but the robust one."""
        return np.flatnonzero(np.arange(len(self)) != self.robust)

    def fingerprint(self, position: int) -> str:
        """The robust model means something else when any other changes."""
        if position != self.robust:
            return self[position].fingerprint
        return digest(sorted(self[at].fingerprint for at in self.compared))


def build_model_axis(
    study: Study,
    model: Models,
    scenarios: Mapping[str, Scenario] | None,
    draws: int,
    resamples: int,
    seed: int,
) -> ModelAxis:
    """Repeated models count once. Nothing is estimated yet, as the grid may prove too large."""
    draws, resamples, seed = (
        as_whole(draws, "draws"),
        as_whole(resamples, "resamples"),
        as_whole(seed, "seed"),
    )
    own = _scenarios(study, scenarios)
    named = NAMED_MODELS | {ROBUST.name: ROBUST} | own  # a scenario may be called "robust"
    listed = values_of(model, "model", may_be_empty=bool(scenarios or draws or resamples))
    models = {each.name: each for each in (*(_model(value, named) for value in listed), *own.values())}
    for count, number_of, kind in ((draws, draw_number, "draw"), (resamples, resample_number, "resample")):
        check_length(count, f"{kind}s")
        for name in own:
            if 0 < number_of(name) <= count:
                raise InputError(f"The scenario name {name!r} is that of a {kind}. Rename the scenario.")
    robust = list(models).index(ROBUST.name) if models.get(ROBUST.name) is ROBUST else None
    return ModelAxis(tuple(models.values()), draws, seed, resamples, robust)


def check_models(study: Study, models: ModelAxis) -> None:
    """Refuse a model that this market cannot give."""
    for each in models.listed:
        study.moments(each)
    if study.admissible.is_a_point and any(each.fraction for each in models.listed):
        study.notify("Every model equals the nominal one, since no mean_error or covariance_error is given.")
    if models.draws and study.admissible.is_a_point:
        raise InputError(
            "draws are taken from the market's intervals, but it has none. Give it a mean_error, "
            "covariance_error or covariance_scale."
        )
    if models.draws:
        study.moments(NAMED_MODELS["nominal"])  # a draw is semidefinite whenever this one is
    if models.resamples:
        study.check_resamples()


def _model(value: object, named: dict[str, Model]) -> Model:
    if isinstance(value, str) and value in named:
        return named[value]
    # The tables give a fraction as text, and NumPy turns a list of names and numbers into text too.
    fraction = _as_float(value) if isinstance(value, str) else as_number(value)
    if not -1 <= fraction <= 1:
        raise InputError(
            f"model is {value!r}.{suggestion(value, named)} Give {', '.join(map(repr, named))}, "
            "or a number from -1 (pessimistic) to 1 (optimistic)."
        )
    fraction = round(float(fraction), 12) + 0.0
    return Model(f"{fraction:.12g}", fraction)


def _as_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _scenarios(study: Study, scenarios: Mapping[str, Scenario] | None) -> dict[str, Model]:
    if scenarios is None:
        return {}
    if not isinstance(scenarios, Mapping):
        raise InputError(
            "scenarios must map each name to what it changes, as in {'panic': {'volatility': 2}}."
        )
    for name in scenarios:
        if not isinstance(name, str) or not name or name in NAMED_MODELS:
            raise InputError(
                f"A scenario cannot be called {name!r}. Give it a name in quotes that no model has already."
            )
        if -1 <= _as_float(name) <= 1:
            raise InputError(f"A scenario cannot be called {name!r}, as that is a model. Name it in words.")
    return {name: study.scenario(name, given) for name, given in scenarios.items()}
