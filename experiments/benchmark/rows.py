"""The benchmark's measurements. Each is run in a new process, and gives rows of the table."""

import pickle
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxport as jp
from experiments import paper_study, sp504, workloads
from experiments.benchmark import peers
from experiments.isolation import as_a_user, kernel_cache, peak_gigabytes, without_compiling
from experiments.workloads import Workload

REPEATS = 3
PEER_TIME_LIMIT = 20
HORIZON_TIME_LIMIT = 40
FIRST_SWEEP = """
import pathlib, pickle, sys, time
workload = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
began = time.perf_counter()
workload.sweep(compile="auto")
print(time.perf_counter() - began)
"""


class Row(NamedTuple):
    work: str
    seconds: float
    peer: str = ""
    peer_seconds: float = np.nan
    notes: str = ""
    sound: bool = True
    # Of a new process's first sweep: from an empty cache, and after `jaxport warm`.
    cold: float = np.nan
    warm: float = np.nan


class Timed(NamedTuple):
    result: jp.Result
    seconds: float  # the median of the compiled runs
    gigabytes: float


def clock(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = action()
    return time.perf_counter() - began, answer


def timed(workload: Workload, repeats: int = REPEATS) -> Timed:
    result = workload.sweep()
    return Timed(result, median(clock(workload.sweep)[0] for _ in range(repeats)), peak_gigabytes())


def first_sweeps(workload: Workload) -> tuple[float, float]:
    """As a user meets them: on every core, and with the solver's imports."""

    def first(*, warm: bool) -> float:
        with kernel_cache(warm=warm) as cache:
            (cache / "workload").write_bytes(pickle.dumps(workload))
            return float(as_a_user(["-c", FIRST_SWEEP, str(cache / "workload")], cache))

    cold, warm = map(
        median, zip(*[(first(warm=False), first(warm=True)) for _ in range(REPEATS)], strict=True)
    )
    return cold, warm


def proven(result: jp.Result) -> str:
    cells = result.cells
    return f"{(cells['status'] == 'optimal').sum()} of {len(cells)} cells proven"


def against(
    work: str, workload: Workload, name: str, settings: Sequence[peers.Peer], sample: int | None = None
) -> Row:
    ours = timed(workload)
    peer = peers.fastest(workload, ours.result, settings)
    theirs = peers.compare(workload, ours.result, peer, sample, PEER_TIME_LIMIT)
    notes = [proven(ours.result), f"{ours.gigabytes:.2f} GB"]
    if theirs.timed < theirs.problems:
        notes.append(f"{name} timed on {theirs.timed} of {theirs.problems} problems")
    if theirs.cut_off:
        notes.append(f"{theirs.cut_off} cut off at {PEER_TIME_LIMIT} s")
    if theirs.disagreed:
        notes.append(f"{theirs.disagreed} DISAGREE")
    return Row(
        work,
        ours.seconds,
        name,
        theirs.seconds,
        "; ".join(notes),
        not theirs.disagreed,
        *first_sweeps(workload),
    )


def alone(work: str, workload: Workload) -> Row:
    ours = timed(workload, repeats=1)
    notes = f"{proven(ours.result)}; worst gap {ours.result.cells['gap'].max():.1e}; {ours.gigabytes:.2f} GB"
    return Row(work, ours.seconds, "", np.nan, notes, True, *first_sweeps(workload))


def in_total(work: str, rows: list[Row]) -> Row:
    sums = pd.DataFrame(rows).sum(numeric_only=True)
    return Row(
        work, sums["seconds"], rows[0].peer, sums["peer_seconds"], cold=sums["cold"], warm=sums["warm"]
    )


def paper(data: Path | None) -> list[Row]:
    return [against("The paper's mandate, 15,150 problems", workloads.paper(), "CPLEX", peers.CPLEX)]


def backtest(data: Path | None) -> list[Row]:
    return [against("20 stocks, 240 months, 960 problems", workloads.backtest(), "CPLEX", peers.CPLEX)]


def draws(data: Path | None) -> list[Row]:
    return [against("20 stocks, 200 draws, 2,000 problems", workloads.draws(), "CPLEX", peers.CPLEX)]


def many_stocks(data: Path) -> list[Row]:
    return [
        against("200 stocks, 52 weeks, 208 problems", sp504.weeks(data), "CPLEX", peers.CPLEX),
        against("200 stocks, K of 40 to 60, 30 problems", sp504.wide(data), "CPLEX", peers.CPLEX),
    ]


def orlib(data: Path) -> list[Row]:
    rows = [
        against(f"port{number}", workloads.orlib(data, f"port{number}"), "CPLEX", peers.CPLEX)
        for number in range(1, 6)
    ]
    return [*rows, in_total("port1-5 in total", rows)]


def sp476(data: Path) -> list[Row]:
    return [
        against(
            "sp476, 200 problems", workloads.weekly(data, "sp476", thetas=10), "SCIP", peers.SCIP, sample=20
        )
    ]


def nasdaq2196(data: Path) -> list[Row]:
    return [alone("nasdaq2196, 180 problems", workloads.weekly(data, "nasdaq2196", thetas=9))]


def factors(data: Path | None) -> list[Row]:
    return [alone("10,000 assets, 40 problems", workloads.factor_model(10_000))]


def horizon(data: Path | None) -> list[Row]:
    market = paper_study.market(paper_study.quarterly_returns(data / "shanghai", None)) if data else None
    work = f"Horizon, 330 cells, {'Shanghai' if data else 'example'} stocks"
    return [against(work, workloads.paper(thetas=11, market=market, policy="horizon"), "CPLEX", peers.CPLEX)]


def long_horizon(data: Path) -> list[Row]:
    workload = workloads.weekly(data, "sp476", thetas=10, periods=12)
    forward = workload.sweep().cells
    planned = replace(workload, settings={"policy": "horizon", "time_limit": HORIZON_TIME_LIMIT})
    result = without_compiling(planned.sweep)
    seconds = result.info.seconds
    cells = result.cells
    gain = (cells["objective"] - forward["objective"]) / forward["objective"].abs()
    notes = (
        f"{proven(result)} in a limit of {HORIZON_TIME_LIMIT} s; "
        f"gain over forward {gain.mean():.2%} on average and {gain.max():.2%} at most; "
        f"gap {cells['gap'].max():.2%} at most"
    )
    return [Row("Horizon, sp476, 12 periods, 40 cells", seconds, notes=notes, sound=gain.min() >= -1e-9)]


def skfolio(data: Path | None) -> list[Row]:
    returns = workloads.example_returns().iloc[-32:]
    workload = Workload(
        jp.estimate(returns, covariance="sample"),
        jp.Mandate(min_position=0.05, max_position=0.4, max_cash=0),
        {"cardinality": range(3, 10), "risk_aversion": np.arange(1, 100) / 100},
    )
    work = "20 stocks, fully invested, 693 problems"
    return [against(work, workload, "skfolio", [peers.with_skfolio(returns)], sample=40)]


def whole_process(data: Path | None) -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        as_a_user(["-m", "jaxport", "init", name], folder)
        config = folder / "config.toml"
        config.write_text(config.read_text().replace("verify = 3", "verify = 0"))

        def ours(*, warm: bool) -> float:
            with kernel_cache(warm=warm) as cache:
                command = ["-m", "jaxport", "sweep", str(config), "--out", str(folder / "run"), "--fresh"]
                return clock(partial(as_a_user, command, cache))[0]

        cold, warm = (median(ours(warm=each) for _ in range(REPEATS)) for each in (False, True))
        script = ["-m", "experiments.benchmark.cplex_model", str(folder / "prices.csv")]
        theirs = [clock(partial(as_a_user, script, folder)) for _ in range(REPEATS)]
        objectives = pd.read_csv(folder / "run/cells.csv")["objective"]
    # Each chain starts a period from its own weights, so they agree less closely than single problems.
    agree = np.allclose(objectives, np.array(theirs[0][1].split(), float), rtol=1e-4, atol=1e-7)
    peer, notes = median(seconds for seconds, _ in theirs), "" if agree else "DISAGREE"
    return [Row("330 cells as a whole process", np.nan, "CPLEX script", peer, notes, agree, cold, warm)]
