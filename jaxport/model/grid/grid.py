"""The axes of a sweep, and the numbering of its cells."""

import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from itertools import islice
from math import prod
from numbers import Real
from typing import Any, overload

import numpy as np

from jaxport.aliases import (
    Cardinalities,
    Models,
    Policies,
    RiskAversions,
    Scenario,
    Varied,
)
from jaxport.errors import InputError, suggestion
from jaxport.model.grid.study import Study
from jaxport.model.mandate.validation import implausible_rates, validate
from jaxport.model.mandate.variants import Variants, build_variants
from jaxport.model.market.models import NAMED_MODELS, Model
from jaxport.model.records import Cells

MAX_CELLS = 20_000_000
MAX_AXIS = 2_000_000  # values along one axis
MAX_CELL_PERIODS = 200_000_000  # rows of the periods table
LARGEST_INTEGER = 2**63 - 1
POLICIES = ("forward", "horizon")


@dataclass(frozen=True, eq=False)
class ModelAxis(Sequence[Model]):
    """The models that were listed, and then the draws, which may be millions and are made when asked for."""

    listed: tuple[Model, ...]
    draws: int
    seed: int
    robust: int | None = None  # its position, if the robust plan is sought

    def __len__(self) -> int:
        return len(self.listed) + self.draws

    @overload
    def __getitem__(self, position: int) -> Model: ...
    @overload
    def __getitem__(self, position: slice) -> list[Model]: ...
    def __getitem__(self, position: int | slice) -> Model | list[Model]:
        at = range(len(self))[position]
        if isinstance(at, range):
            return [self[each] for each in at]
        return self.listed[at] if at < len(self.listed) else drawn_model(self.seed, at + 1 - len(self.listed))


def drawn_model(seed: int, number: int) -> Model:
    return Model(f"draw {number}", draw=(seed, number))


def draw_number(name: str) -> int:
    """Which draw has this name, or 0 if none has."""
    found = re.fullmatch(r"draw ([1-9][0-9]{0,17})", name)
    return int(found[1]) if found else 0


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
    estimates: dict[str, np.ndarray] = field(default_factory=dict)  # each varied setting of the estimate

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
    seed: int = 0,
    drift: bool = False,
) -> Grid:
    """Check every axis. Repeated values count once; scenarios and draws follow the models that are listed."""
    draws, seed = _whole(draws, "draws"), _whole(seed, "seed")
    named = NAMED_MODELS | _scenarios(study, scenarios)
    listed = _values(model, "model", may_be_empty=bool(scenarios or draws))
    chosen = [_model(value, named) for value in listed] + list(named.values())[len(NAMED_MODELS) :]
    models = {each.name: each for each in chosen}
    sizes = dict.fromkeys(_cardinality(value) for value in _values(cardinality, "cardinality"))
    thetas = dict.fromkeys(_risk_aversion(value) for value in _values(risk_aversion, "risk_aversion"))
    policies = tuple(dict.fromkeys(_policy(value) for value in _values(policy, "policy")))
    _check_length(draws, "draws")
    variants = build_variants(study.terms, _varied(vary))
    each_model = prod(map(len, variants.axes.values())) * len(thetas) * len(sizes) * len(policies)
    _check_size((len(models) + draws) * each_model, len(study.mean))
    _check_drift(drift, study, policies)
    pessimistic = any(each.fraction < 0 for each in models.values())
    for notice in validate(
        variants, study.axes.assets, horizon="horizon" in policies, pessimistic=pessimistic
    ):
        study.notify(notice)
    for notice in implausible_rates(variants, study.periods_per_year):
        study.notify(notice)

    for each in models.values():
        study.moments(each)
    if study.admissible.is_a_point and any(each.fraction for each in models.values()):
        study.notify("Every model equals the nominal one, since no mean_error or covariance_error is given.")
    _check_draws(study, draws, models)
    axis = ModelAxis(tuple(models.values()), draws, seed)
    return Grid(axis, variants, np.array(list(thetas)), np.array(list(sizes)), policies)


def _varied(vary: Any) -> dict[str, list[Any]]:
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise InputError("vary must map each setting to its values, as in {'max_turnover': [0.1, 0.2]}.")
    return {name: _values(values, f"vary's {name}") for name, values in vary.items()}


def _values(given: Any, axis: str, *, may_be_empty: bool = False) -> list[Any]:
    if isinstance(given, Mapping):
        raise InputError(f"{axis} is a table. Give one value, a list or a range.")
    if isinstance(given, range):
        _check_length((given.stop - given.start) // given.step, axis)
    elif hasattr(given, "shape"):
        _check_length(prod(given.shape), axis)
        given = np.asarray(given).tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    if isinstance(given, Sized):
        _check_length(len(given), axis)
    values = list(islice(given, MAX_AXIS + 1))
    _check_length(len(values), axis)
    if not values and not may_be_empty:
        raise InputError(f"{axis} is empty. Give at least one value.")
    # A set has no order of its own, and cell ids must be the same in every process.
    return sorted(values, key=str) if isinstance(given, set | frozenset) else values


def _check_length(length: int, axis: str) -> None:
    if length > MAX_AXIS:
        raise InputError(f"{axis} has more values than the limit of {MAX_AXIS:,}. Use a coarser grid.")


def _check_size(cells: int, periods: int) -> None:
    limit = min(MAX_CELLS, MAX_CELL_PERIODS // periods)
    if cells > limit:
        raise InputError(
            f"The grid has {cells:,} cells, past the limit of {limit:,}. "
            "Use a coarser grid, or split it over several runs."
        )


def _number(value: Any) -> Any:
    """A plain number, or NaN for anything else, since NaN passes no test of range."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    return value if isinstance(value, Real) and not isinstance(value, bool) else np.nan


def _whole(value: Any, setting: str, advice: str = "") -> int:
    number = _number(value)
    if not 0 <= number <= LARGEST_INTEGER or number != int(number):
        raise InputError(f"{setting} is {value!r}, but must be a whole number, 0 or more.{advice}")
    return int(number)


def _cardinality(value: Any) -> int:
    return _whole(value, "cardinality", " It is the most assets to hold; for no limit, give their number.")


def _risk_aversion(value: Any) -> float:
    theta = _number(value)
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


def _model(value: Any, named: dict[str, Model]) -> Model:
    if isinstance(value, str) and value in named:
        return named[value]
    # The tables give a fraction as text, and NumPy turns a list of names and numbers into text too.
    fraction = _as_float(value) if isinstance(value, str) else _number(value)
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


def _scenarios(study: Study, scenarios: Mapping[str, Any] | None) -> dict[str, Model]:
    if scenarios is None:
        return {}
    if not isinstance(scenarios, Mapping):
        raise InputError("scenarios must map each name to its errors, as in {'slump': (-0.01, 0)}.")
    for name in scenarios:
        if not isinstance(name, str) or not name or name in NAMED_MODELS or -1 <= _as_float(name) <= 1:
            raise InputError(
                f"A scenario cannot be called {name!r}. Give it a name in words that no model has already."
            )
    return {name: study.scenario(name, errors) for name, errors in scenarios.items()}


def _check_draws(study: Study, count: int, names: Iterable[str]) -> None:
    if count:
        if study.admissible.is_a_point:
            raise InputError(
                "draws are taken from the market's intervals, but it has none. Give it a mean_error, "
                "covariance_error or covariance_scale."
            )
        study.moments(NAMED_MODELS["nominal"])  # a draw is semidefinite whenever this one is
    for name in names:
        if 0 < draw_number(name) <= count:
            raise InputError(f"The scenario name {name!r} is that of a draw. Rename the scenario.")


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
