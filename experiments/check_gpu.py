"""Check that a GPU proves the same optima as the CPU, and time it in both precisions.

    python -m experiments.check_gpu

Exit codes: 0 all agree, 1 some answer differs, 2 no usable GPU.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxport as jp
from jaxport.cli.commands import EXAMPLE
from jaxport.cli.config import read_config
from jaxport.solver.backend.hardware import select_hardware

GAP = 1e-6
WHILE_FLAG = "--xla_gpu_enable_command_buffer=+WHILE"
# Two proofs may each be a gap short of the optimum. The absolute part is for objectives near zero.
RELATIVE, ABSOLUTE = 2 * GAP, 1e-9


def workloads(
    thetas: int, assets: int, wide: int
) -> Iterator[tuple[str, jp.Market, jp.Mandate, dict[str, Any]]]:
    market, mandate, keywords = read_config(EXAMPLE / "config.toml")
    grid = {name: keywords[name] for name in ("cardinality", "model")}
    few = max(thetas // 30, 2)
    yield "20 stocks, forward", market, mandate, grid | {"risk_aversion": np.linspace(0, 1, thetas)}
    ahead = {"risk_aversion": np.linspace(0, 1, few), "policy": "horizon"}
    yield "20 stocks, horizon", market, mandate, grid | ahead
    if assets:
        random = np.random.default_rng(0)
        risk = jp.FactorCovariance(
            random.normal(0, 0.03, (assets, 20)), np.eye(20), random.uniform(0.01, 0.04, assets)
        )
        factors = jp.Market(random.normal(0.02, 0.015, assets), risk)
        grid = {"cardinality": [5, 10, 20], "risk_aversion": np.linspace(0, 0.9, few)}
        yield f"{assets:,} assets, 20 factors", factors, mandate, grid
    if wide:
        random = np.random.default_rng(1)
        returns = random.normal(0.01, 0.08, (2 * wide, wide)) + random.normal(0, 0.05, (2 * wide, 1))
        covariance = np.cov(returns.T)
        dense = jp.Market(
            returns.mean(axis=0), covariance, covariance_error=0.02 * np.diag(covariance.diagonal())
        )
        grid = {"cardinality": [5, 10], "risk_aversion": [0.5, 0.8], "draws": few}
        yield f"{wide} assets, dense, {few} draws", dense, mandate, grid


def comparable(result: jp.Result) -> np.ndarray:
    """Each cell's objective on a problem that every run poses alike.

    For a forward cell that is its first period: a tie there can change where the later ones start.
    """
    cells = result.cells.set_index("cell")
    first = result.periods[result.periods["period"] == 1].set_index("cell").reindex(cells.index)
    theta = cells["risk_aversion"]
    opening = (1 - theta) * first["net_return"] - theta * first["variance"]
    return np.where(cells["policy"] == "horizon", cells["objective"], opening)


def disagreements(result: jp.Result, reference: jp.Result) -> int:
    """Cells that failed, or that one run calls infeasible or optimal and the other run beats."""
    wrong = np.zeros(len(result.cells), dtype=bool)
    for claim, other in ((result, reference), (reference, result)):
        status, claimed, found = claim.cells["status"].to_numpy(), comparable(claim), comparable(other)
        wrong |= status == "failed"
        wrong |= (status == "infeasible") & np.isfinite(found)
        wrong |= (status == "optimal") & (found > claimed + RELATIVE * np.abs(claimed) + ABSOLUTE)
    return int(wrong.sum())


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu", help="cpu tries the check itself")
    parser.add_argument("--thetas", type=int, default=1001, help="values of risk aversion, forward")
    parser.add_argument("--assets", type=int, default=2000, help="of the large universe; 0 leaves it out")
    parser.add_argument(
        "--wide", type=int, default=400, help="assets of the dense covariance; 0 leaves it out"
    )
    parser.add_argument("--no-flags", action="store_true", help=f"do not try again with {WHILE_FLAG}")
    args = parser.parse_args(argv)
    try:
        print(f"Checking {select_hardware(args.device).description} against the CPU.\n")
    except jp.InputError as error:
        print(error, file=sys.stderr)
        return 2

    print("| Work | Device | Precision | First run (s) | Compiled (s) | Times the CPU | Proven | Differ |")
    print("|---|---|---|---|---|---|---|---|")
    runs = dict.fromkeys([("cpu", "double"), (args.device, "double"), (args.device, "mixed")])
    total = 0
    for name, market, mandate, grid in workloads(args.thetas, args.assets, args.wide):
        reference = None
        for device, precision in runs:
            how: dict[str, Any] = {"gap": GAP, "device": device, "precision": precision, "progress": False}
            with tempfile.TemporaryDirectory() as folder:
                jp.sweep(market, mandate, **grid, **how, compile="full", out=folder)
                first = jp.load(folder)
            result = jp.sweep(market, mandate, **grid, **how, compile="full")
            reference = result if reference is None else reference
            differing = disagreements(result, reference) + disagreements(first, reference)
            total += differing
            seconds, proven = result.info.seconds, (result.cells["status"] == "optimal").sum()
            times = (
                f"{each:.2f}" for each in (first.info.seconds, seconds, reference.info.seconds / seconds)
            )
            row = (name, *result.info.devices, precision, *times, f"{proven:,} of {len(result.cells):,}")
            print("|", " | ".join(row), f"| {differing} |", flush=True)
    print(f"\n{total} answers differ: do not rely on this device." if total else "\nEvery answer agrees.")
    if not args.no_flags:
        # XLA reads its flags once, so that takes another process.
        print(f"\nAgain with {WHILE_FLAG}, which keeps loops on the card:\n", flush=True)
        flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {WHILE_FLAG}"}
        again = [
            sys.executable,
            "-m",
            "experiments.check_gpu",
            *(sys.argv[1:] if argv is None else argv),
            "--no-flags",
        ]
        total += subprocess.run(again, env=os.environ | flags, check=False).returncode
    return 1 if total else 0


if __name__ == "__main__":
    sys.exit(main())
