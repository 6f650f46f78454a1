"""The assets still in play, with their covariances factorised for the kernels."""

import numpy as np

from jaxport.model.risk import DenseRisk, Risk
from jaxport.solver.backend.builds import Need
from jaxport.solver.backend.shapes import Extent, Options, Shape, blank_shared
from jaxport.solver.problem.arrays import Dealing, Multipliers, Nodes, Posed
from jaxport.solver.problem.nested import mapped
from jaxport.solver.problem.problems import SCALAR, Problems
from jaxport.solver.problem.tolerances import LIMIT_KEPT
from jaxport.solver.search.asset_scores import typical
from jaxport.solver.search.effort import SearchContext
from jaxport.solver.search.factorisation import Modes, Split, low_rank, modes_of, restricted, split_all

# Up to this width a factor covariance is formed, since its block allows a larger diagonal.
DENSE_WIDTH = 128
# For a large tree, it is formed and tuned up to this width.
TUNED_WIDTH = 512
# Working sets shrink only to powers of two from this up, since each width is a compilation.
NARROWEST = 64
# The first stiffness, as shares of a typical curvature and slope.
RISK_STIFFNESS, REWARD_STIFFNESS = 0.45, 0.7
# Padding is made so stiff that it takes no share of the budget.
PADDING_STIFFNESS = 1e6


def padded_width(size: int) -> int:
    """Sizes are rounded up, so that similar problems share a compilation."""
    step = max(1 << max(size.bit_length() - 4, 0), 8)
    return size + -size % step


def width_for(size: int, universe: int) -> int:
    """Of a working set of `size` assets."""
    whole = padded_width(universe)
    width = max(1 << (size - 1).bit_length(), NARROWEST)
    return width if width < 0.8 * whole else whole


def pad_columns(values: np.ndarray, width: int, fill: float = 0) -> np.ndarray:
    if values.shape[-1] == width:
        return values
    padded = np.full((*values.shape[:-1], width), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


class WorkingSet:
    """Every asset outside `assets` is zero in every open node.

    Its arrays have the shape of the kernel that will search it: further assets, limits and slots are padding.
    """

    def __init__(
        self,
        context: SearchContext,
        problems: Problems,
        assets: np.ndarray,
        width: int,
        precision: type,
        *,
        nodes: int = 0,
        tuned: bool = False,
        linked: bool = False,
    ) -> None:
        """`width` is what a kernel of its own would have. `tuned` searches for larger diagonals."""
        self.device, self.assets, (periods, self.universe) = (
            context.device,
            assets,
            problems.allowed.shape[1:],
        )
        self.in_use = np.unique(problems.scalars.covariance).astype(int)
        risks = [risk for index in self.in_use for risk in problems.risks[index]]
        sums = problems.groups.sums
        sums = None if sums is None else np.tile(sums[:, :, assets], (len(self.in_use), 1, 1))
        # Periods with one covariance share its factorisation, unless they also differ in their sums.
        distinct = list(dict.fromkeys(risks)) if sums is None else risks
        place = {risk: index for index, risk in enumerate(distinct)}
        rows = np.array([place[risk] for risk in risks] if sums is None else range(len(risks))).reshape(
            -1, periods
        )
        blocks = [self._restrict(risk, width, context.tuning.factor_form, tuned=tuned) for risk in distinct]
        split = split_all(blocks, context.scores.importance(assets) if tuned else None, context.diagonals)
        metric = context.scores.metric(assets, split.variances)
        modes = modes_of(
            split.shared, metric, sums, precision, is_root=split.is_root, has_scipy=context.is_wide
        )
        self._typical_variance = typical(split.variances)[rows].mean(axis=1)

        self.rank = padded_width(split.shared.shape[2]) if split.is_root else 0
        self.need = self._need(context, problems, width, precision, nodes, linked)
        self.build = self.device.build_for(self.need)
        self.shape, self.width = self.build.shape, self.build.shape.room.width
        ranges = zip(self.shape.form.columns(), problems.form.counts, strict=True)
        self.limit_columns = np.array([at.start + step for at, count in ranges for step in range(count)])
        self.groups, self.covariances = blank_shared(self.shape)
        for padded, given in zip(self.groups, problems.groups, strict=True):
            if padded is not None and given is not None:
                padded[(*map(slice, given.shape[:-1]), slice(len(assets)))] = given[..., assets]
        self._fill(rows, split, modes)

    def _restrict(self, risk: Risk, width: int, factor_form: bool, *, tuned: bool) -> Risk:
        whole, wide = len(self.assets) == self.universe, width > DENSE_WIDTH and factor_form
        risk = risk if whole else restricted(risk, self.assets)
        if isinstance(risk, DenseRisk):
            return low_rank(risk) if wide else risk
        # With many factors, part of the risk that they stand for can move to the diagonal.
        if wide and width > padded_width(risk.root.shape[1]) * (4 if tuned and risk.specific.any() else 1.5):
            return risk
        return DenseRisk(risk.block(np.arange(len(self.assets))))

    def _need(
        self,
        context: SearchContext,
        problems: Problems,
        width: int,
        precision: type,
        nodes: int,
        linked: bool,
    ) -> Need:
        posed, periods, size = problems.posed, problems.allowed.shape[1], len(self.assets)
        present = (part is not None for part in (posed.pull, *posed.dealing[-3:], problems.groups.frozen))
        options = Options._make([*present, problems.own_dealing, context.linked])
        capacity = context.capacity(periods * width, periods * width * (self.rank or width))
        room = Extent(width, self.rank, context.slots, capacity.problems, capacity.nodes)
        sizes = capacity.sizes(width, context.most_held)
        sizes = sizes if context.tuning.shelf else sizes._replace(shelf=0)
        ideal = Shape(problems.form, periods, precision is np.float64, options, room, sizes, capacity.chunk)
        least = ideal._replace(
            options=options._replace(linked=linked),
            room=Extent(size, self.rank, len(self.in_use), len(problems), nodes),
            sizes=sizes._replace(support=min(context.most_held, size)),
        )
        return Need(least, ideal)

    def _fill(self, rows: np.ndarray, split: Split, modes: Modes) -> None:
        """`rows` has the covariance of each slot in each period."""
        size, width, sums = len(self.assets), self.width, modes.rigid.shape[2]
        table = mapped(lambda part: part[: len(rows)], self.covariances)
        in_order = len(split.shared) == rows.size

        def of(values: np.ndarray) -> np.ndarray:
            return values.reshape(*rows.shape, *values.shape[1:]) if in_order else values[rows]

        relative = split.variances / np.maximum(split.variances.max(axis=1, keepdims=True), 1e-200)
        table.diagonal[..., :size], table.relative_variance[..., :size] = (
            of(split.diagonal),
            of(np.maximum(relative, 1e-6)),
        )
        table.shared[..., :size, : split.shared.shape[2]] = of(split.shared)
        if table.turned is not None:
            table.turned[:] = table.shared.mT
        # The sums' coordinates follow the assets' padding, and their modes are the last.
        found, rigid = modes.spectrum.shape[1], table.spectrum.shape[2] - self.shape.form.counts.sums
        self.covariances.metric[:], table.spectrum[..., :found] = PADDING_STIFFNESS, of(modes.spectrum)
        for source, place in ((slice(size), slice(size)), (slice(size, None), slice(width, width + sums))):
            table.metric[..., place], scale = (
                of(modes.metric[:, source]),
                np.sqrt(modes.metric[:, source, None]),
            )
            for basis, columns in ((modes.basis, slice(found)), (modes.rigid, slice(rigid, rigid + sums))):
                table.to_modes[..., place, columns] = of(basis[:, source] * scale)
                table.from_modes[..., columns, place] = of(basis[:, source] / scale).mT

    def columns(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """The working set's columns of an array over all assets."""
        whole = len(self.assets) == self.universe
        return pad_columns(values if whole else values.take(self.assets, axis=-1), self.width, fill)

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `columns`."""
        if len(self.assets) == self.universe:
            return values[..., : self.universe]
        whole = np.zeros((*values.shape[:-1], self.universe), values.dtype)
        whole[..., self.assets] = values[..., : len(self.assets)]
        return whole

    def limits(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """With a column for each limit of the kernel."""
        count = sum(self.shape.form.counts)
        if values.shape[-1] == count:
            return values
        padded = np.full((*values.shape[:-1], count), fill, values.dtype)
        padded[..., self.limit_columns] = values
        return padded

    def padded(self, nodes: Nodes) -> Nodes:
        """From a column for each of `assets`. Padding has only the piece that is zero."""
        (tangent, prices, trade_prices), width = nodes.multipliers, self.width
        multipliers = Multipliers(
            pad_columns(tangent, width), self.limits(prices), pad_columns(trade_prices, width)
        )
        allowed = pad_columns(nodes.allowed, width, 1 << self.shape.form.shorts)
        return nodes._replace(allowed=allowed, multipliers=multipliers)

    def unpadded(self, nodes: Nodes) -> Nodes:
        (tangent, prices, trade_prices), size = nodes.multipliers, len(self.assets)
        multipliers = Multipliers(
            tangent[..., :size], prices[..., self.limit_columns], trade_prices[..., :size]
        )
        return nodes._replace(allowed=nodes.allowed[..., :size], multipliers=multipliers)

    def posed(self, problems: Problems) -> Posed:
        posed, given, options = problems.posed, problems.scalars, self.shape.options
        gain, previous, pull, dealing = mapped(
            self.columns, (posed.gain, posed.previous, posed.pull, posed.dealing)
        )
        scalars, slot = posed.scalars.copy(), np.searchsorted(self.in_use, given.covariance)
        # The typical curvature, or the spread of the rewards where the problem is nearly linear.
        size = gain.shape[1] * len(self.assets)
        mean, square = np.einsum("ptw->p", gain) / size, np.einsum("ptw,ptw->p", gain, gain) / size
        # Equal rewards have no spread, but still set the price of the budget.
        spread = np.sqrt(np.maximum(square - mean**2, 0.05**2 * square))
        steepness = given.return_weight * (spread + posed.dealing.buying_cost.mean()) + given.turnover_weight
        highs = dealing.highs[-1]
        position = highs.sum() / max(np.count_nonzero(highs), 1) or 1
        curvature = 2 * given.risk_weight * self._typical_variance[slot]
        stiffness = RISK_STIFFNESS * curvature + REWARD_STIFFNESS * steepness / position
        scalars[:, SCALAR.stiffness] = np.maximum(np.maximum(stiffness, given.floor), 1e-15)
        scalars[:, SCALAR.covariance] = slot

        none = np.broadcast_to(0.0, gain.shape)
        fees = [
            none[: len(highs)] if fee is None and has else fee
            for fee, has in zip(dealing[-3:], options[1:4], strict=True)
        ]
        dealing = Dealing._make([*dealing[:-3], *fees])
        if options.own_dealing:
            dealing = mapped(lambda part: np.broadcast_to(part, gain.shape), dealing)
        slack = np.full(posed.most.shape, LIMIT_KEPT) if posed.slack is None else posed.slack
        lacks_pull = options.benchmark and pull is None
        return Posed(
            scalars,
            gain,
            previous,
            posed.spread,
            self.limits(posed.least, -np.inf),
            self.limits(posed.most, np.inf),
            self.limits(slack, LIMIT_KEPT) if self.shape.form.has_side_limits else None,
            none if lacks_pull else pull,
            none[..., :1] if lacks_pull else posed.idle_risk,
            dealing,
        )
