"""This tree against the first release, in turns. It needs a clone with that commit."""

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
from experiments.isolation import ONE_THREAD

RELEASE, HERE = "82fb8d8", Path(__file__).parents[2]
# Each tree builds these from its own experiments.
WORKLOADS = {
    "The paper's mandate": "w.paper()",
    **{f"port{number}": f"w.orlib(data, 'port{number}')" for number in range(1, 6)},
    "sp476": "w.weekly(data, 'sp476', 10)",
    "nasdaq2196": "w.weekly(data, 'nasdaq2196', 9)",
    "10,000 assets": "w.factor_model(10_000)",
    "Horizon": "w.paper(11, market=p.market(p.quarterly_returns(data / 'shanghai', None)), policy='horizon')",
}
TIMER = """
import pathlib, sys, timeit
from experiments import paper_study as p, workloads as w
data, made = pathlib.Path(sys.argv[1]), {}
for line in sys.stdin:
    if line not in made:
        made[line] = eval(line)
        made[line].sweep()
    print(timeit.timeit(made[line].sweep, "import gc; gc.enable()", number=1), flush=True)
"""
FIRST_RUN = """
import sys, numpy as np, jaxport as jp
prices = jp.read_prices(sys.argv[1]).iloc[-170:].dropna(axis=1)
chosen = np.sort(np.random.default_rng(0).permutation(prices.shape[1])[: int(sys.argv[2])])
market = jp.walk_forward(jp.to_returns(prices.iloc[:, chosen]), periods=4, window=156)
mandate = jp.Mandate(min_position=0.01, max_position=0.2, max_cash=0, transaction_cost=0.001)
jp.sweep(market, mandate, cardinality=[8, 12], risk_aversion=np.linspace(0.5, 0.95, 10))
"""


@contextmanager
def trees() -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE, check=True, capture_output=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        yield HERE, Path(folder)


def _environment(tree: Path) -> dict[str, str]:
    return dict(os.environ, PYTHONPATH=str(tree))


def release(data: Path) -> list[Row]:
    def start(tree: Path) -> subprocess.Popen[str]:
        command, pipe = [sys.executable, "-c", TIMER, str(data.resolve())], subprocess.PIPE
        return subprocess.Popen(command, cwd=tree, env=_environment(tree), stdin=pipe, stdout=pipe, text=True)

    def seconds(timer: subprocess.Popen[str], expression: str) -> float:
        assert timer.stdin and timer.stdout
        print(expression, file=timer.stdin, flush=True)
        return float(timer.stdout.readline())

    rows = []
    with trees() as (new, old), start(new) as ours, start(old) as theirs:
        for name, expression in WORKLOADS.items():
            turns = [(seconds(ours, expression), seconds(theirs, expression)) for _ in range(REPEATS + 2)]
            now, then = map(median, zip(*turns, strict=True))
            rows.append(Row(f"{name}, side by side", now, peer=RELEASE, peer_seconds=then))
    return rows


def first_run(data: Path) -> list[Row]:
    """On every core, as a user would run it."""
    os.sched_setaffinity(0, range(os.cpu_count() or 1))

    def first_and_later(tree: Path, stocks: int) -> tuple[float, float]:
        command = [
            sys.executable,
            "-c",
            FIRST_RUN,
            str(data.resolve() / "sp504/weekly_prices.csv"),
            str(stocks),
        ]
        with tempfile.TemporaryDirectory() as cache:
            environment = {
                name: value for name, value in _environment(tree).items() if name not in ONE_THREAD
            }
            run = partial(
                subprocess.run, command, cwd=tree, env=environment | {"JAXPORT_CACHE": cache}, check=True
            )
            first, *later = (clock(run)[0] for _ in range(1 + REPEATS))
        return first - median(later), median(later)

    rows = []
    with trees() as both:
        for stocks in (24, 400):
            (added, later), (added_then, later_then) = (first_and_later(tree, stocks) for tree in both)
            rows.append(
                Row(
                    f"What an empty cache adds, {stocks} stocks", added, peer=RELEASE, peer_seconds=added_then
                )
            )
            rows.append(
                Row(f"A later process, {stocks} stocks", later, peer=RELEASE, peer_seconds=later_then)
            )
    return rows
