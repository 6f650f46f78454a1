"""`jaxport orders`: one cell's first trades, in money and in shares."""

import argparse
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxport.errors import InputError
from jaxport.home import expand_home

if TYPE_CHECKING:
    import pandas as pd

    from jaxport.result import Plan, Result

AXES = ("model", "cardinality", "risk_aversion", "policy")
ADJUSTED = "Adjusted prices may not be today's quotes"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder of a plan")
    cell = parser.add_argument_group("which cell", "Give each axis that has more than one value, or --cell.")
    cell.add_argument("--cardinality", "-K", "-k", type=int, metavar="K", help="the most assets held")
    cell.add_argument("--risk-aversion", "--theta", type=float, metavar="THETA", help="from 0 to 1")
    cell.add_argument("--model", help="such as nominal or pessimistic")
    cell.add_argument("--policy", choices=["forward", "horizon"])
    cell.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a varied setting; one flag for each",
    )
    cell.add_argument("--cell", type=int, metavar="N", help="its number in cells.csv")
    parser.add_argument(
        "--prices",
        metavar="FILE",
        help="a list of tickers and prices, or a price history (default: the run's last prices)",
    )
    parser.add_argument("--holdings", metavar="FILE", help="the shares now held (default: the config's file)")
    parser.add_argument(
        "--lot", default="1", metavar="N", help="shares in a lot (default: 1), or a file of tickers and lots"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also save the orders as CSV")


def example_command(result: "Result", folder: Path) -> str | None:
    """The command for the plan that the summary proposes, or else for one in the middle of the grid."""
    from jaxport.analysis.prose.stress_answer import proposed

    cells = result.cells[result.cells["objective"].notna()]
    if cells.empty:
        return None
    if (chosen := proposed(result)) is not None:
        cells = cells[cells["cell"] == chosen["cell"]]
    words = []
    for axis in _open_axes(result):
        values = cells[axis].unique()
        value = values[0 if axis in ("model", "policy") else len(values) // 2]
        cells = cells[cells[axis] == value]
        words += [_flag(axis), _text(value) if axis in AXES else f"{axis}={_text(value)}"]
    if any(name.startswith("-") or not name.isprintable() for name in words[1::2]):
        words = ["--cell", str(cells["cell"].iloc[0])]  # such a name would not survive being pasted
    return shlex.join(["jaxport", "orders", str(folder), *words])


def _open_axes(result: "Result") -> list[str]:
    return [axis for axis in (*AXES, *result.info.varied) if result.cells[axis].nunique() > 1]


def _flag(axis: str) -> str:
    return "--" + axis.replace("_", "-") if axis in AXES else "--vary"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def run(args: argparse.Namespace) -> int:
    from jaxport.analysis.export import write_csv
    from jaxport.analysis.orders import SplitWarning
    from jaxport.reading.frames import notices_of
    from jaxport.reading.holdings.holdings import read_holdings
    from jaxport.store.folder import load

    result = load(args.folder)
    if "realised_wealth" in result.cells and not args.prices:
        raise InputError(
            f"{args.folder} is a backtest, whose trades lie in the past. For today's orders, sweep with "
            'method = "plan" in [estimate], as `jaxport init DIR --template rebalance` does.'
        )
    plan = _choose(result, args)
    prices, source, notices = _prices(args.prices, result)
    if prices is None and not (args.holdings or args.lot != "1"):
        orders = _in_money(plan, result)
    elif prices is None:
        raise InputError("This run has no prices, which --holdings and --lot need. Give --prices FILE.")
    else:
        holdings = read_holdings(args.holdings, prices) if args.holdings else None
        with warnings.catch_warnings(action="ignore", category=SplitWarning):  # it is also a notice
            orders = plan.orders(prices, _lot(args.lot), holdings)
        notices += [] if holdings is None else notices_of(holdings)
    if args.out:
        write_csv(orders.round({"value": 6}), _free(expand_home(args.out)))
    _show(plan, orders, source, notices_of(orders) + notices)
    if args.out:
        print(f"\nSaved to {args.out}.")
    return 0


def _choose(result: "Result", args: argparse.Namespace) -> "Plan":
    from jaxport.reading.frames import some

    varied: dict[str, Any] = {}
    labelled = [name for name in result.info.varied if result.cells[name].dtype.kind not in "iuf"]
    for setting in args.vary:
        name, _, value = setting.partition("=")  # a label may have the sign in it, and so may a limit's name
        if name.strip() in labelled:
            varied[name.strip()] = value
            continue
        name, _, value = setting.rpartition("=")
        try:
            varied[name.strip()] = float(value if name else "")
        except ValueError:
            raise InputError(
                f"--vary takes a name and a number, as in max_turnover=0.2, not {setting!r}."
            ) from None
    axes = {axis: getattr(args, axis) for axis in AXES}
    lacking = [axis for axis in _open_axes(result) if (axes | varied).get(axis) is None]
    if lacking and args.cell is None and set(varied) <= set(result.info.varied):
        choices = "".join(
            f"\n    {_flag(axis)} {'' if axis in AXES else axis + '='}"
            + some(map(_text, result.cells[axis].unique()))
            for axis in lacking
        )
        example = example_command(result, args.folder)
        raise InputError(
            f"The run has {len(result.cells):,} cells, each with its own orders. Choose one value of each of:"
            + choices
            + (f"\nFor example: {example}" if example else "")
        )
    return result.cell(args.cell, **axes, vary=varied)


def _prices(file: str | None, result: "Result") -> tuple[Any, str, list[str]]:
    """The prices, where they are from, and notices."""
    from jaxport.reading.frames import notices_of
    from jaxport.reading.holdings.quote_lists import read_quotes

    if file:
        prices = read_quotes(file)
        source = f"The last row of {file}, of {prices.name}. {ADJUSTED}." if prices.name else f"From {file}."
        return prices, source, notices_of(prices)
    stored = result.info.provenance or {}
    if not stored.get("last_prices"):
        return None, "This run has none, so the orders are in money. For shares, give --prices FILE.", []
    date = f", of {stored['prices_date']}" if stored["prices_date"] else ""
    return (
        stored["last_prices"],
        f"The run's last prices{date}. {ADJUSTED}: give those with --prices FILE.",
        [],
    )


def _lot(given: str) -> Any:
    from jaxport.reading.holdings.quote_lists import read_lots

    try:
        return float(given)
    except ValueError:
        return read_lots(given)


def _in_money(plan: "Plan", result: "Result") -> "pd.DataFrame":
    from jaxport.analysis.order_inputs import NO_WEALTH

    plan._need_portfolio()
    if not result.info.wealth_is_stated:
        raise InputError(NO_WEALTH)
    trades = plan.trades.query("period == 1")
    orders = trades[["asset"]].assign(value=trades["trade"] * result.info.initial_wealth)
    orders.attrs["notices"] = ["These are the plan's own amounts, with no cash set aside for their costs."]
    return orders.sort_values("value", key=lambda value: value.where(value < 0, 1 / value))


def _free(path: Path) -> Path:
    """Earlier orders may be replaced, but a slip of the hand must not cost the holdings file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'orders.csv'}.")
    if path.is_file():
        with path.open("rb") as file:
            if file.readline(100).strip() not in (b"asset,shares,price,value", b"asset,value", b""):
                raise InputError(f"{path} exists, and is not a file of orders. Name another, or move it.")
    return path


def _show(plan: "Plan", orders: "pd.DataFrame", source: str, notices: list[str]) -> None:
    from jaxport.analysis.orders import CHECK_FIRST
    from jaxport.analysis.prose.summary import lay_out
    from jaxport.analysis.prose.wording import Facts, TextTable

    forms = {"asset": "{}", "shares": "{:+,.12g}", "price": "{:,.8g}", "value": "{:+,.2f}"}
    rows = [[forms[name].format(part) for name, part in row.items()] for row in orders.to_dict("records")]
    table = TextTable([name.capitalize() for name in orders.columns], rows)
    values, totals = orders["value"], orders.attrs
    money = f"sales {abs(values[values < 0].sum()):,.2f}, purchases {values[values > 0].sum():,.2f}"
    if "cash" in totals:
        money += f", costs {totals['cost']:,.2f}; cash afterwards {totals['cash']:z,.2f}"
        money += f" in an account of {totals['wealth']:,.2f}"
    facts: Facts = [("Orders", table if rows else "There is nothing to trade."), ("Money", money)]
    facts.append(("Prices", source))
    # A warning comes last, where a long table cannot push it off the screen.
    for notice in sorted(notices, key=lambda notice: notice.startswith(CHECK_FIRST)):
        facts.append(("WARNING" if notice.startswith(CHECK_FIRST) else "Notice", notice))
    print(lay_out(plan._heading(), facts))
