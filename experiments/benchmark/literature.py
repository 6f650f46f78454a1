"""Portfolios and bounds that others have published, against ours."""

from pathlib import Path

import numpy as np

import jaxport as jp
from experiments import workloads
from experiments.benchmark.rows import Row, proven, timed
from experiments.workloads import Workload
from jaxport.reading.prices.ready_made import read_orlib

# Published weights have six places, so their variance is known no more closely than this.
ROUNDING = 1e-5
BUY_IN_GAP = 1e-4
# By default CPLEX accepts a portfolio that misses a row by this much, so an upper bound may rest on one.
THEIR_TOLERANCE = 1e-6
# The bounds on each optimum in Frangioni and Gentile (2007).
BUY_IN_BOUNDS = {
    "pard200_a": (185.980500, 185.999197),
    "pard200_b": (207.064900, 207.088097),
    "pard200_c": (203.780400, 203.799928),
    "pard300_a": (266.368700, 266.397069),
    "pard400_a": (358.776700, 358.818631),
}


def published(data: Path) -> list[Row]:
    return [_published(data, f"port{number}") for number in range(1, 6)]


def _published(data: Path, name: str) -> Row:
    mean, covariance = map(np.asarray, read_orlib(data / f"orlib/{name}.txt"))
    weights = workloads.published_portfolios(data / f"orlib/Xi{len(mean)}K10_SolVal.txt", len(mean))
    targets, place = np.unique(weights @ mean, return_inverse=True)
    plain = workloads.orlib(data, name)
    axes = {"cardinality": 10, "risk_aversion": 1, "vary": {"min_return": targets}}
    ours = timed(Workload(plain.market, plain.mandate, axes), repeats=1)
    cells = ours.result.cells
    ratio = -cells["objective"].to_numpy()[place] / ((weights @ covariance) * weights).sum(axis=1)
    notes = (
        f"{proven(ours.result)}; {(ratio < 1 - ROUNDING).sum()} of {len(ratio)} beaten, by "
        f"{1 - ratio.min():.2%} at most; {(~(ratio <= 1 + ROUNDING)).sum()} better than ours"
    )
    sound = (ratio <= 1 + ROUNDING).all() and (cells["status"] == "optimal").all()
    return Row(f"{name} at each published return", ours.seconds, notes=notes, sound=bool(sound))


def buy_in(data: Path) -> list[Row]:
    return [_buy_in_row(data / "buyin" / name, *bounds) for name, bounds in BUY_IN_BOUNDS.items()]


def _buy_in_row(stem: Path, lower: float, upper: float) -> Row:
    ours = timed(buy_in_instance(stem), repeats=1)
    (cell,) = ours.result.cells.itertuples()
    notes = f"{cell.status}, {-cell.bound:.3f} to {-cell.objective:.3f}; published {lower:.3f} to {upper:.3f}"
    reached = -cell.bound
    if reached > upper:
        reached = -buy_in_instance(stem, THEIR_TOLERANCE).sweep().cells["objective"].item()
        notes += f"; ABOVE, but {reached:.3f} with the return {THEIR_TOLERANCE:g} short"
    sound = cell.status == "optimal" and -cell.objective >= lower and reached <= upper
    return Row(stem.name, ours.seconds, notes=notes, sound=sound)


def buy_in_instance(stem: Path, shortfall: float = 0.0) -> Workload:
    mean = np.loadtxt(stem.with_suffix(".txt"), skiprows=1)[:, 0]
    matrix = np.array(stem.with_suffix(".mat").read_text().split()[1:], float).reshape(len(mean), -1)
    smallest, largest = np.loadtxt(stem.with_suffix(".bds")).T
    target = float(stem.with_suffix(".rho").read_text().split()[0]) - shortfall
    mandate = jp.Mandate(min_position=smallest, max_position=largest, max_cash=0, min_return=target)
    axes = {"cardinality": len(mean), "risk_aversion": 1}
    return Workload(jp.Market(mean, matrix), mandate, axes, {"gap": BUY_IN_GAP})
