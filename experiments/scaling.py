"""How a sweep scales on Ray: two workers against one, the driver's cost per shard, and a million cells.

    python -m experiments.scaling [--only speed|memory] [--speed-cells N] [--memory-cells N]

The work is the paper's mandate on the example prices, with as many values of risk aversion as make up the
cells asked for. Run it on an idle machine with two cores or more.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jaxport as jp
from jaxport.cli.commands import EXAMPLE

CELLS_PER_THETA = 30  # 10 values of K and 3 models

# Runs the command line, and adds the peak memory of that process alone, without Ray's processes.
MEASURED_COMMAND = """
import resource, sys
from jaxport.cli.main import main
code = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(code)
"""


@dataclass
class Timing:
    cells: int = 0
    shards: int = 0
    whole: float = 0.0  # seconds from the call until the tables are back
    processor: float = 0.0  # CPU seconds of all the driver's threads while shards were being solved
    disk: float = 0.0  # seconds that it waited for the disk meanwhile
    solving: float = 0.0  # seconds from the first worker being asked for to the last shard


def write_config(folder: Path, cells: int) -> Path:
    """The example config, with no checks and a finer grid."""
    steps = max(-(-cells // CELLS_PER_THETA) - 1, 1)
    thetas = ", ".join(repr(step / steps) for step in range(steps + 1))
    text = (EXAMPLE / "config.toml").read_text()
    text = re.sub(r"(?m)^risk_aversion *=.*", f"risk_aversion = [{thetas}]", text)
    (folder / "prices.csv").write_bytes((EXAMPLE / "prices.csv").read_bytes())
    (folder / "config.toml").write_text(re.sub(r"(?m)^verify *=.*", "", text))
    return folder / "config.toml"


def timed_sweep(cells: int, workers: int) -> Timing:
    from jaxport.cli.config import read_config
    from jaxport.run import driver

    timing, solve = Timing(), driver._solve

    def watched(job: Any, schedule: Any, solvers: Any, began: float, keep: Callable, *rest: Any) -> float:
        def watched_keep(shard: Any) -> None:
            off_processor = time.perf_counter() - time.thread_time()
            keep(shard)
            timing.disk += time.perf_counter() - time.thread_time() - off_processor
            timing.shards += 1

        wall, processor = time.perf_counter(), time.process_time()
        waited = solve(job, schedule, solvers, began, watched_keep, *rest)
        timing.solving, timing.processor = time.perf_counter() - wall, time.process_time() - processor
        return waited

    with tempfile.TemporaryDirectory() as folder, patch.object(driver, "_solve", watched):
        market, mandate, keywords = read_config(write_config(Path(folder), cells))
        result = jp.sweep(market, mandate, **keywords, workers=workers, device="cpu", out=Path(folder, "run"))
    if not result.ok:
        sys.exit(result.summary())
    timing.cells, timing.whole = len(result.cells), result.info.seconds
    return timing


def speed(cells: int) -> None:
    timed_sweep(330, workers=1)  # fills the compilation cache, which the first run alone would pay for
    one, two = timed_sweep(cells, workers=1), timed_sweep(cells, workers=2)
    print("| Workers | Cells | Shards | Whole call (s) | Of which solving (s) | Cells a second |")
    print("|---|---|---|---|---|---|")
    for workers, run in ((1, one), (2, two)):
        figures = f"{run.whole:.1f} | {run.solving:.1f} | {run.cells / run.whole:,.0f}"
        print(f"| {workers} | {run.cells:,} | {run.shards} | {figures} |")
    print(f"\nTwo workers are {one.whole / two.whole:.2f} times as fast as one, over the whole call.")
    # An upper bound: it charges the shards for Ray's background threads, which tick whether or not one comes.
    cost = (two.processor + two.disk) / two.shards
    lasts = one.solving * (two.cells / two.shards) / one.cells  # the seconds that a worker spends on one
    print(
        f"A shard of {two.cells / two.shards:,.0f} cells costs the driver at most {1e3 * cost:.1f} ms, "
        f"{1e3 * two.disk / two.shards:.1f} of them waiting for the disk. It takes a worker {lasts:.2f} s, "
        f"so on paper one driver feeds at least {lasts / cost:,.0f} workers on this work.\n"
    )


def memory(cells: int, workers: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        arguments = ["sweep", str(write_config(Path(folder), cells)), "--out", str(out), "--device", "cpu"]
        arguments += ["--workers", str(workers)] if workers else []
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-c", MEASURED_COMMAND, *arguments], text=True)
        seconds = time.perf_counter() - began
        shards = [file.stat().st_size for file in (out / "shards").iterdir()]
    *summary, peak = printed.splitlines()
    print("\n".join(summary[:-1]))  # its last line points to the folder, which is gone
    print(
        f"`jaxport sweep` took {seconds:,.0f} s with its CSV files and report, and wrote {len(shards)} "
        f"shards of {sum(shards) / 1e6:,.0f} MB in all. The driver peaked at {int(peak) / 1e9:.2f} GB.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["speed", "memory"])
    parser.add_argument("--speed-cells", type=int, default=1_000_000, metavar="N")
    parser.add_argument("--memory-cells", type=int, default=1_000_000, metavar="N")
    parser.add_argument(
        "--memory-workers", type=int, default=2, metavar="N", help="0 solves in the driver, without Ray"
    )
    args = parser.parse_args()
    # Memory first: a child's recorded peak starts from that of its parent, which is still small.
    if args.only != "speed":
        memory(args.memory_cells, args.memory_workers)
    if args.only != "memory":
        speed(args.speed_cells)


if __name__ == "__main__":
    main()
