"""Print the table of docs/performance.md.

python -m experiments.benchmark [--data FOLDER] [--only NAME ...]
"""

import argparse
import sys
from collections.abc import Callable
from math import isnan
from pathlib import Path

from experiments.benchmark import (
    funds,
    literature,
    mandates,
    readiness,
    release,
    research,
    rows,
    shortcuts,
    stresses,
)
from experiments.benchmark.growth import growth
from experiments.benchmark.inner_loop import inner_loop
from experiments.benchmark.reading import reading
from experiments.isolation import ROOT, as_installed, in_new_process, one_core

Measurement = Callable[..., list[rows.Row]]
SELF_CONTAINED: list[Measurement] = [
    *(rows.paper, rows.backtest, rows.draws, rows.factors, rows.horizon, rows.skfolio, rows.whole_process),
    *(mandates.group_limits, readiness.host_share, readiness.card_traffic, growth, inner_loop, reading),
    *(stresses.regrets, research.luck),
]
NEED_DATA: list[Measurement] = [
    *(rows.many_stocks, rows.orlib, rows.sp476, rows.nasdaq2196, rows.long_horizon),
    *(mandates.frontiers, mandates.trading_rules, mandates.five_years, mandates.tracking),
    *(literature.published, literature.buy_in, release.release, release.first_run),
    *(stresses.resamples, stresses.robust_plan, research.estimate_axes, research.trade_sizes),
    *(funds.institutional, funds.industries, shortcuts.shortcuts),
]
MEASUREMENTS = {measurement.__name__: measurement for measurement in SELF_CONTAINED + NEED_DATA}


def line(row: rows.Row) -> str:
    def shown(value: float, form: str) -> str:
        return "" if isnan(value) else form.format(value)

    def against_peer(seconds: float) -> str:
        ratio = row.peer_seconds / seconds
        return shown(seconds, "{:.2f}") + shown(ratio, " ({:.1f}x)" if ratio < 10 else " ({:,.0f}x)")

    times = map(against_peer, (row.seconds, row.warm, row.cold))
    return f"| {' | '.join((row.work, *times, shown(row.peer_seconds, row.peer + ' {:.2f}'), row.notes))} |"


def main() -> int:
    parser = argparse.ArgumentParser(description="Run jaxport and its peers on the same problems and core.")
    parser.add_argument("--data", type=Path, help="the public data that docs/performance.md lists")
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, default=list(MEASUREMENTS))
    arguments = parser.parse_args()
    print("| Work | Compiled, s | First run after warm, s | First run, s | Peer, s | Notes |")
    print("|---|--:|--:|--:|--:|---|")
    as_installed(ROOT)
    sound = True
    for name in arguments.only:
        if MEASUREMENTS[name] in NEED_DATA and not arguments.data:
            print(f"| {name} | | | | | skipped: needs --data |")
            continue
        with one_core():
            for row in in_new_process(MEASUREMENTS[name], arguments.data):
                print(line(row), flush=True)
                sound &= row.sound
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
