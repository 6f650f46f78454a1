"""Every plan under every model, against the plan that was made for that model."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxport.analysis.robustness.held_weights import weight_matrices
from jaxport.analysis.tables import Tables
from jaxport.errors import InputError
from jaxport.model.grid.grid import Grid
from jaxport.model.grid.optima import Optima
from jaxport.model.grid.subgrids import Subgrid
from jaxport.model.records import Status
from jaxport.model.risk import DenseRisk, Risk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of cells x models x periods: the most that is done unasked, and at all.
MOST_UNASKED = 10_000_000
MOST_ASKED = 2_000_000_000
MOST_ROWS = 50_000_000  # of the table
ENTRIES_AT_ONCE = 2**22
FIGURES = ("net_return", "variance", "objective", "regret")


class Regrets(NamedTuple):
    """Of all C cells of a grid."""

    under: np.ndarray  # (U,) the names of the models that are not draws or resamples
    figures: np.ndarray  # (4, C, U), as in FIGURES
    worst: np.ndarray  # (C,) over draws and resamples too
    mean: np.ndarray

    def table(self) -> pd.DataFrame:
        cell, under = np.indices(self.figures.shape[1:]).reshape(2, -1)
        keys = {"cell": cell, "under": pd.Index(self.under.tolist(), dtype=str).take(under)}
        return pd.DataFrame(
            keys | {name: each.ravel() for name, each in zip(FIGURES, self.figures, strict=True)}
        )

    def added_to(self, cells: pd.DataFrame) -> pd.DataFrame:
        added = cells.drop(columns="regret_bound", errors="ignore")
        added = added.assign(worst_regret=self.worst, mean_regret=self.mean)
        if "regret_bound" in cells:  # where the two meet, the solver's may be above by rounding
            added["regret_bound"] = np.minimum(cells["regret_bound"], self.worst)
        return added


def wants_regrets(grid: Grid, periods: int, asked: bool | None) -> tuple[bool, list[str]]:
    """Whether to work them out, and a notice if only their size is against it."""
    models = grid.models
    size, rows = len(grid) * len(models) * periods, len(grid) * len(models.listed)
    if asked and (size > MOST_ASKED or rows > MOST_ROWS):
        raise InputError(
            f"Regret would take {size:,} cells x models x periods and a table of {rows:,} rows. The limits "
            f"are {MOST_ASKED:,} and {MOST_ROWS:,}. Use fewer models or cells, or set regret to false."
        )
    if asked is not None:
        return asked, []
    if not (models.resamples or models.robust is not None or any(each.errors for each in models.listed)):
        return False, []
    notice = (
        f"Regret is left out: it would take {size:,} cells x models x periods, past the limit of "
        f"{MOST_UNASKED:,}. Set regret to true to have it all the same."
    )
    return (True, []) if size <= MOST_UNASKED else (False, [notice])


def regrets_of(subgrids: Sequence[Subgrid], tables: Tables) -> Regrets:
    """`tables` must have every cell."""
    size = len(tables.cells) // len(subgrids)
    parts = [
        _of_estimate(each, tables.cells.iloc[at * size : (at + 1) * size], tables.weights)
        for at, each in enumerate(subgrids)
    ]
    under, figures, worst, mean = zip(*parts, strict=True)
    return Regrets(under[0], np.concatenate(figures, axis=1), np.concatenate(worst), np.concatenate(mean))


def _of_estimate(subgrid: Subgrid, cells: pd.DataFrame, weights: pd.DataFrame) -> Regrets:
    """Arrays are (models, settings). Interest and costs are the same under every model."""
    study, models = subgrid.study, subgrid.grid.models
    theta, optima, own_net = (
        cells[name].to_numpy().reshape(len(models), -1)
        for name in ("risk_aversion", "objective", "summed_return")
    )
    held = weight_matrices(weights, cells["cell"].to_numpy(), study.assets, len(study.mean))
    own_earned, total, worst, listed = np.empty(optima.shape), np.zeros(optima.shape), optima * np.nan, {}
    for model, valued in enumerate(_valued(subgrid, held)):
        earned, variance, risk = valued.reshape(3, *optima.shape)
        own_earned[model] = earned[model]
        if model != models.robust:
            shortfall = optima[model] - (1 - theta) * earned + theta * risk  # regret, but for those two
            total += np.nan_to_num(shortfall)
            shortfall[model] = np.nan  # which is to be exactly 0
            worst = np.fmax(worst, shortfall)
            if model < len(models.listed):
                listed[model] = earned, variance, risk
    rest = own_net - own_earned  # NaN for a cell with no plan
    worst -= (1 - theta) * rest
    worst[models.compared] = np.fmax(worst, 0 * rest)[models.compared]
    counts = np.maximum(np.isfinite(optima[models.compared]).sum(axis=0), 1)
    figures = np.empty((len(FIGURES), optima.size, len(listed)))
    for column, (model, (earned, variance, risk)) in enumerate(listed.items()):
        objective = (1 - theta) * (earned + rest) - theta * risk
        objective[model] = optima[model]
        each = earned + rest, variance + 0 * rest, objective, optima[model] - objective
        figures[:, :, column] = np.reshape(each, (len(FIGURES), -1))
    under = np.array([models[model].name for model in listed], dtype=str)
    return Regrets(under, figures, worst.ravel(), (total / counts - (1 - theta) * rest).ravel())


def _valued(subgrid: Subgrid, held: list["csr_array"]) -> Iterator[np.ndarray]:
    """Under each model, what each plan's assets earn, its variance and its risk, summed over the periods."""
    study, benchmark = subgrid.study, subgrid.study.rules.benchmark
    risks: tuple[Risk, ...] = ()
    for model in subgrid.grid.models:
        moments = study.moments(model)
        if moments.risks != risks:  # neighbours mostly share their matrices
            risks, (variance, beyond) = moments.risks, np.zeros((2, held[0].shape[0]))
            for period, (weights, risk) in enumerate(zip(held, risks, strict=True)):
                variance += _variances(weights, risk)
                if benchmark is not None:
                    pull = risk.times(benchmark[period])
                    beyond += pull @ benchmark[period] - 2 * (weights @ pull)
        earned = sum(weights @ mean for weights, mean in zip(held, moments.mean, strict=True))
        yield np.array([earned, *(moments.risk_scale * np.maximum([variance, variance + beyond], 0.0))])


def _variances(weights: "csr_array", risk: Risk) -> np.ndarray:
    count, matrix = weights.shape[0], risk.matrix if isinstance(risk, DenseRisk) else risk.root
    step = max(ENTRIES_AT_ONCE // matrix.shape[1], 1)
    if count > step:
        return np.concatenate([_variances(weights[at : at + step], risk) for at in range(0, count, step)])
    plan, product = np.repeat(np.arange(count), np.diff(weights.indptr)), weights @ matrix
    if isinstance(risk, DenseRisk):
        return np.bincount(plan, weights.data * product[plan, weights.indices], count)
    specific = np.bincount(plan, np.square(weights.data) * risk.specific[weights.indices], count)
    return np.einsum("pf,pf->p", product, product) + specific


def optima_of(tables: Tables, assets: Sequence[object], grid: Grid, robust: np.ndarray) -> dict[int, Optima]:
    """For each of these robust cells. `tables` must have every cell that is not robust."""
    assert grid.models.robust is not None
    cells, ids = tables.cells, tables.cells["cell"].to_numpy()
    held, steps = weight_matrices(tables.weights, ids, assets)[0], grid.models.compared - grid.models.robust
    objective, bound, status = (cells[name].to_numpy() for name in ("objective", "bound", "status"))
    optima = {}
    for cell in robust.tolist():
        rows = np.searchsorted(ids, cell + steps * grid.per_model)
        verdict = Status.OPTIMAL, ""
        if (status[rows] != "optimal").any():
            verdict = _verdict(cells.iloc[rows])
        optima[cell] = Optima(objective[rows], bound[rows], held[rows], *verdict)
    return optima


def _verdict(others: pd.DataFrame) -> tuple[Status, str]:
    """Without min_return and max_volatility, every model has the same portfolios to choose from."""
    status, lacking = others["status"], others[others["objective"].isna()]
    if (status == "infeasible").any() and len(lacking) == len(others):
        return Status.INFEASIBLE, others["message"][status == "infeasible"].iloc[0]
    if len(lacking):
        name, why = lacking.iloc[0][["model", "message"]]
        return Status.FAILED, f"The model {name!r} has no plan to measure regret against. {why}"
    name = others["model"][status == "limit"].iloc[0]
    return Status.LIMIT, f"The plan of the model {name!r} is not proven, so regrets may be understated."
