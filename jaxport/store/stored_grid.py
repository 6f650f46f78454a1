"""A grid as a run folder remembers it, and the place in it of each stored cell."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxport.model.grid.grid import estimate_columns
from jaxport.model.grid.subgrids import Subgrid
from jaxport.model.mandate.variants import as_axis, varied_columns
from jaxport.model.market.covariance import digest
from jaxport.model.market.models import draw_number, drawn_model, resample_number, resampled_model
from jaxport.model.records import SolverSettings

# Ranges with different steps reach the same value with different rounding.
SAME_VALUE = 1e-14


@dataclass(frozen=True)
class Origin:
    """What a shard's cells were solved from, how hard they were tried, and by whom."""

    inputs: dict[str, str]  # fingerprints of the market and the mandate
    models: dict[str, str]  # the fingerprint that each model name stood for
    gap: float
    node_limit: int
    time_limit: float | None  # of the whole sweep
    device: str  # empty if the cells were given up
    worker: str
    variants: str = ""  # the fingerprint of what was varied, from what; empty if nothing was
    estimate: str = ""  # a fingerprint, where the cells' market is not the one that was given
    estimate_name: str = ""  # its settings, such as "window = 52"
    optima: list[str] | None = None  # for each robust cell, a fingerprint of the other models' objectives

    def tried_as_hard_as(self, settings: SolverSettings) -> bool:
        had, has = (np.inf if limit is None else limit for limit in (self.time_limit, settings.time_limit))
        return had >= has and self.node_limit >= settings.node_limit and self.gap >= settings.gap


@dataclass(frozen=True, eq=False)
class StoredGrid:
    model: dict[str, str]  # name -> fingerprint. Format 1 lists the draws here too
    risk_aversion: list[float]
    cardinality: list[int]
    policy: list[str]
    vary: dict[str, list[str]] = field(default_factory=dict)  # values as text, since JSON has no infinity
    variants: str = ""  # as in `Origin`, of the first estimate
    draws: int = 0
    seed: int = 0
    resamples: int = 0
    robust: int | None = None  # its position among the models
    estimate_axes: dict[str, list[str]] = field(default_factory=dict)  # each value in JSON, as text
    # With such axes, for each estimate: its `estimate_name`, `estimate` and `variants`, as in `Origin`.
    estimates: list[list[str]] = field(default_factory=list)

    @classmethod
    def of(cls, subgrids: Sequence[Subgrid], inputs: dict[str, str] | None) -> "StoredGrid":
        """`inputs` are the fingerprints of the study as it was given, or None if nothing is to be stored."""
        grid, models = subgrids[0].grid, subgrids[0].grid.models
        studies = dict.fromkeys(each.study for each in subgrids if inputs and not each.is_given)
        hashes = {study: study.fingerprints() for study in studies}
        marks = {study: digest(own) for study, own in hashes.items() if own != inputs}
        return cls(
            model={model.name: models.fingerprint(at) for at, model in enumerate(models.listed)},
            risk_aversion=grid.risk_aversions.tolist(),
            cardinality=grid.cardinalities.tolist(),
            policy=list(grid.policies),
            vary={name: list(map(repr, values.tolist())) for name, values in grid.variants.axes.items()},
            variants=grid.variants.fingerprint,
            draws=models.draws,
            seed=models.seed,
            resamples=models.resamples,
            robust=models.robust,
            estimate_axes={name: list(map(json.dumps, values)) for name, values in grid.estimates.items()},
            estimates=[
                [each.name, marks.get(each.study, ""), each.grid.variants.fingerprint]
                for each in subgrids
                if grid.estimates
            ],
        )

    @property
    def marks(self) -> list[list[str]]:
        """As `estimates`, but a grid that varies none has one."""
        return self.estimates or [["", "", self.variants]]

    @property
    def shape(self) -> tuple[int, ...]:
        axes: tuple[list, ...] = (*self.vary.values(), self.risk_aversion, self.cardinality, self.policy)
        return len(self.marks), len(self.model) + self.draws + self.resamples, *map(len, axes)

    def locate(self, cells: pa.Table, origin: Origin) -> np.ndarray:
        """The id in this grid of each row of `cells`, or -1."""
        same = [at for at, mark in enumerate(self.marks) if mark[1:] == [origin.estimate, origin.variants]]
        if not same:
            return np.full(len(cells), -1)
        # Estimates are equal where a setting is ignored, and each then keeps its own cells.
        estimate = next((at for at in same if self.marks[at][0] == origin.estimate_name), same[0])
        _, sizes, policies = self._lookups
        codes, names = pd.factorize(cells["model"].to_pandas())
        models = np.array([self._position(name, origin.models[name]) for name in names], dtype=np.int64)
        positions = np.array(
            [
                np.full(len(cells), estimate),
                models[codes],
                *(_nearest(values, cells[name].to_numpy()) for name, values in self._numbers.items()),
                sizes.get_indexer(cells["cardinality"].to_numpy()),
                policies.get_indexer(cells["policy"].to_pandas()),
            ]
        )
        ids = np.ravel_multi_index(tuple(positions), self.shape, mode="clip")
        return np.where((positions >= 0).all(axis=0), ids, -1)

    def settings_of(self, ids: np.ndarray) -> dict[str, Any]:
        """These cells' varied settings and risk aversion, as this grid spells them."""
        places = ids // (len(self.cardinality) * len(self.policy)) % math.prod(self.shape[2:-2])
        axes = {name: list(map(json.loads, values)) for name, values in self.estimate_axes.items()}
        estimates = estimate_columns(axes, ids // math.prod(self.shape[1:]))
        return estimates | varied_columns(self._numbers, places)

    def _position(self, name: str, fingerprint: str) -> int:
        """Along the axis of models, or -1 if the name is not there or now stands for something else."""
        if name in self.model:
            return self._lookups[0][name] if self.model[name] == fingerprint else -1
        for number, count, model_of, before in (
            (draw_number(name), self.draws, drawn_model, 0),
            (resample_number(name), self.resamples, resampled_model, self.draws),
        ):
            if 0 < number <= count and model_of(self.seed, number).fingerprint == fingerprint:
                return len(self.model) + before + number - 1
        return -1

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        varied = {name: as_axis(name, np.array(values, dtype=float)) for name, values in self.vary.items()}
        return varied | {"risk_aversion": np.array(self.risk_aversion, dtype=float)}

    @cached_property
    def _lookups(self) -> tuple[dict[str, int], pd.Index, pd.Index]:
        models = {name: position for position, name in enumerate(self.model)}
        return models, pd.Index(self.cardinality), pd.Index(self.policy)


def optima_fingerprint(objectives: np.ndarray) -> str:
    """Equal for the same objectives, in whatever order the models are listed."""
    return digest(np.sort(objectives[np.isfinite(objectives)]))


def _nearest(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of each value on the axis, or -1."""
    axis, values = (np.nan_to_num(each.astype(float), posinf=1e300, neginf=-1e300) for each in (axis, values))
    order = np.argsort(axis)
    above = np.searchsorted(axis, values, sorter=order)
    sides = order[np.clip([above - 1, above], 0, len(axis) - 1)]
    distance = np.abs(axis[sides] - values)
    return np.where(distance.min(axis=0) <= SAME_VALUE, np.choose(distance.argmin(axis=0), sides), -1)
