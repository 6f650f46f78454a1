"""Moving rows between the host and a search's tables. A compiled kernel takes them a chunk at a time."""

from jaxtyping import Int

from jaxport.solver.kernels.operations import Array, Rows, xp
from jaxport.solver.problem.arrays import Findings, Links, Posed, Tally
from jaxport.solver.problem.nested import mapped

ByProblem = tuple[Posed, Tally, Findings, Links | None]
Start = tuple[Posed, Tally, tuple[Array, Array], Links | None]  # with the prices and the trade prices


def write_rows(tables: Rows, chunk: Rows, first: Int[Array, ""]) -> Rows:
    return mapped(lambda table, rows: xp.overwrite(table, rows, first), tables, chunk)


def write_problems(tables: ByProblem, chunk: Start, first: Int[Array, ""]) -> ByProblem:
    """Nothing has been found of them yet, so their findings need not be sent."""
    posed, tally, (prices, trade_prices), links = chunk
    none = mapped(lambda table: xp.zeros((len(prices), *table.shape[1:]), table.dtype), tables[2])
    return write_rows(
        tables, (posed, tally, none._replace(prices=prices, trade_prices=trade_prices), links), first
    )


def read_rows(tables: Rows, rows: Int[Array, " rows"]) -> Rows:
    return mapped(lambda table: xp.rows_of(table, rows), tables)
