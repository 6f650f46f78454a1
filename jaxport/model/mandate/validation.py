"""What is refused or remarked on once the mandate, its varied settings and the policies are all known."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxport.errors import InputError
from jaxport.model.labels import Names, listing
from jaxport.model.mandate.declarations import PERCENTAGE, SETTINGS
from jaxport.model.mandate.ranges import IMPLAUSIBLE_LEVERAGE
from jaxport.model.mandate.sums import NO_BOUND, WEIGHT_BOUNDS
from jaxport.model.mandate.terms import NO_STRESSES, Terms
from jaxport.model.mandate.variants import Variants
from jaxport.model.records import Rules

USUAL_GROSS = 3.0  # of a mandate with shorts and no max_gross, for telling percentages from fractions
# By the year. Rates have been outside these, so passing them gets only a notice.
PLAUSIBLE_RATES = {"lending_rate": (-0.05, 0.1), "borrowing_rate": (-0.05, 0.2), "short_fee": (0.0, 0.2)}
SLACK = 2.0  # a group's bound may be this many times the leverage before it is taken for a percentage


def idle_limits(terms: Terms, varied: Mapping[str, np.ndarray] | None = None) -> list[str]:
    """Limits too wide ever to bind are harmless, unless they were meant as percentages."""
    settings = {**terms.settings, **(varied or {})}
    notices, shorts = [], "max_short" in settings
    reach = max(1, 1 - settings["min_cash"].min())
    for name, most in (("max_position", reach), ("max_short", reach), ("max_cash", 1)):
        widest = _largest(settings.get(name, np.zeros(())))
        if widest > most * (USUAL_GROSS if shorts else 1):
            verdict = f"is {widest:.0%} of wealth" if shorts else "can never bind"
            notices.append(f"A {name} of {widest:g} {verdict}. It is a fraction of wealth: 20% is 0.2.")
    return notices


def validate(variants: Variants, assets: Names, *, horizon: bool, pessimistic: bool) -> list[str]:
    """Raise for what cannot be swept, and give notices for what may not be as meant."""
    terms, axes = variants.terms, variants.axes
    # Whatever is refused in any variant is refused in this one.
    extreme = {
        name: values.min() if name in ("min_position", "min_cash") else values.max()
        for name, values in axes.items()
    }
    (rules,) = terms.variants([extreme])
    _check_min_holdings(rules, assets)
    _check_needs(terms, rules, {*axes, *terms.settings})
    if horizon:
        _check_horizon(terms, rules)
    notices = [*idle_limits(terms, axes), *_percentages(variants, rules), *_without_effect(variants, rules)]
    if pessimistic and (rules.max_short is not None or rules.benchmark is not None):
        notices.append(
            f"With {'a benchmark' if rules.max_short is None else 'shorts'}, pessimistic is still the low "
            "end of each mean's interval, which is no longer the worst case."
        )
    return notices


def implausible_rates(variants: Variants, periods_per_year: float | None) -> Iterator[str]:
    """A yearly rate taken per period, or a percentage taken as a fraction, is still a valid number."""
    terms = variants.terms
    for name, (least, most) in PLAUSIBLE_RATES.items() if periods_per_year else ():
        given = variants.axes.get(name, np.median(terms.settings.get(name, 0.0), keepdims=True))
        with np.errstate(over="ignore"):
            yearly = np.ravel(given if terms.yearly else np.expm1(np.log1p(given) * periods_per_year))
        at = np.maximum(yearly - most, least - yearly).argmax()
        if not least <= yearly[at] <= most * (1 + 1e-9):
            rate, size = np.ravel(given)[at], f"{yearly[at]:,.1%}" if yearly[at] < 100 else "over 10,000%"
            yield (
                f"{name} is {rate:g}, or {size} a year. It is a fraction: 0.5% is 0.005."
                if terms.yearly
                else f"{name} is {rate:g} a period, which comes to {size} a year. "
                'If it is a yearly rate, set rates_per = "year".'
            )


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0, where=np.isfinite(values)))


def _check_min_holdings(rules: Rules, assets: Names) -> None:
    """Without a least size, a speck of each asset would do, and no portfolio would be the best."""
    counted = {}
    if rules.min_holdings is not None and rules.min_holdings.any():
        counted["min_holdings"] = np.ones(len(assets), dtype=bool)
    if (sums := rules.holding_sums) is not None:
        for row in np.flatnonzero((sums.low > 0).any(axis=0)):
            counted[f"min_holdings of {sums.names[row]}"] = sums.values[0, row] > 0
    if not counted:
        return
    free = rules.max_position > 0 if rules.max_short is None else rules.max_position + rules.max_short > 0
    free &= (rules.min_position == 0) & (True if rules.frozen is None else ~rules.frozen)
    for name, members in counted.items():
        if lacking := [assets[at] for at in np.flatnonzero(free.any(axis=0) & members)]:
            raise InputError(
                f"{name} needs a positive min_position for every asset that can be held, or a speck of one "
                f"would count as a holding. Give one for {listing(lacking)}."
            )


def _check_needs(terms: Terms, rules: Rules, named: set[str]) -> None:
    if "max_loss" in named and not terms.stresses:
        raise InputError(f"max_loss limits the loss in a stress. {NO_STRESSES}")
    if "volume" in named and not terms.has_wealth:
        raise InputError(
            "volume needs the account's value, to tell how large a trade is. Set initial_wealth, in the same "
            "unit of money, or give initial_weights as a holdings file with values."
        )
    if rules.impact is not None and rules.min_return is not None:
        raise InputError(
            "impact cannot be combined with min_return, since it would make that limit on the net return a "
            "quadratic one. Remove one of them. risk_aversion can stand in for min_return."
        )


def _check_horizon(terms: Terms, rules: Rules) -> None:
    if terms.relax_turnover:
        raise InputError(
            "relax_turnover needs the forward policy: a horizon plan chooses all its periods at once, so no "
            "one period has a least turnover. Sweep the horizon policy apart, without it."
        )
    for name, setting in SETTINGS.items():
        if setting.forward_only and getattr(rules, name) is not None and terms.shape[0] > 1:
            raise InputError(
                f"{name} needs the forward policy: it depends on the weights before each trade, which a "
                "horizon plan over several periods has yet to choose. Sweep that policy apart, without it."
            )


def _percentages(variants: Variants, rules: Rules) -> Iterator[str]:
    terms, axes = variants.terms, variants.axes
    leverage = max(1.0, 1 - rules.min_cash.min(), np.abs(rules.initial_weights).sum())
    if rules.max_short is not None:
        leverage = max(leverage, USUAL_GROSS if rules.max_gross is None else _largest(rules.max_gross))

    def largest(name: str, given: dict[str, np.ndarray], key: str) -> float:
        return _largest(axes.get(name, given.get(key, np.zeros(()))).astype(float))

    # What it is, its value, the most that is usual, and the most that is accepted.
    found = [
        (name, largest(name, terms.settings, name), usual, max(usual, IMPLAUSIBLE_LEVERAGE))
        for name, setting in SETTINGS.items()
        if setting.usual and (usual := setting.usual(leverage))
    ]
    for limit in terms.limits:
        for bound in WEIGHT_BOUNDS if limit.is_group else ():
            whose = f"limit {limit.name!r}" if limit.name else limit.titles[0]
            value = largest(f"{limit.name}.{bound}", limit.bounds, bound)
            found.append((f"{bound} of {whose}", value, leverage, SLACK * leverage))
    for name, value, usual, accepted in found:
        if value > accepted:
            raise InputError(
                f"{name} is {value:g}, or {value:,.0%} of wealth. {PERCENTAGE} For no limit, give inf."
            )
        if value > usual:
            yield f"{name} is {value:g}, or {value:.0%} of wealth. {PERCENTAGE}"


def _without_effect(variants: Variants, rules: Rules) -> Iterator[str]:
    terms, axes = variants.terms, variants.axes
    named = {*axes, *(name for name, values in terms.settings.items() if values.any())}
    if "short_fee" in named and rules.max_short is None:
        yield "short_fee has no effect, since there are no shorts. To allow them, give max_short."
    if "volume" in named and rules.impact is None:
        yield "volume has no effect, since there is no impact. Give one, such as impact = 0.05."
    if terms.relax_turnover and "max_turnover" not in {*axes, *terms.settings}:
        yield "relax_turnover has no effect, since there is no max_turnover."
    for limit in terms.limits:
        whose = f"The limit {limit.name!r}" if limit.name else f"The limit on {limit.titles[0]}"
        if not limit.bounds and not any(f"{limit.name}.{bound}" in axes for bound in NO_BOUND):
            yield f"{whose} has no bound, so it has no effect."
        if set(limit.labels) == {"True", "False"}:
            yield f"{whose} has the two groups True and False. For one group, give a list of its assets."
