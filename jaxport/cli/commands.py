"""What `init`, `sweep` and `report` do. Each imports what it needs, so that `--help` stays instant."""

import shlex
from argparse import Namespace
from pathlib import Path

import jaxport
from jaxport.errors import InputError

EXAMPLE = Path(__file__).parent.parent / "example"


def init(args: Namespace) -> int:
    folder = args.folder.expanduser()
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder to write the example in.")
    files = {folder / name: (EXAMPLE / name).read_bytes() for name in ("config.toml", "prices.csv", "NOTICE")}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and would be overwritten. Name another folder, or move it.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)
    print(f"Wrote a config and example prices to {folder}. The prices are for examples only: see NOTICE.")
    print(
        "Next:", shlex.join(["jaxport", "sweep", str(folder / "config.toml"), "--out", str(folder / "run")])
    )
    return 0


def sweep(args: Namespace) -> int:
    from jaxport.cli.config import read_config

    market, mandate, keywords = read_config(args.config.expanduser())
    flags = {"workers": args.workers, "address": args.address, "device": args.device}
    keywords |= {name: value for name, value in flags.items() if value is not None}
    out = args.out.expanduser()
    result = jaxport.sweep(market, mandate, out=out, fresh=args.fresh, **keywords)
    result.to_csv(out)
    page = result.to_html(out / "report.html")
    print(result.summary())
    print(f"\nOpen {page}. The tables are beside it: cells.csv, periods.csv and weights.csv.")
    return 0 if result.ok else 1


def report(args: Namespace) -> int:
    folder = args.folder.expanduser()
    result = jaxport.load(folder)
    page = result.to_html(folder / "report.html")
    partial = "" if result.complete else f" of the {result.info.cells_requested:,} requested: a partial run"
    print(f"Wrote {page} for {len(result.cells):,} cells{partial}.")
    return 0
