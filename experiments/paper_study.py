"""The experiment of Zhang and Li (2017) on any prices, with its findings put to the test.

    python -m experiments.paper_study [PRICES] [--out DIR] [--end DATE]

PRICES is a file or a folder; the example prices are the default. See docs/paper.md.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxport as jp
from experiments.workloads import PAPER_MANDATE
from jaxport.analysis.export import defuse

QUARTERS, PERIODS, LAST_DAY = 32, 5, "2015-03-31"
MODELS = ["optimistic", "nominal", "pessimistic"]
# The paper's half-widths by Shanghai code. Any stock not listed gets their median, as seven of its own do.
MEAN_ERRORS = {
    **dict.fromkeys(["600060", "600000", "600009", "600019", "600029", "600104", "600315", "600570"], 0.01),
    **dict.fromkeys(["600036", "600519", "600970"], 0.025),
    **dict.fromkeys(["601318", "600887"], 0.045),
}
MEDIAN_ERROR = 0.015
THETA, K = 0.5, 8  # where the paper cuts the grid
PORTFOLIOS = {1: ("nominal", 6), 2: ("nominal", 8), 3: ("optimistic", 6), 4: ("pessimistic", 6)}
SAME_WEALTH = 5e-5  # the paper prints four decimals
SAME_OBJECTIVE = 1e-6  # relative: the gap to which each policy is proven
AXES = ["model", "cardinality", "risk_aversion"]


def quarterly_returns(source: str | Path, end: str | None) -> pd.DataFrame:
    """The 32 quarters up to `end`. By default the paper's, or the latest where the prices miss those."""
    prices = jp.read_prices(source)
    returns = jp.to_returns(prices, period="quarter", end=end)
    dates = returns.index
    if end is None and pd.Timestamp(LAST_DAY) in dates[QUARTERS - 1 :]:
        dates = dates[dates <= LAST_DAY]
    if len(dates) <= QUARTERS:
        return returns
    return jp.to_returns(prices, period="quarter", start=dates[-QUARTERS - 1], end=dates[-1])


def market(returns: pd.DataFrame) -> jp.Market:
    errors = {asset: MEAN_ERRORS.get(asset, MEDIAN_ERROR) for asset in returns.columns}
    return jp.walk_forward(returns, periods=PERIODS, covariance="sample", mean_error=errors)


def solve(returns: pd.DataFrame) -> jp.Result:
    return jp.sweep(
        market(returns),
        PAPER_MANDATE,
        cardinality=range(10),
        risk_aversion=np.arange(11) / 10,
        model=MODELS,
        policy=["forward", "horizon"],
    )


def portfolio(result: jp.Result, model: str, cardinality: int) -> pd.DataFrame:
    """Periods by the assets that are ever held, then cash and wealth."""
    cells = result.cells.set_index([*AXES, "policy"])["cell"]
    cell = cells[model, cardinality, THETA, "forward"]
    held = result.weights[result.weights["cell"] == cell].pivot(
        index="period", columns="asset", values="weight"
    )
    periods = result.periods[result.periods["cell"] == cell].set_index("period")
    held = held.reindex(periods.index).fillna(0.0).rename(columns=defuse)
    return pd.concat([held, periods[["cash", "wealth"]]], axis=1)


def compare_policies(cells: pd.DataFrame) -> pd.DataFrame:
    table = cells.pivot(index=AXES, columns="policy", values=["objective", "terminal_wealth"])
    table.columns = [f"{policy}_{figure}" for figure, policy in table.columns]
    gain = table["horizon_objective"] - table["forward_objective"]
    # Where the forward objective is zero, as with theta = 1, no gain relative to it can be stated.
    table["relative_gain"] = gain / table["forward_objective"].abs().replace(0, np.nan)
    return table


def findings(policies: pd.DataFrame) -> pd.DataFrame:
    """Each claim, on the paper's own cut of the grid and on all of it, and what goes against it."""
    wealth = policies["forward_terminal_wealth"]

    def steps(axis: str) -> pd.DataFrame:
        return wealth.unstack(axis).diff(axis=1).iloc[:, 1:]

    by_size, by_theta = steps("cardinality"), steps("risk_aversion")
    by_model = wealth.unstack("model")[MODELS].diff(axis=1).iloc[:, 1:]
    # By how much each comparison goes against the claim, and what counts as no difference.
    claims = {
        "Wealth never falls as K rises": (-by_size.stack(), SAME_WEALTH, (True, False)),
        f"Wealth levels off at K = {K}": (by_size[[K + 1]].abs().stack(), SAME_WEALTH, (True, False)),
        "Wealth never rises as theta rises": (by_theta.stack(), SAME_WEALTH, (False, True)),
        "Optimistic >= nominal >= pessimistic": (
            by_model.stack(),
            SAME_WEALTH,
            (True, True),
        ),
        "Forward is globally optimal": (policies["relative_gain"].fillna(0), SAME_OBJECTIVE, (True, True)),
    }
    rows = []
    for claim, (against, tolerance, (cut_at_theta, cut_at_k)) in claims.items():
        level = against.index.get_level_values
        cut = (cut_at_theta & (level("risk_aversion") == THETA)) | (cut_at_k & (level("cardinality") == K))
        for scope, part in (("the paper's cells", against[cut]), ("the whole grid", against)):
            broken = part[part > tolerance]
            rows.append((claim, scope, broken.empty, len(broken), len(part), max(broken, default=0.0)))
    return pd.DataFrame(rows, columns=["claim", "scope", "holds", "exceptions", "comparisons", "largest"])


def draw(table: pd.DataFrame, label: str, title: str) -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for (model, wealth), marker in zip(table.iterrows(), "^ov", strict=True):
        axes.plot(wealth.index, wealth, marker=marker, label=model)
    axes.set(xlabel=label, ylabel="Planned terminal wealth", title=title, xticks=table.columns)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def write(result: jp.Result, out: Path) -> pd.DataFrame:
    """Write the tables and figures, and give back the findings."""
    for number, (model, cardinality) in PORTFOLIOS.items():
        portfolio(result, model, cardinality).round(4).to_csv(out / f"table{number}.csv")
    policies = compare_policies(result.cells)
    policies.to_csv(out / "forward_against_horizon.csv")
    wealth = policies["forward_terminal_wealth"]
    by_size = wealth.xs(THETA, level="risk_aversion").unstack().loc[MODELS]
    by_theta = wealth.xs(K, level="cardinality").unstack().loc[MODELS]
    by_size.round(4).to_csv(out / "table5.csv")
    by_theta.round(4).to_csv(out / "table6.csv")
    draw(by_size, "K, the most assets held", f"Wealth against K at θ = {THETA}").savefig(out / "figure1.png")
    draw(by_theta, "θ, risk aversion", f"Wealth against θ at K = {K}").savefig(out / "figure2.png")
    verdicts = findings(policies)
    verdicts.to_csv(out / "findings.csv", index=False)
    return verdicts


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("prices", nargs="?", default=str(files("jaxport") / "example" / "prices.csv"))
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="default: %(default)s")
    parser.add_argument("--end", help=f"the last day of the {QUARTERS} quarters, such as {LAST_DAY}")
    options = parser.parse_args(arguments)
    try:
        returns = quarterly_returns(options.prices, options.end)
        options.out.mkdir(parents=True, exist_ok=True)
        result = solve(returns)
        verdicts = write(result, options.out)
    except (jp.InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    proven = int((result.cells["status"] == "optimal").sum())
    print(f"{returns.shape[1]} stocks, {len(returns)} quarters to {returns.index[-1]:%Y-%m-%d}.")
    print(*result.info.notices, f"{proven} of {len(result.cells)} cells are proven optimal.\n", sep="\n")
    print(verdicts.to_string(index=False, float_format="{:.4g}".format))
    print(f"\nTables and figures are in {options.out}.")
    return 0 if proven == len(result.cells) else 1


if __name__ == "__main__":
    sys.exit(main())
