"""`sweep`: solve every cell of a grid, here or on Ray, and keep the work in a run folder."""

import platform
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import cache
from typing import Literal

import jaxport
from jaxport.aliases import Cardinalities, FilePath, Models, Policies, RiskAversions, Scenario, Varied
from jaxport.analysis.info import RunInfo
from jaxport.analysis.robustness.regrets import wants_regrets
from jaxport.analysis.tables import benchmarks
from jaxport.model.grid.study import Study
from jaxport.model.grid.subgrids import Subgrid, build_subgrids
from jaxport.model.mandate.mandate import Mandate
from jaxport.model.mandate.stress.stress import Stress
from jaxport.model.market.covariance import digest
from jaxport.model.market.market import Market
from jaxport.model.misspelling import suggests_keywords
from jaxport.model.records import SolverSettings
from jaxport.progress import report, shown
from jaxport.result import Result
from jaxport.run import keywords
from jaxport.run.job import Job
from jaxport.run.stages import Stages
from jaxport.store.folder import open_folder, stored_inputs
from jaxport.store.stored_grid import StoredGrid

# Without a run folder, the shards of a grid with more cells x periods than this wait in a temporary one.
MOST_IN_MEMORY = 1_000_000


@suggests_keywords
def sweep(
    market: Market,
    mandate: Mandate,
    *,
    cardinality: Cardinalities,
    risk_aversion: RiskAversions,
    model: Models = "nominal",
    policy: Policies = "forward",
    vary: Varied | None = None,
    scenarios: Mapping[str, Scenario] | None = None,
    draws: int = 0,
    resamples: int = 0,
    stresses: Mapping[str, Stress] | None = None,
    regret: bool | None = None,
    seed: int = 0,
    gap: float = SolverSettings.gap,
    drift: bool = False,
    node_limit: int = SolverSettings.node_limit,
    time_limit: float | None = None,
    verify: int = 0,
    device: Literal["auto", "cpu", "gpu"] = "auto",
    precision: Literal["double", "mixed"] = "mixed",
    compile: Literal["auto", "full"] = "auto",
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    out: FilePath | None = None,
    fresh: bool = False,
    progress: bool | None = None,
) -> Result:
    """Solve every combination of the axes, each of which takes one value or many.

    Args:
        cardinality: K, the most assets held in a period.
        risk_aversion: theta, from 0 to 1, in `(1 - theta) return - theta variance`.
        model: "nominal", "optimistic", "pessimistic", or a number from -1 (pessimistic) to 1. "robust"
            is the portfolio with the least worst regret over the sweep's other models.
        policy: "forward" solves one period after another; "horizon" solves the whole plan at once.
        vary: a further axis for each setting named: a keyword of `Mandate` that can take one number, or
            a named limit's bound, as in `{"max_turnover": [0.1, 0.2], "sector.max": [0.2, 0.3]}`. For an
            estimated market, also `window`, `covariance`, `halflife`, `factors` and `mean`.
        scenarios: further models by name. Each is a `Market`, a pair of mean and covariance errors, or a
            mapping with those errors, `start` and `end`, `mean_shift`, `volatility` or `correlation`.
        draws: how many further models to draw from within the market's intervals.
        resamples: how many further models to estimate from rows of the window, drawn with replacement.
        stresses: sudden moves of prices by name, to report on and for `max_loss` to limit.
        regret: whether to value every plan under every model. By default, only with scenarios, resamples
            or the model "robust", and up to 10 million cells x models x periods.
        seed: for the draws and resamples, and for the sample that `verify` takes.
        gap: the relative gap at which a problem counts as solved.
        drift: start each period from the drifted holdings. Needs realised returns.
        node_limit: the most nodes searched for one problem.
        time_limit: seconds for the whole sweep. It stops branching only: every feasible cell still
            gets a portfolio and a bound.
        verify: how many cells to sample and solve again with SCIP.
        device: "auto" takes a GPU if there is one; "gpu" insists on it.
        precision: "mixed" iterates in float32, and still bounds and finishes in float64.
        compile: "auto" starts at once, and compiles meanwhile if the work would repay it. "full" waits
            for the fastest build.
        workers: start a local Ray with this many workers; with `address`, use this many of the cluster's.
        address: a Ray cluster's "host:port", or "auto". With neither, Ray is not used.
        gpus_per_worker: a fraction, to put several workers on each GPU.
        out: the run folder. Work already in it is kept, and `load(out)` reads it back.
        fresh: first remove the run in `out`. Files that jaxport did not write stay.
        progress: whether to show what is being done, and a bar. By default, only on a terminal.

    Raises:
        InputError: for input that cannot be used, before anything is compiled.
    """
    began = time.monotonic()
    settings = keywords.solver_settings(
        gap=gap,
        node_limit=node_limit,
        time_limit=time_limit,
        drift=drift,
        precision=precision,
        device=device,
        compile=compile,
    )
    where = keywords.placement(
        workers=workers, address=address, gpus_per_worker=gpus_per_worker, device=device
    )
    verify = keywords.whole_number("verify", verify, least=0)
    fresh = keywords.flag("fresh", fresh)
    regret = None if regret is None else keywords.flag("regret", regret)
    with ExitStack() as stack:
        stack.enter_context(shown(None if progress is None else keywords.flag("progress", progress)))
        report("preparing")
        given, subgrids, notices = build_subgrids(
            market if out is None or fresh else _as_stored(market, out),
            mandate,
            stresses,
            vary,
            cardinality=cardinality,
            risk_aversion=risk_aversion,
            model=model,
            policy=policy,
            scenarios=scenarios,
            draws=draws,
            resamples=resamples,
            seed=seed,
            drift=drift,
        )
        grid, periods = subgrids[0].grid, len(given.period_labels)
        regret, left_out = wants_regrets(grid, periods, regret)
        if out is None and len(grid) * periods > MOST_IN_MEMORY:
            out = stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxport-"))
        # Hashing a large market takes time, and only a folder has any use for it.
        hashes = None if out is None else given.fingerprints()
        inputs = hashes | {"drift": str(settings.drift).lower()} if hashes else {}
        job = Job(subgrids, StoredGrid.of(subgrids, hashes), settings, inputs)
        folder = (
            None if out is None else stack.enter_context(open_folder(out, inputs, job.stored, fresh=fresh))
        )
        asked = asdict(settings) | asdict(where) | {"verify": verify}
        info = _record(given, subgrids, asked, [*notices, *left_out, *(folder.notices if folder else [])])
        stages = Stages(job, where, folder, info, benchmarks(given), began)
        stages.solve()
        return stages.finish(regret=regret, verify=verify)


def _as_stored(market: Market, out: FilePath) -> Market:
    """A run that an earlier release stored keeps the length of year that it was solved with."""
    if not isinstance(market, Market) or market.assumed_per_year == market.periods_per_year:
        return market
    is_older = stored_inputs(out).get("periods_per_year") == digest(market.assumed_per_year)
    return market.with_assumed_year() if is_older else market


def _record(given: Study, subgrids: list[Subgrid], asked: dict[str, object], notices: list[str]) -> RunInfo:
    grid = subgrids[0].grid
    info = RunInfo.of(
        given,
        cells_requested=len(grid),
        complete=False,
        settings=asked | {name: getattr(grid.models, name) for name in ("draws", "resamples", "seed")},
        versions=_versions(),
        varied=[*grid.estimates, *grid.variants.axes],
    )
    if grid.estimates:
        info = info.with_estimates(list(grid.estimates), [each.study for each in subgrids])
    return replace(info, notices=notices)


@cache
def _versions() -> dict[str, str]:
    from importlib.metadata import PackageNotFoundError, version

    versions = {"jaxport": jaxport.__version__, "python": platform.python_version()}
    for package in ("jax", "jaxlib", "numpy", "pandas", "pyarrow", "pyscipopt", "ray"):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
