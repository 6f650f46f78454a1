"""The best weights on a support: a projected-gradient solver, which the search vmaps over many.

A projected-gradient step chooses a face, and a Newton step on that face follows it. So the weights are
exact once the face is right, and the next period can start from them. Cash is the last entry, and the
entries add up to 1. Any other limit is kept by an augmented Lagrangian, whose prices settle in a few steps.

At first, Newton steps go their whole length, and every weight or limit that is then on the wrong side changes
its state at once. That is block pivoting: quick, but it may cycle. Later steps stop at the first limit.
"""

from typing import NamedTuple

from jaxport.solver.kernels.operations import Array, median, xp
from jaxport.solver.kernels.qp.faces import Face, Factored, Written
from jaxport.solver.kernels.qp.projection import project
from jaxport.solver.kernels.qp.support_problem import MOST_STEPS, Kinked, Solved, Support
from jaxport.solver.problem.nested import Record, mapped
from jaxport.solver.problem.tolerances import DUST, NEARLY, ON_LIMIT, SIDE_DUST, STATIONARY, TINY
from jaxport.solver.problem.usage import greatest, smallest, total

# Makes a singular face solvable: the step then runs along the flat direction until it meets a limit.
RIDGE = 1e-11
PIVOTING_STEPS, LONGEST_STEP = 10, 4.0  # the second in ranges of a weight
FEWEST_PIVOTED = 16  # entries. A smaller support has too few changes to make for it to pay
# This many steps always project, which settles most linear supports at once.
BOLD_STEPS = 3
# Side limits that a step meets this nearly have enough loose weights, so that their prices mean something.
MET = 1e-4
# A support whose risk has failed this often to come nearer its limit cannot keep it.
MOST_SETBACKS = 3
# The penalty on side limits, as a multiple of the curvature. It grows while their prices make no headway.
PENALTY, PENALTY_GROWTH, GREATEST_PENALTY = 1e4, 100.0, 1e10
# What rounding leaves in a gradient, as a share of the penalty.
PENALTY_NOISE = 1e-14
# Prices that never settle point to a proof that the support has no weights. They go this far along it.
RUNAWAY = 1e6
UNLIMITED: Kinked = Kinked._make([None] * 3)  # the usage of a support with no side limits


class Lagrangian(NamedTuple):
    """What stays fixed between two updates of the side limits' prices."""

    prices: Array
    penalty: Array
    violation: Array  # at the last update
    budget_price: Array  # likewise
    risk_price: Array
    excess: Array  # of the risk over its limit, at the last update
    setbacks: Array
    anchor: Array  # the weights at which the risk was linearised
    anchor_product: Array  # H times those


class Descent(NamedTuple):
    steps: Array
    weights: Array
    product: Array  # H times the weights
    budget_price: Array
    blocked: Array
    done: Array
    loose: Array  # the next face, if pivoting has chosen one
    buying: Array  # likewise: on which side of its kink each weight is
    lagrangian: Lagrangian | None


class NewtonStep(NamedTuple):
    weights: Array
    floor: Array  # of the face
    ceiling: Array
    loose: Array
    buying: Array
    whole: Array  # whether it went on past any limits
    blocked: Array
    prices: Array  # of the side limits that it took to bind, whatever their signs


class Penalised(NamedTuple):
    """The side limits at some weights."""

    prices: Array  # those that the penalty implies
    shifted: Array  # the usages that they are taken at
    penalties: Array


def _either(chosen: Array, new: Record, old: Record) -> Record:
    return mapped(lambda new, old: old if new is old else xp.where(chosen, new, old), new, old)


def solve_support(support: Support, hessian: Written | Factored) -> Solved:
    return Solver(support, hessian).solve()


class Solver:
    def __init__(self, support: Support, hessian: Written | Factored) -> None:
        self.support, self.hessian = support, hessian
        movable = support.upper > support.lower
        self.start = median(support.lower, support.start, support.upper)
        self.may_pivot = self.start.shape[-1] >= FEWEST_PIVOTED
        self.longest_step = LONGEST_STEP * greatest((support.upper - support.lower)[..., :-1])
        self.start_product = hessian.times(self.start)
        self.own = 0.0 if support.curvature is None else support.curvature
        self.steepest = greatest(xp.where(movable, xp.maximum(abs(support.above), abs(support.below)), 0))
        weight, side, self.kinked = support.weight, support.side, support.above != support.below
        if side is not None:
            self.side = side
            usage = self._usage(self.start, self.start_product)
            largest = xp.maximum(usage.above**2, usage.below**2)
            # A row that no weight can move still gets a price, as if one could.
            length, whole = xp.matvec(largest, movable.astype(float)), largest.sum(axis=-1)
            self.row_scale = 1 / xp.where(length > 0, length, xp.where(whole > 0, whole, 1))
            limited = xp.isfinite(side.most)[..., None]
            self.kinked = self.kinked | ((usage.above != usage.below) & limited).any(axis=-2)
            if side.pull is not None:
                weight = weight + side.price_hint[..., -1:]
        self.curvatures = xp.where(movable, weight * hessian.diagonal + self.own, 0)
        # Where the problem is nearly linear, a step by curvature alone would lose the weights to rounding.
        least_scale = self.steepest * (0.01 if side is None else 1)
        self.scale = xp.maximum(xp.maximum(total(self.curvatures), least_scale), TINY)

    def _usage(self, anchor: Array, product: Array) -> Kinked:
        """With any risk linearised at the anchor."""
        usage, pull = self.side.usage, self.side.pull
        if pull is None:
            return usage
        slope, last = product - pull, xp.arange(usage.at_kink.shape[-1]) == usage.at_kink.shape[-1] - 1
        at_kink = total((product / 2 - pull) * anchor + slope * (self.support.kink - anchor))
        above, below = (xp.where(last[:, None], slope[..., None, :], part) for part in usage[:2])
        return Kinked(above, below, xp.where(last, at_kink, usage.at_kink))

    def _penalised(self, lagrangian: Lagrangian, usage: Kinked, weights: Array) -> Penalised:
        side, penalties = self.side, lagrangian.penalty * self.scale * self.row_scale
        shifted = usage(weights - self.support.kink) + lagrangian.prices / penalties
        return Penalised(penalties * (shifted - median(side.least, shifted, side.most)), shifted, penalties)

    def _slopes(
        self, weights: Array, product: Array, lagrangian: Lagrangian | None, usage: Kinked, prices: Array
    ) -> tuple[Array, Array]:
        """The gradient, for a weight above its kink and for one below it."""
        support = self.support
        smooth = support.weight * product
        if support.curvature is not None:
            smooth = smooth + support.curvature * weights
        if lagrangian is None:
            return smooth + support.above, smooth + support.below
        if self.side.pull is not None:
            smooth = smooth + lagrangian.risk_price * (product - lagrangian.anchor_product)
        above, below = ((prices[..., None, :] @ part)[..., 0, :] for part in usage[:2])
        return smooth + support.above + above, smooth + support.below + below

    def _project(self, descent: Descent, usage: Kinked) -> Array:
        support, lagrangian, step = self.support, descent.lagrangian, 1 / self.scale
        prices = descent.budget_price
        if lagrangian is not None:
            # The first step trusts the hinted prices. Later ones are short, and only free weights.
            first = descent.steps == 0
            implied = self._penalised(lagrangian, usage, descent.weights).prices
            prices = xp.where(first, lagrangian.prices, implied)
            stiffest = lagrangian.penalty + step * lagrangian.risk_price * total(self.hessian.diagonal)
            step = step / xp.where(first, 1, stiffest)
        above, below = (
            xp.once(step * (slope + descent.budget_price))
            for slope in self._slopes(descent.weights, descent.product, lagrangian, usage, prices)
        )
        return project(descent.weights, above, below, support.kink, support.lower, support.upper)

    def _newton(self, descent: Descent, usage: Kinked) -> NewtonStep:
        """A Newton step in the weights that sit on no limit or kink."""
        support, lagrangian = self.support, descent.lagrangian
        pivoted = descent.loose.any(axis=-1, keepdims=True) & self.may_pivot
        # Leaving a face before its optimum can zigzag: one step frees a weight, and the next returns it.
        stay = pivoted | (descent.blocked & (descent.steps >= BOLD_STEPS))
        weights = xp.once(xp.where(stay, descent.weights, self._project(descent, usage)))
        buying = xp.where(pivoted, descent.buying, weights > support.kink)
        prices, rows, weight, ridge = descent.budget_price, None, support.weight, RIDGE * self.scale
        if lagrangian is not None:
            side, (prices, shifted, penalties) = self.side, self._penalised(lagrangian, usage, weights)
            near, trusted = side.accuracy / 100, (descent.steps == 0) | pivoted
            # A row that came with a price is taken to bind, even if the start is a little inside it.
            hinted = trusted & (lagrangian.prices != 0) & (prices == 0)
            hinted_end = xp.where(lagrangian.prices > 0, side.most, side.least)
            prices = xp.where(hinted, penalties * (shifted - hinted_end), prices)
            binding = (shifted <= side.least + near) | (shifted >= side.most - near) | hinted
            coefficients, penalties = usage.slopes(buying), xp.where(binding, penalties, 0)
            rows = xp.sqrt(penalties)[..., None] * coefficients
            weight = weight + lagrangian.risk_price
            ridge = ridge + PENALTY_NOISE * lagrangian.penalty * self.scale
        floor = xp.where(self.kinked & buying, xp.maximum(support.lower, support.kink), support.lower)
        ceiling = xp.where(self.kinked & ~buying, xp.minimum(support.upper, support.kink), support.upper)
        slopes = self._slopes(weights, self.hessian.times(weights), lagrangian, usage, prices)
        floor, ceiling, slope = xp.once((floor, ceiling, xp.where(buying, *slopes)))
        loose = xp.where(pivoted, descent.loose, (weights > floor) & (weights < ceiling))
        ridges, missing = ridge + self.own + xp.zeros_like(weights), xp.where(pivoted, 1 - total(weights), 0)
        direction = xp.once(
            self.hessian.direction(Face(loose, slope, weight, ridges, rows, self.scale, missing))
        )

        def reach(value: Array, change: Array, low: Array, high: Array) -> Array:
            return xp.where(change != 0, (xp.where(change > 0, high, low) - value) / change, 1)

        length = xp.minimum(smallest(reach(weights, direction, floor, ceiling)), 1)
        if lagrangian is not None:
            change = xp.matvec(coefficients, direction)
            length = xp.minimum(
                length, smallest(xp.where(binding, 1, reach(shifted, change, side.least, side.most)))
            )
            prices = prices + penalties * change
        # Where the problem is nearly linear, a whole step would throw every weight to a limit.
        whole = (
            (descent.steps < PIVOTING_STEPS)
            & (greatest(abs(direction)) <= self.longest_step)
            & self.may_pivot
        )
        moved, ahead = (
            weights + xp.where(whole, 1, length) * direction,
            xp.where(direction > 0, ceiling, floor),
        )
        arrived = (direction != 0) & (abs(ahead - moved) <= 10 * ON_LIMIT)
        return xp.once(
            NewtonStep(
                xp.where(arrived, ahead, moved), floor, ceiling, loose, buying, whole, length < 1, prices
            )
        )

    def _improve(self, descent: Descent) -> Descent:
        support, lagrangian = self.support, descent.lagrangian
        usage = UNLIMITED if lagrangian is None else self._usage(*lagrangian[-2:])
        step = self._newton(descent, usage)
        product, prices, astray = (
            self.hessian.times(step.weights),
            step.prices,
            step.whole & step.blocked & self.may_pivot,
        )
        weights = median(step.floor, step.weights, step.ceiling)
        if lagrangian is not None:
            implied = self._penalised(lagrangian, usage, step.weights).prices
            prices = xp.where(astray, prices, implied)
        above, below = self._slopes(step.weights, product, lagrangian, usage, prices)

        # The least budget price at which nothing would rise, and the most at which nothing would fall.
        rise = xp.where(weights < support.upper, -xp.where(weights >= support.kink, above, below), -xp.inf)
        fall = xp.where(weights > support.lower, -xp.where(weights > support.kink, above, below), xp.inf)
        low, high = greatest(rise), smallest(fall)
        # The last term is for an optimum at which the gradient vanishes.
        noise = STATIONARY * (self.steepest + total(self.curvatures * abs(weights)) + 1e-5 * self.scale)
        if lagrangian is not None:
            noise = noise + PENALTY_NOISE * (lagrangian.penalty * self.scale + greatest(abs(above)))
        # A step from a pivot that was cut short has not made up the total.
        unbalanced = step.blocked & descent.loose.any(axis=-1, keepdims=True) & self.may_pivot
        done, price = (low - high <= noise) & ~astray & ~unbalanced, median(low, descent.budget_price, high)

        count = total(step.loose)
        pivots = self.may_pivot & step.whole & ~done & (count > 0) & (descent.steps + 1 < PIVOTING_STEPS)
        face_price = -total(xp.where(step.loose, xp.where(step.buying, above, below), 0)) / xp.maximum(
            count, 1
        )
        rises, falls = ~step.loose & (rise > face_price + noise), ~step.loose & (fall < face_price - noise)
        loose = pivots & ((step.loose & (weights > step.floor) & (weights < step.ceiling)) | rises | falls)
        buying = (weights > support.kink) | (rises & (weights == support.kink))
        blocked, price = step.blocked & ~step.whole & ~unbalanced, xp.where(astray, face_price, price)
        descent = Descent(
            descent.steps + 1, weights, product, price, blocked, done, loose, buying, lagrangian
        )
        if lagrangian is None:
            return descent
        pivoted = _either(pivots, self._pivot_rows(lagrangian, step, product, implied), lagrangian)
        return _either(done, self._reprice(descent, lagrangian, prices), descent._replace(lagrangian=pivoted))

    def _pivot_rows(self, old: Lagrangian, step: NewtonStep, product: Array, implied: Array) -> Lagrangian:
        """A row that the step left passed will bind next. A token price says at which end."""
        met = abs(implied - old.prices) < MET * old.penalty * self.scale * self.row_scale
        kept = xp.where(implied * old.prices > 0, old.prices, TINY * xp.sign(implied))
        prices = xp.where(met & (step.prices != 0), implied, kept)
        if self.side.pull is None:
            return old._replace(prices=prices)
        risk_price = xp.maximum(prices[..., -1:], old.risk_price / 4)
        return old._replace(prices=prices, risk_price=risk_price, anchor=step.weights, anchor_product=product)

    def _reprice(self, descent: Descent, old: Lagrangian, prices: Array) -> Descent:
        """At the minimum of the augmented Lagrangian, take the prices that its penalty implies."""
        side, weights, product = self.side, descent.weights, descent.product
        missed = abs(prices - old.prices) / (old.penalty * self.scale * self.row_scale)
        violation = greatest(missed / side.accuracy)
        stalled = (violation > 1) & (violation > old.violation / 10)
        hopeless = stalled & (old.penalty >= GREATEST_PENALTY)
        settled = (violation <= 1) & (old.penalty <= PENALTY)
        risk = old.risk_price, old.excess, old.setbacks, *old[-2:]
        if side.pull is not None:
            excess, price = total((product / 2 - side.pull) * weights) - side.most[..., -1:], prices[..., -1:]
            bent = total((product - old.anchor_product) * (weights - old.anchor)) / 2
            settled = settled & ((bent <= side.accuracy[..., -1:]) | (price == 0) & (excess <= 0))
            # A linearised limit that has gone slack says little, so its curvature is given up slowly.
            risk_price = xp.where(price > 0, price, old.risk_price / 4)
            settled = settled & ((price > 0) | (old.risk_price * bent <= STATIONARY * self.scale))
            setbacks = old.setbacks + ((excess > side.accuracy[..., -1:]) & (excess > old.excess / 2))
            hopeless = hopeless | (setbacks >= MOST_SETBACKS)
            risk = risk_price, excess, setbacks, weights, product
        further = xp.where(hopeless, RUNAWAY, 0)
        budget_price = descent.budget_price + further * (descent.budget_price - old.budget_price)
        penalty = xp.where(stalled, old.penalty * PENALTY_GROWTH, PENALTY)
        lagrangian = Lagrangian(
            prices + further * (prices - old.prices), penalty, violation, budget_price, *risk
        )
        return descent._replace(budget_price=budget_price, done=settled | hopeless, lagrangian=lagrangian)

    def _out_of_reach(self) -> Array:
        """Whether some side limit is beyond the weights' own limits, as is common after rounding."""
        support, side = self.support, self.side
        ends = [
            (end - support.kink)[..., None, :]
            for end in (support.lower, median(support.lower, support.kink, support.upper), support.upper)
        ]
        low, kink, high = (xp.where(end > 0, side.usage.above, side.usage.below) * end for end in ends)
        least, most = xp.minimum(xp.minimum(low, kink), high).sum(axis=-1), xp.maximum(low, high).sum(axis=-1)
        passed = xp.maximum(side.usage.at_kink + least - side.most, side.least - side.usage.at_kink - most)
        if side.pull is not None:  # that row is not linear
            passed = xp.where(xp.arange(passed.shape[-1]) == passed.shape[-1] - 1, 0, passed)
        return greatest(passed) > NEARLY

    def solve(self) -> Solved:
        support, side, lagrangian = self.support, self.support.side, None
        zero, start = xp.zeros_like(self.scale), (self.start, self.start_product)
        none = xp.zeros(self.start.shape, bool)
        if side is not None:
            risk_price = zero if side.pull is None else side.price_hint[..., -1:]
            lagrangian = Lagrangian(
                side.price_hint,
                zero + PENALTY,
                zero + xp.inf,
                support.price_hint,
                risk_price,
                zero + xp.inf,
                zero,
                *start,
            )
        futile = zero > 0 if side is None else (support.most_steps < MOST_STEPS) & self._out_of_reach()
        descent = xp.until_done(
            lambda descent: (descent.steps >= support.most_steps) | descent.done,
            self._improve,
            Descent(zero, *start, support.price_hint, zero > 0, futile, none, none, lagrangian),
        )
        kink, dust = median(support.lower, support.kink, support.upper), DUST if side is None else SIDE_DUST
        weights = xp.where(abs(descent.weights - kink) <= dust, kink, descent.weights)
        emptied = (abs(weights) <= dust) & (support.lower * support.upper == 0) & (weights != kink)
        prices = descent.lagrangian and descent.lagrangian.prices
        return Solved(xp.where(emptied, 0, weights), descent.budget_price, prices)
