"""A small sweep for the tests to share, and a solver whose answers and faults they can script."""

import os
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import jaxport as jp
from jaxport.model.records import Plans, Status
from jaxport.run.job import Job

ASSETS = ["NA", "TRUE", "000001", "D", "E", "F"]
DATES = pd.date_range("2015-01-31", periods=40, freq="ME")
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.05, (40, 5)), DATES, list("ABCDE"))
GRID = {"cardinality": range(4), "risk_aversion": [0.2, 0.5, 0.8], "model": ["nominal", "pessimistic"]}
# At 0.8 two assets tie exactly in the first period, and the second depends on which is chosen.
EVERY_AXIS = {
    "risk_aversion": [0.2, 0.5, 0.7],
    "policy": ["forward", "horizon"],
    "scenarios": {"slump": (-1 / 256, 0)},
    "draws": 2,
    "seed": 7,
}


def market(shift=0.0):
    """Every number is a multiple of a power of two, so its fingerprint is the same on every machine."""
    mean = np.array([[9, 7, 8, 3, 5, 6], [4, 9, 2, 8, 7, 6]]) / 256 + shift
    covariance = (np.diag([9, 5, 12, 3, 4, 7]) + 1) / 256
    realised = np.array([[3, -2, 1, 0, 5, -4], [-1, 2, 6, -3, 1, 2]]) / 64
    dates = pd.to_datetime(["2020-03-31", "2020-06-30"])
    return jp.Market(
        pd.DataFrame(mean, dates, ASSETS),
        pd.DataFrame(covariance, ASSETS, ASSETS),
        mean_error=1 / 128,
        realised=pd.DataFrame(realised, dates, ASSETS),
        periods_per_year=4,
    )


def mandate(**changes):
    return jp.Mandate(**{"min_position": 0.125, "max_position": 0.5, "transaction_cost": 1 / 512} | changes)


def run(**keywords):
    return jp.sweep(market(), mandate(), **GRID | keywords)


def assert_same_tables(first, second):
    for name in ("cells", "periods", "weights"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), rtol=1e-12, atol=1e-15)


def assert_same_optima(first, second):
    keys = ["cell", "model", "cardinality", "risk_aversion", "policy", "status"]
    pd.testing.assert_frame_equal(first.cells[keys], second.cells[keys])
    np.testing.assert_allclose(first.cells["objective"], second.cells["objective"], rtol=2e-6, atol=1e-9)


@dataclass
class Script:
    """What the scripted solver does. Its log is a file, so that it works across processes."""

    folder: Path
    raises_on: tuple[int, ...] = ()
    dies_on: tuple[int, ...] = ()
    signal_at: tuple[int, int] | None = None  # a cell, and the signal that the process sends itself there
    waits_on: tuple[int, ...] = ()  # the first worker to reach one of these stops there
    open_cells: dict[int, float] = field(default_factory=dict)  # the gap of each that ends at a limit
    saves_first: bool = False  # whether a task stores its cells as unfinished before it does anything else
    meet: int = 0  # nobody solves until this many workers have been given a task
    device: str = "abacus"

    def calls(self):
        log = self.folder / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        return [[int(cell) for cell in line.split()] for line in lines]

    def solved(self):
        return sorted(cell for call in self.calls() for cell in call)

    def workers(self):
        """For each process that had a task: its values of the variables that place it."""
        return [file.read_text().split("|") for file in self.folder.glob("worker-*")]

    def job(self, *arguments):
        return ScriptedJob(*arguments, self)


@dataclass(frozen=True, eq=False)
class ScriptedJob(Job):
    """Holds the first K assets, in amounts that depend on the cell. It needs no JAX."""

    script: Script

    def device(self):
        return self.script.device

    def solve(self, task, watch=None):
        script, ids = self.script, set(task.ids.tolist())
        names = ("CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS", "XLA_CLIENT_MEM_FRACTION", "HOME")
        (script.folder / f"worker-{os.getpid()}").write_text("|".join(os.environ.get(n, "") for n in names))
        (script.folder / f"threads-{os.getpid()}").write_text(os.environ.get("OMP_NUM_THREADS", ""))
        wait_until(lambda: len(script.workers()) >= script.meet)
        if ids & set(script.raises_on):
            raise FloatingPointError("a scripted fault")
        if ids & set(script.dies_on):
            os._exit(1)
        if script.signal_at and script.signal_at[0] in ids:
            signal.raise_signal(script.signal_at[1])
        if script.saves_first:
            watch.save(np.arange(len(ids)), self._plans(task, dict.fromkeys(ids, 0.1)))
        for cell in ids & set(script.waits_on):
            if not (mark := script.folder / f"waiting-{cell}").exists():
                mark.with_name(f"pid-{cell}").write_text(str(os.getpid()))
                mark.touch()
                wait_until((script.folder / "go").exists)
        with (script.folder / "calls").open("a") as log:
            print(*task.ids, file=log)
        return self._plans(task, script.open_cells)

    def _plans(self, task, open_cells):
        cells = self.grid.cells(task.ids)
        periods, assets = self.study.mean.shape
        held = np.arange(assets) < cells.cardinality[:, None]
        weights = np.repeat((held * (0.125 + cells.risk_aversion[:, None] / 8))[:, None], periods, axis=1)
        gap = np.array([open_cells.get(cell, 0.0) for cell in task.ids.tolist()])
        status = np.where(gap > self.settings.gap, Status.LIMIT, Status.OPTIMAL)
        message = np.full(len(gap), "", dtype=object)
        return Plans(
            weights,
            status,
            message,
            np.ones(len(gap)),
            gap,
            np.ones(len(gap), dtype=int),
            np.zeros(weights.shape[:2], bool),
        )


def wait_until(condition):
    deadline = time.monotonic() + 180  # only so that a broken test ends
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
