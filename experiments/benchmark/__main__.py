"""Print the table of docs/performance.md.

python -m experiments.benchmark [--data FOLDER] [--only NAME ...]
"""

import argparse
import sys
from collections.abc import Callable
from math import isnan
from pathlib import Path

from experiments.benchmark import rows
from experiments.benchmark.growth import growth
from experiments.benchmark.inner_loop import inner_loop
from experiments.benchmark.reading import reading
from experiments.isolation import in_new_process, one_core

MEASUREMENTS: dict[str, Callable[..., list[rows.Row]]] = {
    measurement.__name__: measurement
    for measurement in (
        rows.paper,
        rows.orlib,
        rows.sp476,
        rows.nasdaq2196,
        rows.factors,
        rows.horizon,
        rows.long_horizon,
        rows.skfolio,
        rows.whole_process,
        growth,
        inner_loop,
        reading,
    )
}
NEED_DATA = ("orlib", "sp476", "nasdaq2196", "long_horizon")


def line(row: rows.Row) -> str:
    def shown(value: float, form: str) -> str:
        return "" if isnan(value) else form.format(value)

    peer = shown(row.peer_seconds, row.peer + " {:.1f}")
    ratio = row.peer_seconds / row.seconds
    cells = (shown(row.seconds, "{:.2f}"), shown(row.compiling, "{:.0f}"), peer)
    return (
        f"| {' | '.join((row.work, *cells, shown(ratio, '{:.2g}' if ratio < 10 else '{:.0f}'), row.notes))} |"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description="Run jaxport and its peers on the same problems and core.")
    parser.add_argument("--data", type=Path, help="a folder with orlib/, sp476/, nasdaq2196/ and shanghai/")
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, default=list(MEASUREMENTS))
    arguments = parser.parse_args()
    print("| Work | jaxport, s | Compiling, s | Peer, s | Times faster | Notes |\n|---|--:|--:|--:|--:|---|")
    sound = True
    for name in arguments.only:
        if name in NEED_DATA and not arguments.data:
            print(f"| {name} | | | | | skipped: needs --data |")
            continue
        with one_core():
            for row in in_new_process(MEASUREMENTS[name], arguments.data):
                print(line(row), flush=True)
                sound &= row.sound
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
