"""The axes of a sweep, and the numbering of its cells."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from jaxport.aliases import Cardinalities, Models, Policies, RiskAversions, Scenario, Varied
from jaxport.errors import InputError, suggestion
from jaxport.model.grid.axis_values import as_number, as_whole, values_of
from jaxport.model.grid.model_axis import ModelAxis, build_model_axis, check_models
from jaxport.model.grid.study import Study
from jaxport.model.mandate.validation import implausible_rates, validate
from jaxport.model.mandate.variants import Variants, build_variants
from jaxport.model.market.covariance import arrays_of
from jaxport.model.records import Cells

MAX_CELLS = 20_000_000
MAX_CELL_PERIODS = 200_000_000  # rows of the periods table
# The robust plan keeps all the other models at hand.
MAX_COMPARED_MODELS = 2_000
MAX_COMPARED_BYTES = 4 * 10**9
POLICIES = ("forward", "horizon")

EstimateAxes = Mapping[str, list[int | float | str]]  # the values of each varied setting of the estimate


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell ids count from 0 through estimate (slowest), model, variant, risk aversion, K and policy.

    Each estimate has a grid of its own, since its variants differ, but all number the cells alike.
    """

    models: ModelAxis
    variants: Variants
    risk_aversions: np.ndarray
    cardinalities: np.ndarray
    policies: tuple[str, ...]
    estimates: EstimateAxes = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The first axis runs through the models of every estimate."""
        models = prod(map(len, self.estimates.values())) * len(self.models)
        slower = models, len(self.variants), len(self.risk_aversions)
        return *slower, len(self.cardinalities), len(self.policies)

    def __len__(self) -> int:
        return prod(self.shape)

    @property
    def per_model(self) -> int:
        """How many cells a model has under one estimate."""
        return prod(self.shape[1:])

    def estimate_of(self, ids: np.ndarray) -> np.ndarray:
        return ids // (len(self.models) * self.per_model)

    def is_robust(self, ids: np.ndarray) -> np.ndarray:
        return ids // self.per_model % len(self.models) == self.models.robust

    def cells(self, ids: np.ndarray) -> Cells:
        model, variant, theta, size, policy = np.unravel_index(np.asarray(ids, dtype=np.int64), self.shape)
        horizon = np.array([name == "horizon" for name in self.policies])
        model = model % len(self.models)
        return Cells(model, self.cardinalities[size], self.risk_aversions[theta], horizon[policy], variant)


def build_grid(
    study: Study,
    *,
    cardinality: Cardinalities,
    risk_aversion: RiskAversions,
    model: Models = "nominal",
    policy: Policies = "forward",
    vary: Varied | None = None,
    scenarios: Mapping[str, Scenario] | None = None,
    draws: int = 0,
    resamples: int = 0,
    seed: int = 0,
    drift: bool = False,
    estimates: EstimateAxes | None = None,
) -> Grid:
    """Check every axis. Repeated values count once. `study` is that of one of the `estimates`."""
    models = build_model_axis(study, model, scenarios, draws, resamples, seed)
    sizes = dict.fromkeys(_cardinality(value) for value in values_of(cardinality, "cardinality"))
    thetas = dict.fromkeys(_risk_aversion(value) for value in values_of(risk_aversion, "risk_aversion"))
    policies = tuple(dict.fromkeys(_policy(value) for value in values_of(policy, "policy")))
    estimates = estimates or {}
    variants = build_variants(study.terms, _varied(vary, estimates))
    axes: tuple[Sized, ...] = (*estimates.values(), models, *variants.axes.values(), thetas, sizes, policies)
    _check_size(prod(map(len, axes)), len(study.mean))
    _check_drift(drift, study, policies)
    pessimistic = any(each.fraction < 0 for each in models.listed)
    for notice in validate(
        variants, study.axes.assets, horizon="horizon" in policies, pessimistic=pessimistic
    ):
        study.notify(notice)
    for notice in implausible_rates(variants, study.periods_per_year):
        study.notify(notice)
    check_models(study, models)
    if models.robust is not None:
        _check_robust(study, models, variants)
    return Grid(models, variants, np.array(list(thetas)), np.array(list(sizes)), policies, estimates)


def estimate_columns(axes: EstimateAxes, positions: np.ndarray) -> dict[str, Any]:
    """The value of each varied setting in these estimates."""
    places = np.unravel_index(positions, [len(values) for values in axes.values()]) if axes else ()
    columns = {}
    for (name, values), place in zip(axes.items(), places, strict=True):
        is_text = any(isinstance(value, str) for value in values)
        labels = pd.Index(list(map(str, values)), dtype=str).array if is_text else np.array(values)
        columns[name] = labels.take(place)
    return columns


def _varied(vary: Any, estimates: EstimateAxes) -> dict[str, list[Any]]:
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise InputError("vary must map each setting to its values, as in {'max_turnover': [0.1, 0.2]}.")
    return {
        name: values_of(values, f"vary's {name}") for name, values in vary.items() if name not in estimates
    }


def _check_size(cells: int, periods: int) -> None:
    limit = min(MAX_CELLS, MAX_CELL_PERIODS // periods)
    if cells > limit:
        raise InputError(
            f"The grid has {cells:,} cells, past the limit of {limit:,}. "
            "Use a coarser grid, or split it over several runs."
        )


def _cardinality(value: Any) -> int:
    return as_whole(value, "cardinality", " It is the most assets to hold; for no limit, give their number.")


def _risk_aversion(value: Any) -> float:
    theta = as_number(value)
    if 0 <= theta <= 1:
        return float(theta) + 0.0  # and not -0.0
    example = f", so {theta:g} becomes {theta / (1 + theta):.6g}" if 1 < theta < 1e300 else ""
    raise InputError(
        f"risk_aversion is {value!r}, but must be a number from 0 to 1: it is theta in (1 - theta) return - "
        f"theta variance. From return - lambda variance, theta = lambda / (1 + lambda){example}."
    )


def _policy(value: Any) -> str:
    if not isinstance(value, str) or value not in POLICIES:
        raise InputError(f"policy is {value!r}.{suggestion(value, POLICIES)} Give 'forward' or 'horizon'.")
    return str(value)


def _check_drift(drift: Any, study: Study, policies: tuple[str, ...]) -> None:
    if not isinstance(drift, bool | np.bool_):
        raise InputError(f"drift is {drift!r}, but must be true or false.")
    if drift and study.realised is None:
        raise InputError(
            "drift needs realised returns. Build the market with walk_forward, or turn drift off."
        )
    if drift and "horizon" in policies:
        raise InputError(
            "drift needs the forward policy: a horizon plan is fixed before any return is known. "
            "Sweep the horizon policy apart, with drift off."
        )


def _check_robust(study: Study, models: ModelAxis, variants: Variants) -> None:
    count = len(models) - 1
    if count < 2:
        raise InputError(
            f"The model 'robust' has the least worst regret over the sweep's other models, and there "
            f"{'is only one' if count else 'are none'}. Give two or more, as further models, scenarios, "
            "draws or resamples."
        )
    if len(study.mean) > 1:
        raise InputError(
            f"The model 'robust' needs a single period, and this sweep has {len(study.mean)}. Plan one "
            "period, or leave it out: the regrets of the other models are worked out all the same."
        )
    for name in ("min_return", "max_volatility"):
        if getattr(study.rules, name) is not None or np.isfinite(variants.axes.get(name, np.inf)).any():
            raise InputError(
                f"The model 'robust' cannot be used with {name}, whose meaning depends on the model. Remove "
                "one of them. risk_aversion and max_loss can limit the risk instead."
            )
    most = MAX_COMPARED_MODELS
    if models.resamples or (models.draws and any(end.any() for end in study.admissible.covariance)):
        most = min(most, MAX_COMPARED_BYTES // sum(part.nbytes for part in arrays_of(study.risks[0])))
    if count > most:
        raise InputError(
            f"The model 'robust' would be sought over {count:,} models, past the limit of {most:,} for a "
            "market of this size. Ask for fewer draws or resamples."
        )
