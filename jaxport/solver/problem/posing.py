"""From cells to problems: the mandate and the market of each, over some periods, from given weights."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxport.model.mandate.frozen_holdings import widened
from jaxport.model.records import Cells, Moments, Rules
from jaxport.model.risk import Risk
from jaxport.solver.problem.arrays import Dealing, Groups, Posed, Scalars
from jaxport.solver.problem.limit_rows import LimitRows
from jaxport.solver.problem.nested import take
from jaxport.solver.problem.pieces import Span, intervals_and_bits, long_span, most_holdings, short_span
from jaxport.solver.problem.problems import Problems
from jaxport.solver.problem.scalars import fill_scalars
from jaxport.solver.problem.tolerances import LIMIT_KEPT
from jaxport.solver.problem.usage import total

Made = TypeVar("Made")


class Posing:
    """The models and variants of a shard, stacked once so that posing a period is a few gathers.

    An array that all variants share has one row.
    """

    def __init__(
        self, moments: Sequence[Moments], variants: Sequence[Rules], cardinality: float = np.inf
    ) -> None:
        """`cardinality` is the least that will be asked for."""
        self.moments, self.variants, self.cardinality = moments, variants, cardinality
        self.periods, self.assets = variants[0].max_position.shape
        self.mean = np.stack([each.mean for each in moments])
        self.risk_scale = np.array([each.risk_scale for each in moments])
        self.frozen = variants[0].frozen
        self.lending = self._stack(lambda rules: rules.lending_rate)
        self.spread = self._stack(lambda rules: rules.borrowing_rate) - self.lending
        self.buying_cost = self._stack(lambda rules: rules.transaction_cost)
        self.selling_cost = self._stack(lambda rules: _given(rules.selling_cost, rules.transaction_cost))
        self.short_fee, self.trade_fee, self.min_trade, self.benchmark, self.impact = (
            self._optional(name) for name in ("short_fee", "trade_fee", "min_trade", "benchmark", "impact")
        )
        self.max_purchase, self.max_sale = (
            self._optional(name, np.inf) for name in ("max_purchase", "max_sale")
        )
        self.long, self.short = (
            Span(*(_stacked(parts) for parts in zip(*self._each(span), strict=True)))
            for span in (long_span, short_span)
        )
        self.room = _stacked(self._each(most_holdings))

        self.rows = LimitRows(variants, cardinality)
        self.form, self.members, self.sums = self.rows.form, self.rows.members, self.rows.sums
        by_asset = (
            *self.long,
            *self.short,
            self.buying_cost,
            self.selling_cost,
            self.short_fee,
            self.trade_fee,
            self.impact,
        )
        varied = any(part is not None and len(part) > 1 for part in by_asset)
        # Whether the pieces lie around the previous weights.
        self.pieces_move = self.form.trading or self.max_purchase is not None or self.max_sale is not None
        self.own_dealing = varied or self.pieces_move or self.frozen is not None

    def with_variants(self, variants: Sequence[Rules]) -> "Posing":
        """Of the same form, so that the same kernels serve."""
        other = Posing(self.moments, variants, self.cardinality)
        other.own_dealing |= self.own_dealing
        return other

    def most_held(self, cells: Cells) -> int:
        """In any period of any of these cells."""
        frozen = 0 if self.frozen is None else self.frozen.sum(axis=1).max()
        return int(max(min(cells.cardinality.max(), self.room.max()), frozen))

    def _each(self, make: Callable[[Rules], Made]) -> list[Made]:
        """What depends only on the limits on positions and cash, made once for variants that share those."""
        keys = [
            tuple(map(id, (each.min_position, each.max_position, each.max_short, each.min_cash)))
            for each in self.variants
        ]
        made = {key: make(each) for key, each in dict(zip(keys, self.variants, strict=True)).items()}
        return [made[key] for key in keys]

    def _stack(self, of: Callable[[Rules], np.ndarray]) -> np.ndarray:
        return _stacked([of(rules) for rules in self.variants])

    def _optional(self, name: str, off: float = 0.0) -> np.ndarray | None:
        if all(getattr(rules, name) is None for rules in self.variants):
            return None
        none = np.full((self.periods, self.assets), off)
        return self._stack(lambda rules: _given(getattr(rules, name), none))

    @cached_property
    def _covariances(self) -> tuple[np.ndarray, list[Risk], np.ndarray]:
        """The number of each model's risk in each period, the risk of each number, and its variances."""
        numbers: dict[Risk, int] = {}
        table = [[numbers.setdefault(risk, len(numbers)) for risk in each.risks] for each in self.moments]
        return np.array(table), list(numbers), np.array([risk.diagonal() for risk in numbers])

    def _typical(self, model: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "4 cells"]:
        """The median and the largest of the absolute means, and the same of the variances."""
        if at.shape[1] == 1:
            return self._typical_by_period[:, model, at[:, 0]]
        numbers, _, variances = self._covariances
        sizes = (np.abs(self.mean[:, at[0]]), variances[numbers[:, at[0]]])
        return np.array([of(part, axis=(1, 2)) for part in sizes for of in (np.median, np.max)])[:, model]

    @cached_property
    def _typical_by_period(self) -> np.ndarray:
        numbers, _, variances = self._covariances
        means = [of(np.abs(self.mean), axis=2) for of in (np.median, np.max)]
        return np.array([*means, *(of(variances, axis=1)[numbers] for of in (np.median, np.max))])

    def pose(
        self,
        cells: Cells,
        periods: slice,
        previous: Float[np.ndarray, "cells assets"],
        later: Int[np.ndarray, " cells"] | None = None,
    ) -> Problems:
        """`later` moves each problem on by some periods, in which nothing may be frozen."""
        form, previous = self.form, previous[:, None]
        at = np.arange(periods.start, periods.stop)[None] + (0 if later is None else later[:, None])

        def of(values: np.ndarray, first: np.ndarray | int) -> np.ndarray:
            return values.reshape(-1, *values.shape[2:]).take(first * self.periods + at, axis=0)

        def pick(values: np.ndarray) -> np.ndarray:
            return of(values, 0 if len(values) == 1 else cells.variant[:, None])

        frozen = None if self.frozen is None else self.frozen[periods]
        long, short = (Span(*map(pick, span)) for span in (self.long, self.short))
        min_trade = 0.0 if self.min_trade is None else pick(self.min_trade)
        most_traded = [None if most is None else pick(most) for most in (self.max_purchase, self.max_sale)]
        intervals, allowed = intervals_and_bits(form, long, short, previous, min_trade, frozen, *most_traded)
        shape = (len(cells), periods.stop - periods.start, self.assets)

        def dealt(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, shape) if self.own_dealing else values

        dealing = Dealing(
            tuple(dealt(span.low) for span in intervals),
            tuple(dealt(span.high) for span in intervals),
            dealt(pick(self.buying_cost)),
            dealt(pick(self.selling_cost)),
            *(
                None if fee is None else dealt(pick(fee))
                for fee in (self.short_fee, self.trade_fee, self.impact)
            ),
        )
        tied = None if frozen is None or len(frozen) == 1 else frozen & (np.arange(len(frozen)) > 0)[:, None]
        groups = take(Groups(self.members, self.sums, None), periods)._replace(frozen=tied)

        covariance, risks, pull, idle_risk = self._risks(cells.model * self.periods + at[:, 0], shape[1])
        lending = pick(self.lending)[:, :, None]
        posed = Posed[np.ndarray](
            scalars=np.zeros((len(cells), len(Scalars._fields))),
            gain=of(self.mean, cells.model[:, None]) - lending,
            previous=previous,
            spread=pick(self.spread)[:, :, None] + np.zeros((len(cells), 1, 1)),
            least=of(self.rows.least, cells.variant[:, None]),
            most=of(self.rows.most, cells.variant[:, None]),
            slack=np.full((*shape[:2], sum(form.counts)), LIMIT_KEPT) if form.has_side_limits else None,
            pull=pull,
            idle_risk=idle_risk,
            dealing=dealing,
        )
        problems = Problems(
            form,
            groups,
            posed,
            np.broadcast_to(allowed, shape),
            risks,
            self.own_dealing,
            np.arange(len(cells)),
        )
        problems.cardinality[:] = np.minimum(cells.cardinality[:, None], pick(self.room))
        problems.scalars.covariance[:] = covariance
        if frozen is not None and frozen[0].any():
            self._widen(problems, cells, periods)
        gross = 0.0 if self.benchmark is None else np.abs(self.benchmark).sum(axis=2).max()
        sizes = self._typical(cells.model, at)
        fill_scalars(problems, cells.risk_aversion, self.risk_scale[cells.model], lending, sizes, gross)
        return problems

    def _risks(
        self, starts: np.ndarray, periods: int
    ) -> tuple[np.ndarray, list[tuple[Risk, ...]], np.ndarray | None, np.ndarray | None]:
        """`Scalars.covariance`, `Problems.risks`, `Posed.pull` and `Posed.idle_risk`.

        `starts` numbers the model and the first period of each problem.
        """
        starts, which = np.unique(starts, return_inverse=True)
        numbers, known, _ = self._covariances
        at = starts[:, None] + np.arange(periods)
        distinct: dict[tuple[int, ...], int] = {}
        rows = [distinct.setdefault(tuple(row), len(distinct)) for row in numbers.take(at).tolist()]
        covariance, risks = (
            np.array(rows)[which],
            [tuple(known[number] for number in row) for row in distinct],
        )
        if self.benchmark is None:
            return covariance, risks, None, None
        benchmark = self.benchmark[0, at % self.periods]
        pull = np.empty(benchmark.shape)
        for place in np.ndindex(at.shape):
            pull[place] = 2 * known[numbers.take(at[place])].times(benchmark[place])
        return covariance, risks, pull[which], total(pull * benchmark)[which] / 2

    def _widen(self, problems: Problems, cells: Cells, periods: slice) -> None:
        most, previous = self.form.split(problems.posed.most), problems.posed.previous[:, 0]
        for variant in np.unique(cells.variant):
            rows = np.flatnonzero(cells.variant == variant)
            for at, period in enumerate(range(periods.start, periods.stop)):
                wide = widened(
                    self.variants[variant], period, most.holdings[rows, at, 0], previous[rows], at > 0
                )
                most.budget[rows, at, 0] = 1 - wide.min_cash
                most.holdings[rows, at] = np.column_stack([wide.cardinality, wide.holding_highs])
                most.sums[rows, at], most.gross[rows, at] = (
                    wide.weight_highs / self.rows.sum_scale,
                    wide.max_gross[:, None],
                )


def _given(value: np.ndarray | None, otherwise: np.ndarray | float) -> np.ndarray:
    return np.asarray(otherwise) if value is None else value


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    if all(each is arrays[0] or np.array_equal(each, arrays[0]) for each in arrays):
        return arrays[0][None]
    return np.stack(arrays)
