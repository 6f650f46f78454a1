"""One line on the terminal that says what jaxport is doing, and how many cells are solved.

Any part of the package may report to it. Without a listener, a report costs nothing.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

REFRESH_SECONDS = 0.25
WORST_GAP = ", worst gap "
BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} to go{postfix}"


class Progress:
    """The latest reports. A Ray worker keeps one for the driver to ask about."""

    def __init__(self) -> None:
        self.stage = "starting"
        self.total = self.saved = 0  # cells
        self.in_hand = 0.0  # how many cells' worth of the shards that are being solved is done


_listener: ContextVar[Progress | None] = ContextVar("progress", default=None)


def report(stage: str, in_hand: float = 0.0) -> None:
    if progress := _listener.get():
        progress.stage, progress.in_hand = stage, in_hand


def with_gap(stage: str, gap: float) -> str:
    return f"{stage}{WORST_GAP}{float(f'{100 * gap:.2g}'):g}%" if gap else stage


def gap_in(stage: str) -> float:
    return float(stage.partition(WORST_GAP)[2].removesuffix("%") or 0) / 100


def count(saved: int, total: int) -> None:
    if progress := _listener.get():
        progress.saved, progress.total, progress.in_hand = saved, total, 0.0


def is_watched() -> bool:
    return _listener.get() is not None


@contextmanager
def reported_to(progress: Progress | None) -> Iterator[None]:
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """Show the reports made in this block. None shows them on a terminal. An outer block's line is kept."""
    if wanted is None:
        wanted = is_watched() or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted or is_watched():
        with reported_to(_listener.get() if wanted else None):
            yield
        return
    from tqdm import tqdm

    progress, ended = Progress(), threading.Event()
    line = tqdm(bar_format="{desc}", smoothing=0, dynamic_ncols=True)

    def draw() -> None:
        if progress.total and not line.total:
            line.reset(progress.total)
            line.initial = progress.saved
        line.bar_format = BAR if line.total else "{desc} [{elapsed}]"
        # A shard that is paused gives its work back, but the bar never does.
        line.n = min(max(line.n, progress.saved + progress.in_hand), progress.total)
        line.postfix = f"{int(line.n):,}/{progress.total:,} cells"
        line.set_description_str(progress.stage)

    def keep_drawing() -> None:
        while not ended.wait(REFRESH_SECONDS):
            draw()

    # In a thread, so that the clock runs however long a step takes.
    drawer = threading.Thread(target=keep_drawing, name="jaxport-progress", daemon=True)
    drawer.start()
    try:
        with reported_to(progress):
            yield
        progress.stage = "done"
    finally:
        ended.set()
        drawer.join()
        draw()
        line.leave = bool(line.total)
        line.close()
