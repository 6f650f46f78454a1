"""`jaxport data`: what was understood from price files."""

import argparse
import io
import sys

from jaxport.reading.options import CHOICES, HELP, LISTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files or folders of prices")
    parser.add_argument("--csv", action="store_true", help="print the clean table instead")
    parser.add_argument("--returns", action="store_true", help="the files hold returns (implied by --units)")
    overrides = parser.add_argument_group("overrides", "Each is also a key of the config's [data] table.")
    for key, text in HELP.items():
        flag = "--" + key.replace("_", "-")
        if key in LISTS:
            overrides.add_argument(flag, type=lambda items: items.split(","), metavar="A,B", help=text)
        else:
            overrides.add_argument(flag, choices=CHOICES.get(key), help=text)


def run(args: argparse.Namespace) -> int:
    from jaxport.cli.understood import describe
    from jaxport.reading.prices import read_prices, read_returns

    kind = "returns" if args.returns or args.units else "prices"
    read = read_returns if kind == "returns" else read_prices
    table = read(args.files, **{key: getattr(args, key) for key in HELP})
    if args.csv:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # a file, so it must not depend on the locale
        # The apostrophe keeps a spreadsheet from running a ticker as a formula; the reader takes it off.
        names = [f"'{name}" if name.startswith(("=", "+", "-", "@", "'")) else name for name in table.columns]
        table.to_csv(sys.stdout, header=names, lineterminator="\n")
    else:
        print(describe(table, kind))
    return 0
