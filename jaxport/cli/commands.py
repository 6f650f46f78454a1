"""What `init`, `sweep` and `report` do. Each imports what it needs, so that `--help` stays instant."""

import shlex
from argparse import Namespace
from pathlib import Path

import jaxport
from jaxport import progress
from jaxport.cli.ordering import example_command
from jaxport.errors import InputError
from jaxport.home import expand_home

EXAMPLE = Path(__file__).parent.parent / "example"
# The example files that each template needs beside its config and the prices.
TEMPLATES = {
    "rebalance": ("assets.csv", "positions.csv"),
    "backtest": ("assets.csv",),
    "stress": ("assets.csv", "positions.csv"),
    "research": ("signal.csv",),
}


def init(args: Namespace) -> int:
    folder = expand_home(args.folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder to write the example in.")
    names = {"config.toml": f"{args.template or 'config'}.toml"}
    names |= {name: name for name in ("prices.csv", *TEMPLATES.get(args.template, ()), "NOTICE")}
    files = {folder / name: (EXAMPLE / source).read_bytes() for name, source in names.items()}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and would be overwritten. Name another folder, or move it.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)
    written = "prices" if args.template is None else f"files ({', '.join(list(names)[1:-1])})"
    print(f"Wrote a config and example {written} to {folder}. The prices are for examples only: see NOTICE.")
    print(
        "Next:", shlex.join(["jaxport", "sweep", str(folder / "config.toml"), "--out", str(folder / "run")])
    )
    return 0


def sweep(args: Namespace) -> int:
    from jaxport.cli.toml import read_toml

    config, out = expand_home(args.config), expand_home(args.out)
    solver = read_toml(config).get("solver")
    with progress.shown(False if isinstance(solver, dict) and solver.get("progress") is False else None):
        progress.report("reading")
        from jaxport.cli.config import read_config

        market, mandate, keywords = read_config(config)
        flags = {name: getattr(args, name) for name in ("workers", "address", "device", "compile")}
        keywords |= {name: value for name, value in flags.items() if value is not None}
        result = jaxport.sweep(market, mandate, out=out, fresh=args.fresh, **keywords)
        progress.report("writing the report")
        *tables, last = (path.name for path in result.to_csv(out))
        page = result.to_html(out / "report.html")
    print(result.summary())
    is_plan = "realised_wealth" not in result.cells
    print(f"\nOpen {page}. The tables are beside it: {', '.join(tables)} and {last}.")
    if is_plan and result.info.wealth_is_stated and (command := example_command(result, out)):
        print(f"For a cell's orders: {command}")
    return 0 if result.ok else 1


def report(args: Namespace) -> int:
    folder = expand_home(args.folder)
    result = jaxport.load(folder)
    page = result.to_html(folder / "report.html")
    partial = "" if result.complete else f" of the {result.info.cells_requested:,} requested: a partial run"
    print(f"Wrote {page} for {len(result.cells):,} cells{partial}.")
    return 0
