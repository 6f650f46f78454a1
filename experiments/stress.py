"""Time, memory and gap against the number of assets and K, from easy mandates to the hard end.

python -m experiments.stress [--out DIR] [--assets N ...] [--cardinality K ...] [--time-limit SECONDS]
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxport as jp
from experiments import workloads
from experiments.isolation import in_new_process, one_core, peak_gigabytes, without_compiling

INVESTED = jp.Mandate(min_position=0.005, max_cash=0)
# The mandate, the values of theta, and whether the covariance is singular.
REGIMES = {
    "may hold cash, theta 0.1 to 0.9": (workloads.FACTOR_MANDATE, [0.1, 0.5, 0.9], False),
    "fully invested, theta 0.99 and 1": (INVESTED, [0.99, 1], False),
    "the same, singular": (INVESTED, [0.99, 1], True),
}
PANELS = {"seconds": "log", "gigabytes": "linear", "gap": "log"}
SMALLEST_GAP = 1e-7


def measure(regime: str, assets: int, cardinality: int, time_limit: float) -> dict[str, object]:
    mandate, thetas, singular = REGIMES[regime]
    market = workloads.factor_market(assets, singular=singular)
    workload = workloads.Workload(market, mandate, {"cardinality": cardinality, "risk_aversion": thetas})
    result = without_compiling(partial(workload.sweep, time_limit=time_limit))
    return {
        "regime": regime,
        "assets": assets,
        "cardinality": cardinality,
        "seconds": result.info.seconds,
        "gigabytes": peak_gigabytes(),
        "proven": (result.cells["status"] == "optimal").mean(),
        "gap": result.cells["gap"].max(),
    }


def plot(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    grid = figure.subplots(len(PANELS), len(REGIMES), sharex=True, sharey="row", squeeze=False)
    table = table.assign(gap=table["gap"].clip(lower=SMALLEST_GAP))
    for column, regime in zip(grid.T, REGIMES, strict=True):
        for axes, (panel, scale) in zip(column, PANELS.items(), strict=True):
            for cardinality, line in table[table["regime"] == regime].groupby("cardinality"):
                axes.plot(line["assets"], line[panel], marker="o", label=f"K = {cardinality}")
            axes.set(xscale="log", yscale=scale)
            axes.grid(alpha=0.3)
        column[0].set_title(regime)
        column[-1].set_xlabel("assets")
    for axes, label in zip(
        grid[:, 0], ("seconds", "peak memory, GB", "worst gap (at least 1e-7)"), strict=True
    ):
        axes.set_ylabel(label)
    grid[0, 0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Stress the solver on seeded 20-factor markets.")
    parser.add_argument("--out", type=Path, default=Path("out/stress"))
    parser.add_argument("--assets", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--cardinality", type=int, nargs="+", default=[5, 20, 50])
    parser.add_argument("--time-limit", type=float, default=10)
    arguments = parser.parse_args()
    points = product(REGIMES, arguments.assets, arguments.cardinality)
    with one_core():
        table = pd.DataFrame(in_new_process(measure, *point, arguments.time_limit) for point in points)
    arguments.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.out / "stress.csv", index=False)
    plot(table).savefig(arguments.out / "stress.png", dpi=80)
    print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
