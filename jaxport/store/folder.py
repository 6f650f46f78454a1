"""The run folder: a manifest that says what was asked, and the shards that answer it.

The shards alone say which cells are done, so no crash can leave two records that disagree.
"""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxport.aliases import FilePath
from jaxport.analysis.info import RunInfo
from jaxport.analysis.order_inputs import names_of
from jaxport.analysis.robustness.regrets import Regrets
from jaxport.errors import InputError
from jaxport.home import expand_home
from jaxport.model.grid.first_period import FirstPeriod
from jaxport.model.market.covariance import digest
from jaxport.result import Result, build_result
from jaxport.store.estimates import pack_estimates, read_estimates
from jaxport.store.merge import assemble, best_rows, without_outdated
from jaxport.store.regret_file import pack_regrets, read_regrets
from jaxport.store.shards import SolvedShard, checksum
from jaxport.store.stored_grid import StoredGrid

# 2 added varied settings, the whole mandate, and the first period's estimates.
# 3 added stresses, the size of trades, further models, varied estimates, and regrets.
FORMAT = 3
MANIFEST = "manifest.json"
SHARDS = "shards"
ESTIMATES = "estimates.npz"
REGRETS = "regrets.npz"
LOCK = ".lock"
UNFINISHED = ".unfinished"  # the one file being written; it takes its real name only when it is whole
# These leave a folder as good as empty: ours, and those that file systems and file browsers add.
_CLUTTER = {LOCK, UNFINISHED, "lost+found", ".DS_Store", "Thumbs.db", "desktop.ini"}
# What `jaxport sweep` writes beside the run itself.
EXPORTS = (
    "cells.csv",
    "periods.csv",
    "weights.csv",
    "trades.csv",
    "checks.csv",
    "benchmarks.csv",
    "moves.csv",
    "stresses.csv",
    "regrets.csv",
    "stability.csv",
    "report.html",
)
_SHARD_NAME = re.compile(r"\d{6,}-[0-9a-f]{8}\.parquet")
_ESTIMATES_NAME = re.compile(r"estimates(-\d+)?\.npz")


def load(path: FilePath) -> Result:
    """Read the run in a folder: the cells of the grid that was last asked for.

    The run may be finished, interrupted or still going; `result.complete` says whether every cell is there.
    """
    folder = _as_path(path, "load")
    manifest = _read_manifest(folder)
    if manifest is None:
        if _shard_files(folder):
            raise InputError(
                f"{folder / MANIFEST} is damaged or missing. Run the same sweep again to mend it."
            )
        fault = f"has no readable {MANIFEST}" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {fault}. Name the folder that a sweep was given as its output.")
    axes, info = StoredGrid(**manifest["grid"]), RunInfo.from_dict(manifest["run"])
    shards, damaged = _scan(folder, axes)
    shards, gap = [s for s in shards if s.origin.inputs == manifest["inputs"]], info.settings["gap"]
    parts = best_rows(without_outdated(shards, axes, gap), gap)
    tables = assemble(parts, axes)
    # A search of no nodes marks the plans that were stored while their cells were still being solved.
    complete = len(tables.cells) == info.cells_requested and all(
        shard.origin.node_limit for shard, _ in parts
    )
    notices = info.notices
    if damaged and not complete:
        notices = [*notices, f"{_count(damaged)} left out. Run the sweep again to solve those cells."]
    regrets = None
    if complete and manifest.get("regrets"):
        regrets = read_regrets(folder / REGRETS, manifest["regrets"])
        lost = "The stored regrets are damaged or missing. Run the sweep again: its cells are kept."
        notices = notices if regrets else [*notices, lost]
    devices = [worker["device"] for worker in workers_of([shard for shard, _ in parts])]
    info = replace(info, complete=complete, notices=notices, devices=devices)
    checks, benchmarks = (_frame(manifest[name]) for name in ("checks", "benchmarks"))
    files = _estimate_files(manifest["inputs"], axes)
    read = {name: read_estimates(folder / name, owner, names_of(info)) for name, owner in dict(files).items()}
    return build_result(tables, checks, benchmarks, info, [read[name] for name, _ in files], regrets)


def stored_inputs(out: FilePath) -> dict[str, str]:
    """The fingerprints of the run in a folder, or none if it holds no run."""
    with suppress(OSError):  # opening the folder says what is wrong with it
        return (_read_manifest(_as_path(out, "out")) or {}).get("inputs", {})
    return {}


def _estimate_files(inputs: dict[str, str], axes: StoredGrid) -> list[tuple[str, str]]:
    """For each estimate, its file, and a fingerprint of all that it depends on. Equal ones share a file."""
    names: dict[str, str] = {}
    files = []
    for _, estimate, _ in axes.marks:
        name = names.setdefault(estimate, f"estimates-{len(names) + 1}.npz" if names else ESTIMATES)
        further = [part for part in (estimate, axes.resamples > 0) if part]
        files.append((name, digest(inputs, axes.model, axes.seed, *further)))
    return files


def workers_of(shards: Sequence[SolvedShard]) -> list[dict[str, str]]:
    """Each worker that solved some of these shards, with the device that it reported."""
    pairs = dict.fromkeys((s.origin.worker, s.origin.device) for s in shards if s.origin.device)
    return [{"worker": worker, "device": device} for worker, device in pairs]


class RunFolder:
    """A folder that this process alone is writing to. `shards` are those that it held already."""

    def __init__(self, path: Path, inputs: dict[str, str], axes: StoredGrid) -> None:
        self.path, self._inputs, self._axes = path, inputs, axes
        manifest = _read_manifest(path)
        shards, damaged = _scan(path, axes)
        if shards:
            _check_same_inputs(path, manifest["inputs"] if manifest else shards[0].origin.inputs, inputs)
        self.shards = [shard for shard in shards if shard.origin.inputs == inputs]
        _check_same_estimates(path, self.shards, axes)
        self.notices = [f"{_count(damaged)} found in the run folder and redone."] if damaged else []
        self._has_estimates = False
        self._next = 1 + max((_sequence(file) for file in _shard_files(path)), default=0)
        for file in damaged:
            file.unlink(missing_ok=True)

    def save(self, shard: SolvedShard) -> SolvedShard:
        """Write the shard, and give it back with its tables on disk and not in memory."""
        content = shard.packed().source
        assert isinstance(content, bytes)
        file = self.path / SHARDS / f"{self._next:06d}-{checksum(content)}.parquet"
        self._write(file, content)
        self._next += 1
        return replace(shard, source=file)

    def describe(
        self,
        info: RunInfo,
        workers: list[dict[str, str]],
        benchmarks: pd.DataFrame | None,
        first_periods: Sequence[FirstPeriod],
        checks: pd.DataFrame | None = None,
        regrets: Regrets | None = None,
    ) -> None:
        """Write the manifest, and after it the other files, since the manifest marks the folder as ours."""
        axes, packed = self._axes, regrets and pack_regrets(regrets)
        manifest = {
            "jaxport_run_format": FORMAT,
            "run": info.to_dict(),
            "inputs": self._inputs,
            "workers": workers,
            "grid": {each.name: getattr(axes, each.name) for each in fields(axes)},
            "checks": _columns(checks),
            "benchmarks": _columns(benchmarks),
            "regrets": packed and checksum(packed),
        }
        self._write(self.path / MANIFEST, json.dumps(manifest, indent=1).encode())
        if packed:
            self._write(self.path / REGRETS, packed)
        files = dict(zip(_estimate_files(self._inputs, axes), first_periods, strict=True))
        for (name, owner), first in files.items():
            if not self._has_estimates and (content := pack_estimates(first, owner)):
                self._write(self.path / name, content)
        self._has_estimates = True

    def _write(self, file: Path, content: bytes) -> None:
        unfinished = self.path / UNFINISHED
        try:
            file.parent.mkdir(exist_ok=True)
            with unfinished.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            unfinished.replace(file)
        except OSError as error:
            advice = "The cells saved so far are kept: mend this, and the same sweep carries on."
            raise OSError(error.errno, f"{error.strerror}. {advice}", str(file)) from error
        finally:
            with suppress(OSError):
                unfinished.unlink()


@contextmanager
def open_folder(
    out: Any, inputs: dict[str, str], axes: StoredGrid, *, fresh: bool = False
) -> Iterator[RunFolder]:
    """Make or reopen a run folder. The lock is the operating system's, so it dies with the process."""
    from filelock import FileLock, Timeout

    path = _as_path(out, "out").absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        others = sorted(file.name for file in path.iterdir() if file.name not in _CLUTTER)
        if others and _read_manifest(path) is None and not _shard_files(path):
            raise InputError(
                f"{path} is not a jaxport run, and is not empty: it holds {others[0]}. "
                "Name a new or empty folder."
            )
        lock = FileLock(path / LOCK)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another sweep is writing to {path}. Wait for it, or name another folder."
        ) from None
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path} cannot be a run folder, as a file is in the way. Name a folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written to ({error.strerror}). Name another folder.") from error
    try:
        if fresh:
            _remove_run(path)
        yield RunFolder(path, inputs, axes)
    finally:
        lock.release()


def _remove_run(folder: Path) -> None:
    """Only our own files go. The manifest stays until it is replaced, and marks the folder as ours."""
    estimates = [file for file in folder.glob("estimates*.npz") if _ESTIMATES_NAME.fullmatch(file.name)]
    for file in (*(folder / name for name in (*EXPORTS, REGRETS)), *estimates, *_shard_files(folder)):
        if not file.is_dir():
            file.unlink(missing_ok=True)


def _as_path(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "" or "\0" in str(path):
        raise InputError(f"{name} takes the path of a run folder, not {path!r}.")
    return expand_home(path)


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    """None if there is none, or it is not ours, or it is damaged."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["jaxport_run_format"]
        newer = version > FORMAT
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(
            f"{folder} is in run format {version}, and this jaxport reads {FORMAT}. Upgrade jaxport."
        )
    try:
        StoredGrid(**manifest["grid"])
        float(RunInfo.from_dict(manifest["run"]).settings["gap"])
    except (KeyError, TypeError, ValueError):
        return None
    return manifest if {"inputs", "checks", "benchmarks"} <= manifest.keys() else None


def _shard_files(folder: Path) -> list[Path]:
    files = (file for file in (folder / SHARDS).glob("*.parquet") if _SHARD_NAME.fullmatch(file.name))
    return sorted(files, key=_sequence)


def _sequence(file: Path) -> int:
    return int(file.name.partition("-")[0])


def _scan(folder: Path, axes: StoredGrid) -> tuple[list[SolvedShard], list[Path]]:
    """The sound shards, oldest first, and the damaged files."""
    found = {file: SolvedShard.from_file(file, axes) for file in _shard_files(folder)}
    return [shard for shard in found.values() if shard], [file for file, shard in found.items() if not shard]


def _count(damaged: list[Path]) -> str:
    return "1 damaged shard was" if len(damaged) == 1 else f"{len(damaged)} damaged shards were"


def _check_same_inputs(path: Path, stored: dict[str, str], inputs: dict[str, str]) -> None:
    differing = [name for name in inputs | stored if stored.get(name) != inputs.get(name)]
    # Other assets or periods change the shape of everything else, which is then not worth naming.
    differing = [name for name in differing if name in ("assets", "periods")] or differing
    _refuse(path, differing)


def _check_same_estimates(path: Path, shards: Sequence[SolvedShard], axes: StoredGrid) -> None:
    """A varied estimate may read what the given market does not: a forecast, or earlier rows."""
    now = {name: estimate for name, estimate, _ in axes.estimates}
    stored = dict.fromkeys((shard.origin.estimate_name, shard.origin.estimate) for shard in shards)
    _refuse(path, [f"the estimate with {name}" for name, had in stored if now.get(name, had) != had][:1])


def _refuse(path: Path, differing: list[str]) -> None:
    if differing:
        raise InputError(
            f"{path} holds a run on different data or a different mandate. "
            f"What differs: {', '.join(differing)}. "
            "If you changed nothing, a correction in jaxport may be why. "
            "Restore the inputs to carry on, name a new folder, or start afresh with --fresh (fresh=True in "
            "Python), which removes the stored run and no other file."
        )


def _columns(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    """A small table as JSON. Floats go as text, which keeps every digit and allows NaN."""
    if frame is None:
        return None
    kinds = {"f": "float64", "i": "int64", "b": "bool"}
    return {
        name: {
            "type": kinds.get(column.dtype.kind, "str"),
            "values": [repr(v) for v in column.tolist()] if column.dtype.kind == "f" else column.tolist(),
        }
        for name, column in frame.items()
    }


def _frame(columns: dict[str, Any] | None) -> pd.DataFrame | None:
    if columns is None:
        return None
    return pd.DataFrame(
        {name: pd.Series(each["values"], dtype=object).astype(each["type"]) for name, each in columns.items()}
    )
