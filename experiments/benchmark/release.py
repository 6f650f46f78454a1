"""This tree against the latest release, in turns. It needs a clone with that commit."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from experiments.benchmark.rows import REPEATS, Row, clock
from experiments.isolation import ROOT, as_a_user, as_installed, kernel_cache

RELEASE = "1260e9d"
# Each tree builds these from its own experiments.
WORKLOADS = {
    "The paper's mandate": "w.paper()",
    "With groups and turnover": "w.paper_with_limits()",
    "240 months": "w.backtest()",
    "200 draws": "w.draws()",
    "200 stocks, 52 weeks": "s.weeks(data)",
    "200 stocks, K of 40 to 60": "s.wide(data)",
    "200 stocks with sectors and turnover": "s.sector_limits(data)",
    "130/30": "s.long_short(data)",
    "Rebalancing": "s.rebalance(data)",
    "Five years of sp504": "s.five_years(data)",
    **{f"port{number}": f"w.orlib(data, 'port{number}')" for number in range(1, 6)},
    **{f"Frontier of port{number}": f"w.frontier(data, 'port{number}')" for number in range(2, 6)},
    "sp476": "w.weekly(data, 'sp476', 10)",
    "nasdaq2196": "w.weekly(data, 'nasdaq2196', 9)",
    "10,000 assets": "w.factor_model(10_000)",
    "Horizon": "w.paper(11, market=p.market(p.quarterly_returns(data / 'shanghai', None)), policy='horizon')",
}
TIMER = """
import pathlib, sys, timeit
from experiments import paper_study as p, sp504 as s, workloads as w
data, made = pathlib.Path(sys.argv[1]), {}
for line in sys.stdin:
    if line not in made:
        made[line] = eval(line)
        made[line].sweep()
    print(timeit.timeit(made[line].sweep, "import gc; gc.enable()", number=1), flush=True)
"""
STUDY = """
import sys, numpy as np, pandas as pd, jaxport as jp
edit = dict(stocks=50, K=[8, 12], thetas=5, periods=0, covariance="ledoit_wolf", sector=None)
edit |= eval(sys.argv[2])
prices = jp.read_prices(sys.argv[1] + "/weekly_prices.csv").iloc[-200:].dropna(axis=1)
chosen = np.sort(np.random.default_rng(0).permutation(prices.shape[1])[: edit.pop("stocks")])
returns = jp.to_returns(prices.iloc[:, chosen])
estimate, periods = dict(window=156, covariance=edit.pop("covariance")), edit.pop("periods")
market = jp.walk_forward(returns, periods, **estimate) if periods else jp.estimate(returns, **estimate)
sectors, cap = pd.read_csv(sys.argv[1] + "/constituents.csv", index_col=0)["Sector"], edit.pop("sector")
grid = dict(cardinality=edit.pop("K"), risk_aversion=np.linspace(0.5, 0.95, edit.pop("thetas")))
limits = [jp.GroupLimit(sectors.reindex(returns.columns, fill_value="Other"), max=cap)] if cap else []
edit |= dict(initial_weights=dict.fromkeys(returns.columns[:10], 0.1), limits=limits)
mandate = jp.Mandate(min_position=0.01, max_position=0.2, max_cash=0, transaction_cost=0.001, **edit)
assert (jp.sweep(market, mandate, **grid).cells["status"] == "optimal").all()
"""
EDITS: list[dict] = [
    {},
    {"K": [15, 20, 25]},
    {"thetas": 20},
    {"sector": 0.3},
    {"sector": 0.3, "max_turnover": 0.5},
    {"max_turnover": 0.5},
    {"stocks": 35},
    {"stocks": 300},
    {"stocks": 300, "covariance": "factor"},
    {"periods": 24},
    {"min_trade": 0.01},
    {"max_short": 0.1, "max_gross": 1.6},
]
WIDEST = {"stocks": 480, "K": [40, 60], "thetas": 10, "sector": 0.25, "max_turnover": 1.0, "periods": 4}


@contextmanager
def trees() -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        yield ROOT, as_installed(Path(folder))


def release(data: Path) -> list[Row]:
    def start(tree: Path) -> subprocess.Popen[str]:
        command, pipe = [sys.executable, "-c", TIMER, str(data.resolve())], subprocess.PIPE
        environment = dict(os.environ, PYTHONPATH=str(tree))
        return subprocess.Popen(command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, text=True)

    def seconds(timer: subprocess.Popen[str], expression: str) -> float:
        assert timer.stdin and timer.stdout
        print(expression, file=timer.stdin, flush=True)
        return float(timer.stdout.readline())

    rows = []
    with trees() as (new, old), start(new) as ours, start(old) as theirs:
        for name, expression in WORKLOADS.items():
            turns = [(seconds(ours, expression), seconds(theirs, expression)) for _ in range(3 * REPEATS)]
            now, then = map(median, zip(*turns, strict=True))
            # Within a turn, the machine is about as busy for both.
            ratio = median(old / new for new, old in turns)
            rows.append(Row(f"{name}, side by side", now, RELEASE, then, f"{ratio:.2f} times as fast"))
    return rows


def first_run(data: Path) -> list[Row]:
    """Whole processes on every core. An empty cache is compared with the best that any gives."""
    with trees() as (new, old), tempfile.TemporaryDirectory() as name:
        as_a_user(["-m", "jaxport", "init", name, "--template", "rebalance"], name)
        readme = [["-m", "jaxport", "sweep", f"{name}/config.toml", "--out", f"{name}/run", "--fresh"]]
        studies = [["-c", STUDY, str(data.resolve() / "sp504"), repr(edit)] for edit in [*EDITS, WIDEST]]

        def run(commands: list[list[str]], tree: Path, cache: Path) -> list[float]:
            return [clock(partial(as_a_user, command, cache, tree))[0] for command in commands]

        def after_warm(command: list[str]) -> float:
            with kernel_cache(warm=True) as cache:
                return run([command], new, cache)[0]

        rows = []
        for work, commands in (
            ("The README's first sweep", readme),
            ("Twelve edits", studies[:-1]),
            ("480 stocks, K of 60", studies[-1:]),
        ):
            with kernel_cache(warm=False) as cache:
                first_then, repeat_then = (run(commands, old, cache) for _ in range(2))
            with kernel_cache(warm=False) as cache:
                first, repeat = (run(commands, new, cache) for _ in range(2))
            warm = [after_warm(command) for command in commands]
            added, added_then = sum(first) - min(sum(repeat), sum(warm)), sum(first_then) - sum(repeat_then)
            worst = max(now / then for now, then in zip(warm, repeat_then, strict=True))
            notes = (
                f"an empty cache adds {added:.1f} s against {added_then:.1f} s; "
                f"after warm, at most {worst:.2f} times as long as the release's repeat"
            )
            rows.append(
                Row(work, float("nan"), RELEASE, sum(first_then), notes, cold=sum(first), warm=sum(warm))
            )
    return rows
