"""Each asset's own loss, once every limit that ties it to the others has a price."""

from typing import NamedTuple

from jaxtyping import Bool, Float, UInt8

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.problem.arrays import ByLimit, Covariances, Form, Groups, Posed
from jaxport.solver.problem.usage import Piece, trade_cost


def allows(allowed: UInt8[Array, "*shape"], piece: int) -> Bool[Array, "*shape"]:
    return allowed & (1 << piece) != 0


def times(
    vectors: Float[Array, "rows periods given"], matrices: Float[Array, "#rows periods given made"]
) -> Float[Array, "rows periods made"]:
    """Rows that share their matrices meet them in one product."""
    if matrices.shape[:2] == (1, 1):
        return (vectors[:, 0] @ matrices[0, 0])[:, None]
    if len(matrices) == 1:
        return (vectors.swapaxes(0, 1) @ matrices[0]).swapaxes(0, 1)
    return (vectors[:, :, None] @ matrices)[:, :, 0]


def shared_risk(
    covariances: Covariances, weights: Float[Array, "rows periods assets"]
) -> Float[Array, "rows periods assets"]:
    """Qx, in float64."""
    product = times(weights, covariances.shared)
    return product if covariances.turned is None else times(product, covariances.turned)


def by_asset(
    prices: Float[Array, "rows periods count"], coefficients: Float[Array, "periods count assets"]
) -> Float[Array, "rows periods assets"]:
    return times(prices, coefficients[None].astype(prices.dtype))


class Priced(NamedTuple):
    """In a piece, a weight x adds this to the loss, apart from the shared risk, the budget and the sums:

    curvature x^2 + slope x + (buying or selling) |x - previous| + (long or short) |x| + the piece's charges
    """

    return_weight: Array  # with the price of min_return
    risk_weight: Array  # with the price of max_volatility
    curvature: Array
    slope: Array
    previous: Array
    buying: Array
    selling: Array
    long: Array | None
    short: Array | None
    holding: Array
    trading: Array | None

    def charge(self, piece: Piece) -> Array:
        held = self.holding * piece.held
        return held if self.trading is None else held + self.trading * piece.traded

    def tilt(self, piece: Piece) -> Array | float:
        """The slope of the charge on |x| within an interval, which never straddles zero."""
        if self.long is None or self.short is None:
            return 0.0
        return xp.where(piece.low + piece.high > 0, self.long, -self.short)

    def size_cost(self, weights: Array | float) -> Array | float:
        if self.long is None or self.short is None:
            return 0.0
        return xp.maximum(self.long * weights, -self.short * weights)

    def loss(self, weights: Array, slope: Array) -> Array:
        """Without the charges, and with `slope` in place of its own."""
        trading = trade_cost(weights - self.previous, self.buying, self.selling)
        trading = trading - trade_cost(-self.previous, self.buying, self.selling)
        return (self.curvature * weights + slope) * weights + trading + self.size_cost(weights)


def unit_costs(form: Form, posed: Posed, prices: ByLimit[Array]) -> tuple[Array, Array, Array]:
    """The weight on return, and with it the cost of buying and of selling a unit in each period."""
    weight = (
        posed.each.return_weight + prices.shortfall if form.counts.shortfall else posed.each.return_weight
    )
    buying, selling = weight * posed.dealing.buying_cost, weight * posed.dealing.selling_cost
    if not form.counts.turnover:
        return weight, buying, selling
    turnover = posed.each.turnover_weight + prices.turnover
    return weight, buying + turnover, selling + turnover


def within_costs(
    form: Form,
    groups: Groups,
    posed: Posed,
    prices: ByLimit[Array],
    trade_prices: Float[Array, "rows later assets"],
) -> Float[Array, "rows later assets"]:
    """A trade between periods may be charged any price that does not exceed its cost."""
    _, buying, selling = unit_costs(form, posed, prices)
    limited = median(-selling[:, 1:], trade_prices, buying[:, 1:])
    return limited if groups.frozen is None else xp.where(groups.frozen[1:], trade_prices, limited)


def priced(
    form: Form,
    groups: Groups,
    diagonal: Float[Array, "#rows periods assets"],
    posed: Posed,
    prices: ByLimit[Array],
    trade_prices: Float[Array, "rows later assets"],
) -> Priced:
    dealing = posed.dealing
    return_weight, buying, selling = unit_costs(form, posed, prices)
    risk_weight = posed.each.risk_weight + prices.risk if form.counts.risk else posed.each.risk_weight
    slope, curvature = -return_weight * posed.gain, risk_weight * diagonal
    if dealing.impact is not None:
        curvature = curvature + return_weight * dealing.impact
        slope = slope - 2 * return_weight * dealing.impact * posed.previous
    if posed.pull is not None:
        slope = slope - risk_weight * posed.pull
    if trade_prices.shape[1]:
        # Later trades are charged at their prices, which separates the periods.
        none = xp.zeros_like(posed.previous)
        slope = slope + (xp.concatenate([none, trade_prices], 1) - xp.concatenate([trade_prices, none], 1))
        first = xp.arange(slope.shape[1])[:, None] == 0
        buying, selling = xp.where(first, buying, 0), xp.where(first, selling, 0)

    long = short = trading = None
    if form.counts.gross or dealing.short_fee is not None:
        long = prices.gross if form.counts.gross else xp.zeros_like(return_weight)
        short = long if dealing.short_fee is None else long + return_weight * dealing.short_fee
    holding = prices.holdings[..., :1]
    if groups.members is not None:
        holding = holding + by_asset(prices.holdings[..., 1:], groups.members)
    if form.trading:
        trading = prices.trades if form.counts.trades else xp.zeros_like(return_weight)
        if dealing.trade_fee is not None:
            trading = trading + return_weight * dealing.trade_fee
    return Priced(
        return_weight,
        risk_weight,
        curvature,
        slope,
        posed.previous,
        buying,
        selling,
        long,
        short,
        holding,
        trading,
    )
