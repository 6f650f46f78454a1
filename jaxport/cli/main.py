"""The `jaxport` command: its arguments, and the exit code for each way that it can end."""

import argparse
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxport import __version__
from jaxport.cli import commands, data, ordering, warm_command
from jaxport.errors import InputError

BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141  # what a shell reports for any command whose reader has left


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxport",
        description="Exact sweeps of multi-period portfolios with a cardinality limit.",
        epilog="To begin: `jaxport init study --template rebalance`, or `--template backtest`.",
    )
    parser.add_argument("--version", action="version", version=f"jaxport {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")

    init = subparsers.add_parser("init", help="write a commented config and the example prices")
    init.add_argument("folder", type=Path, metavar="DIR", help="made if it does not exist")
    init.add_argument(
        "--template",
        choices=list(commands.TEMPLATES),
        help="rebalance: what to trade now. backtest: would it have worked. stress: what would a crash cost. "
        "research: is a signal better than luck. "
        "Without it, the experiment of Zhang and Li (2017)",
    )
    init.set_defaults(run=commands.init)

    understood = subparsers.add_parser(
        "data", help="show what was understood from files of prices, holdings or assets"
    )
    data.add_arguments(understood)
    understood.set_defaults(run=data.run)

    sweep = subparsers.add_parser(
        "sweep",
        help="solve every cell of a config's grid",
        description="Solve every cell of a config's grid. A flag overrides the config's [solver] table.",
        epilog="Exit codes: 0 done, 1 a cell failed or a check disagreed, 2 bad input, 130 interrupted.",
    )
    sweep.add_argument("config", type=Path, metavar="CONFIG.toml", help="`jaxport init` writes one")
    sweep.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the run folder; work already in it is kept"
    )
    sweep.add_argument(
        "--fresh",
        action="store_true",
        help="first remove the run in DIR; files that jaxport did not write stay",
    )
    sweep.add_argument("--workers", type=int, metavar="N", help="start a local Ray with N workers")
    sweep.add_argument("--address", help="attach to the Ray cluster at this address")
    sweep.add_argument("--device", choices=["auto", "cpu", "gpu"], help="where to solve (default: auto)")
    sweep.add_argument(
        "--compile",
        choices=["auto", "full"],
        help="auto starts at once, and compiles meanwhile if that pays. full waits for the fastest build",
    )
    sweep.set_defaults(run=commands.sweep)

    orders = subparsers.add_parser(
        "orders",
        help="print or save one cell's orders",
        description="Turn one cell's first trades into orders, in money and in shares.",
    )
    ordering.add_arguments(orders)
    orders.set_defaults(run=ordering.run)

    report = subparsers.add_parser("report", help="write DIR/report.html again")
    report.add_argument("folder", type=Path, metavar="DIR", help="a run folder, finished or partial")
    report.set_defaults(run=commands.report)

    warm = subparsers.add_parser("warm", help="compile the general kernels now, so that sweeps start faster")
    warm.add_argument("--device", choices=["auto", "cpu", "gpu"], default="auto", help="to compile for")
    warm.set_defaults(run=warm_command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a ticker that the terminal cannot show
    if argv is None:
        # The process is ours. Its imports make a great many objects that live to the end, so that
        # collecting at Python's usual pace finds nothing and takes a tenth of a small sweep.
        gc.set_threshold(200_000)
    try:
        with _interruptible():
            code: int = args.run(args)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt:
        kept = " Finished cells are kept; the same command carries on." if args.command == "sweep" else ""
        print(f"jaxport: interrupted.{kept}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush complains
        return PIPE_CLOSED
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    except MemoryError:
        message = "Out of memory. Try a smaller grid, fewer assets or fewer periods."
    print(f"jaxport: error: {message}", file=sys.stderr)
    return BAD_INPUT


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM both leave the block as a KeyboardInterrupt, wherever they land."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupted = threading.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def on_unraisable(event: Any) -> None:
        # Python drops an exception raised in a garbage-collection callback, and JAX has one.
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        else:
            usual_hook(event)

    usual_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    usual_handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except Exception:
        # An extension module that is interrupted while it loads raises an error of its own.
        if interrupted.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
