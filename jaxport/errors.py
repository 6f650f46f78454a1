"""The error that bad input raises, and help with wording it."""

from collections.abc import Iterable
from difflib import SequenceMatcher, get_close_matches

# What other portfolio tools call our settings and choices.
OTHER_NAMES = {
    "max_position": "max_weight w_max upper_bound upperlng weight_bounds max_allocation position_limit ub",
    "min_position": "min_weight w_min lower_bound lowerlng min_allocation buy_in threshold_long lb",
    "transaction_cost": "cost fee commission tcost trading_cost slippage half_spread proportional_cost",
    "selling_cost": "sell_cost stamp_duty",
    "trade_fee": "fixed_cost fixed_fee ticket_charge",
    "short_fee": "borrow_fee borrow_cost short_cost holding_cost",
    "lending_rate": "risk_free_rate risk_free rf cash_return interest_rate",
    "borrowing_rate": "margin_rate financing_rate",
    "initial_weights": "previous_weights current_weights w_prev w0 holding positions",
    "initial_wealth": "capital initial_capital initial_value total_portfolio_value",
    "max_cash": "budget fully_invested",
    "min_cash": "cash_buffer max_budget",
    "max_turnover": "turnover turnover_limit",
    "max_volatility": "target_volatility target_risk max_risk max_standard_deviation max_tracking_error "
    "tracking_error upperdev",
    "min_return": "target_return lowerret",
    "max_short": "allow_short long_only uppersht",
    "max_gross": "leverage max_leverage leverage_limit gross_exposure",
    "min_holdings": "min_assets min_cardinality",
    "max_holdings": "max_assets group_cardinalities",
    "min_trade": "min_order min_trade_size",
    "max_trades": "max_orders",
    "frozen": "no_trade locked fixed_weights do_not_trade",
    "benchmark": "benchmark_weights benchweights target_weights",
    "limits": "constraints linear_constraints groups sector_constraints sector_mapper sector_upper",
    "cardinality": "k card max_assets max_holdings num_assets n_assets",
    "risk_aversion": "theta gamma lambda",
    "window": "lookback train_size lookback_window",
    "rebalance": "rebalance_frequency rebalancing trading_frequency",
    "periods_per_year": "frequency annualized_factor",
    "covariance": "cov cov_matrix covariance_estimator estimator risk_model method_cov",
    "halflife": "span",
    "stresses": "shocks stress_tests",
    "max_loss": "stress_limit loss_limit",
    "resamples": "bootstrap n_bootstrap resampling",
    "impact": "market_impact price_impact",
    "volume": "adv daily_volume",
    "seed": "random_state",
    "workers": "n_jobs processes threads",
    "gap": "mip_gap tolerance tol",
    "time_limit": "timeout",
    "tickers": "symbols universe",
    "delimiter": "sep",
    "missing": "na_values",
    "walk_forward": "backtest replay",
    "plan": "rebalance forecast",
    "day": "daily",
    "year": "annual",
}


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the known word that was most likely meant, or nothing if none is near."""
    spellings = {str(name).lower(): str(name) for name in known}
    given = str(word).lower()[:200]
    meant = [given] if given in spellings else _by_other_name(given, spellings)
    meant = meant or [name for name in spellings if _is_swap(given, name)]
    if not meant:
        near = get_close_matches(given, spellings, n=8)
        meant = sorted(near, key=lambda name: _distance(given, name))
    return f" Did you mean {spellings[meant[0]]!r}?" if meant else ""


def _by_other_name(given: str, known: dict[str, str]) -> list[str]:
    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name)).removesuffix("s")

    return [
        ours
        for ours, others in OTHER_NAMES.items()
        if ours in known and plain(given) in map(plain, others.split())
    ]


def _is_swap(given: str, name: str) -> bool:
    """Whether the two differ only in the order of two neighbouring letters."""
    return len(given) == len(name) and any(
        name == given[:i] + given[i + 1] + given[i] + given[i + 2 :] for i in range(len(given) - 1)
    )


def _distance(given: str, name: str) -> tuple[bool, float]:
    """People seldom mistype the first letter, so APPL is nearer to AAPL than to PPL."""
    likeness = SequenceMatcher(None, name, given).ratio()
    is_one_slip = len(given) == len(name) and sum(a != b for a, b in zip(given, name, strict=True)) == 1
    same_start = given[:1] == name[:1]
    return not (is_one_slip and same_start), -likeness - 0.1 * same_start
