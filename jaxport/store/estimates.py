"""The first period's estimates as one file of plain arrays."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.labels import Axes
from jaxport.model.market.covariance import arrays_of
from jaxport.model.market.expectations import Expectations
from jaxport.model.market.market import Interval
from jaxport.model.market.models import Admissible, Departure, Errors, Model
from jaxport.model.market.samples import Sample
from jaxport.model.records import Moments
from jaxport.model.risk import DenseRisk, FactorRisk, Risk

MOST_STORED_BYTES = 128 * 2**20  # a dense covariance of 4,000 assets


def pack_estimates(first: FirstPeriod, owner: str) -> bytes | None:
    """None if they are too large to be worth their room. `owner` ties the file to one manifest."""
    expectations, ends = first.expectations, first.expectations.admissible
    parts: dict[str, Sequence[object]] = {
        "owner": (owner,),
        "settings": (expectations.risk_axes, expectations.repair, first.seed),
        "mean": (expectations.mean,),
        "risk": arrays_of(expectations.risks[0]),
        "intervals": (*ends.mean, *ends.covariance, *ends.scale),
        "scenarios": [
            part for name, each in first.scenarios.items() for part in (name, *vars(each.errors).values())
        ],
        # No setting of a sample can be 0, which stands for None.
        "sample": [0 if part is None else part for part in vars(first.sample).values()]
        if first.sample
        else (),
    }
    for at, model in enumerate(first.scenarios.values()):
        if departure := model.departure:
            start = (
                (departure.moments.mean, *arrays_of(departure.moments.risks[0])) if departure.moments else ()
            )
            parts[f"departure {at}"] = (
                departure.mean_shift,
                departure.volatility,
                departure.correlation,
                *start,
            )
    arrays = {
        f"{name}.{at}": np.asarray(part) for name, some in parts.items() for at, part in enumerate(some)
    }
    if sum(array.nbytes for array in arrays.values()) > MOST_STORED_BYTES:
        return None
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    return content.getvalue()


def read_estimates(file: Path, owner: str, assets: tuple[str, ...]) -> FirstPeriod | None:
    """None if the file is absent, damaged or another sweep's."""
    parts: dict[str, list[np.ndarray]] = {"scenarios": []}
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            for key in stored.files:
                parts.setdefault(key.partition(".")[0], []).append(stored[key])
        if parts["owner"][0] != owner:
            return None
    except (OSError, EOFError, ValueError, KeyError, NotImplementedError, RuntimeError, BadZipFile):
        return None
    (risk_axes, repair, seed), ends, given = parts["settings"], parts["intervals"], parts["scenarios"]
    admissible = Admissible(Interval(*ends[:2]), Interval(*ends[2:4]), (float(ends[4]), float(ends[5])))
    scenarios = {
        str(given[at]): Model(
            str(given[at]),
            errors=Errors(given[at + 1], given[at + 2], float(given[at + 3])),
            departure=_departure(*parts[key]) if (key := f"departure {at // 4}") in parts else None,
        )
        for at in range(0, len(given), 4)
    }
    expectations = Expectations(
        Axes(assets), parts["mean"][0], (_risk(*parts["risk"]),), int(risk_axes), admissible, bool(repair), []
    )
    fields: list[Any] = [part if part.ndim else part.item() or None for part in parts.get("sample", ())]
    return FirstPeriod(expectations, scenarios, int(seed), Sample(*fields) if fields else None)


def _risk(*arrays: np.ndarray) -> Risk:
    return DenseRisk(*arrays) if len(arrays) == 1 else FactorRisk(*arrays)


def _departure(
    shift: np.ndarray, volatility: np.ndarray, correlation: np.ndarray, *start: np.ndarray
) -> Departure:
    moments = Moments(start[0], (_risk(*start[1:]),)) if start else None
    return Departure(None, moments, shift, float(volatility), float(correlation))
