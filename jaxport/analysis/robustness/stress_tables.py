"""What the first period's portfolios would return in each stress."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxport.analysis.info import RunInfo
from jaxport.analysis.robustness.held_weights import weight_matrices

if TYPE_CHECKING:
    from jaxport.analysis.tables import RunTables


def moves_table(info: RunInfo) -> pd.DataFrame | None:
    if info.terms is None or info.terms.moves is None:
        return None
    stresses = pd.Index(info.terms.stresses, dtype=str, name="stress")
    return pd.DataFrame(info.terms.moves.T, pd.Index(info.assets, name="asset"), stresses, copy=True)


def stress_table(cells: pd.DataFrame, weights: pd.DataFrame, info: RunInfo) -> pd.DataFrame | None:
    """A row for each cell and stress. Each cell meets the moves that its own estimate completed."""
    if info.terms is None or info.terms.moves is None:
        return None
    ids, names = cells["cell"].to_numpy(), pd.Index(info.terms.stresses, dtype=str)
    held, estimates = weight_matrices(weights, ids, info.assets)[0], info.estimate_of(ids)
    returns, kept, passive = np.zeros((3, len(ids), len(names)))
    for at, each in enumerate(info.estimates):
        terms, rows = each.terms, np.flatnonzero(estimates == at)
        assert terms is not None and terms.moves is not None
        returns[rows], kept[rows] = held[rows] @ terms.moves.T, terms.moves @ terms.initial_weights
        if terms.benchmark is not None:
            passive[rows] = terms.moves @ terms.benchmark[0]
    returns[cells["objective"].isna().to_numpy()] = np.nan
    keys = {
        "cell": np.repeat(ids, len(names)),
        "stress": names.take(np.tile(np.arange(len(names)), len(ids))),
    }
    return pd.DataFrame(keys | _returns(info, returns.ravel(), kept.ravel(), passive.ravel()))


def stresses_by_asset(run: "RunTables", row: pd.Series) -> pd.DataFrame | None:
    """One cell's rows of `stress_table`, by each asset that it, the account or the benchmark holds."""
    info = run.info.of_cell(row)
    terms = info.terms
    if terms is None or terms.moves is None:
        return None
    own = run.weights[run.weights["cell"] == row["cell"]]
    weights = weight_matrices(own, np.array([row["cell"]]), info.assets)[0].toarray()[0]
    benchmark = 0 * weights if terms.benchmark is None else terms.benchmark[0]
    portfolios = np.array([weights, terms.initial_weights, benchmark])
    assets = np.flatnonzero(portfolios.any(axis=0) & pd.notna(row["objective"]))
    stress, asset = np.repeat(np.arange(len(terms.moves)), len(assets)), np.tile(assets, len(terms.moves))
    moves = terms.moves[stress, asset]
    columns = {
        "stress": pd.Index(terms.stresses, dtype=str).take(stress),
        "asset": pd.Index(info.assets).take(asset),
        "move": moves,
        "weight": weights[asset],
    }
    return pd.DataFrame(columns | _returns(info, *(moves * portfolios[:, asset] + 0.0)))


def _returns(info: RunInfo, plan: np.ndarray, kept: np.ndarray, passive: np.ndarray) -> dict[str, np.ndarray]:
    columns = {"return": plan}
    if any(info.initial_weights):
        columns["hold_return"] = kept
    if info.terms and info.terms.benchmark is not None:
        columns["active_return"] = plan - passive
    return columns
