"""`jaxport data`: what was understood from files of prices, holdings or assets."""

import argparse
import io
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from jaxport.errors import InputError
from jaxport.reading.options import CHOICES, HELP, LISTS

if TYPE_CHECKING:
    import pandas as pd

LIST_BYTES = 2**22  # a larger file is not read a second time just for a hint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files or folders; of prices, unless a flag says otherwise"
    )
    parser.add_argument("--csv", action="store_true", help="print the clean table instead")
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--returns", action="store_true", help="the files hold returns (implied by --units)")
    kinds.add_argument(
        "--holdings", action="store_true", help="the files list an account's or a fund's holdings"
    )
    kinds.add_argument(
        "--assets", action="store_true", help="the files hold facts by ticker, such as sectors"
    )
    parser.add_argument("--prices", metavar="FILE", help="prices, for holdings that give only shares")
    overrides = parser.add_argument_group("overrides", "Each is also a key of the config's [data] table.")
    for key, text in HELP.items():
        flag = "--" + key.replace("_", "-")
        if key in LISTS:
            overrides.add_argument(flag, type=lambda items: items.split(","), metavar="A,B", help=text)
        else:
            overrides.add_argument(flag, choices=CHOICES.get(key), help=text)


def run(args: argparse.Namespace) -> int:
    from jaxport.cli import understood
    from jaxport.reading.frames import notices_of
    from jaxport.reading.holdings.assets import read_assets
    from jaxport.reading.holdings.holdings import read_holdings
    from jaxport.reading.prices.prices import read_prices, read_returns

    options = {key: getattr(args, key) for key in HELP}
    if args.prices and not args.holdings:
        raise InputError("--prices puts a value on holdings. Add --holdings, or give the prices as FILE.")
    describe: Callable[[pd.DataFrame], str]
    if args.holdings:
        table = read_holdings(args.files, read_prices(args.prices) if args.prices else None, **options)
        describe = understood.describe_holdings
    elif args.assets:
        table, describe = read_assets(args.files, **options), understood.describe_assets
    elif args.returns or args.units:
        table, describe = read_returns(args.files, **options), partial(understood.describe, kind="returns")
    else:
        try:
            table, describe = read_prices(args.files, **options), partial(understood.describe, kind="prices")
        except InputError as error:
            hint = "" if "the limit of" in str(error) else _other_kind(args.files)
            raise InputError(f"{error}{hint}") from None
    if args.csv:
        for notice in notices_of(table):
            print(notice, file=sys.stderr)
        _print_csv(table)
    else:
        print(describe(table))
    return 0


def _other_kind(files: list[str]) -> str:
    """The flag that was forgotten, if what fails as prices is a small list by ticker."""
    from jaxport.reading.holdings.assets import read_assets

    with suppress(InputError, OSError):
        if all(Path(file).is_file() and Path(file).stat().st_size < LIST_BYTES for file in files):
            read_assets(files)
            return "\nIt has a row for each ticker. If it is not prices, add --holdings or --assets."
    return ""


def _print_csv(table: "pd.DataFrame") -> None:
    from jaxport.analysis.export import defuse

    def inert(cell: object) -> object:
        """The reader takes off one apostrophe, so text that starts with one gets another."""
        return "'" * cell.startswith("'") + defuse(cell) if isinstance(cell, str) else cell

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # a file, so it must not depend on the locale
    table = table.rename(index=inert, columns=inert)
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map(inert)
    table.to_csv(sys.stdout, lineterminator="\n")
