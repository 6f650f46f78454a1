"""How steadily each asset is held over the draws and resamples."""

import numpy as np
import pandas as pd

from jaxport.analysis.robustness.held_weights import weight_matrices
from jaxport.analysis.tables import RunTables
from jaxport.errors import InputError
from jaxport.model.market.models import draw_number, resample_number

LOW, HIGH = 0.05, 0.95


def is_sampled(run: RunTables) -> np.ndarray:
    """Marks the rows of `cells` whose model is a draw or a resample."""
    draws, resamples = (run.info.settings.get(name, 0) for name in ("draws", "resamples"))
    codes, names = pd.factorize(run.cells["model"])
    marks = [0 < draw_number(name) <= draws or 0 < resample_number(name) <= resamples for name in names]
    return np.array(marks, dtype=bool)[codes]


def stability(run: RunTables, cells: pd.DataFrame) -> pd.DataFrame:
    """By asset, over those of these rows of `cells` that are draws or resamples and have a plan."""
    ids = np.intersect1d(_sampled_plans(run)["cell"], cells["cell"])
    if not len(ids):
        raise InputError("No draw or resample has a portfolio at this setting. See their messages in cells.")
    held = weight_matrices(run.weights, ids, run.info.assets)[0]
    assets = np.unique(held.indices)
    table = pd.DataFrame(_figures(held[:, assets].toarray()), assets)
    return table.reindex(range(held.shape[1]), fill_value=0.0).set_axis(
        pd.Index(run.info.assets, name="asset")
    )


def stability_table(run: RunTables) -> pd.DataFrame | None:
    """The same for every setting, without the assets that it never holds."""
    cells = _sampled_plans(run)
    if cells.empty:
        return None
    axes = ["cardinality", "risk_aversion", "policy", *run.info.varied]
    held = weight_matrices(run.weights, cells["cell"].to_numpy(), run.info.assets)[0]
    parts = []
    for rows in sorted(cells.groupby(axes, observed=True).indices.values(), key=min):
        own = held[rows]
        assets = np.unique(own.indices)
        parts.append(
            {"row": np.full(len(assets), rows[0]), "asset": assets} | _figures(own[:, assets].toarray())
        )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    columns["asset"] = pd.Index(run.info.assets).take(columns["asset"])
    return cells[axes].iloc[columns.pop("row")].reset_index(drop=True).assign(**columns)


def _sampled_plans(run: RunTables) -> pd.DataFrame:
    return run.cells[is_sampled(run) & run.cells["objective"].notna()]


def _figures(weights: np.ndarray) -> dict[str, np.ndarray]:
    low, high = np.quantile(weights, [LOW, HIGH], axis=0)
    return {"held": (weights != 0).mean(axis=0), "mean": weights.mean(axis=0), "low": low, "high": high}
