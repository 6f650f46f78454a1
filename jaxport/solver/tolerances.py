"""Every tolerance that bears on correctness, with its reason."""

# Sums of position limits such as 10 x 0.1 miss a cash limit by rounding.
BUDGET_SLACK = 1e-11

# A plan must keep the cash limits this closely: that slack, and rounding of its own. Users are promised 1e-9.
BUDGET_KEPT = 1e-10

# The gap's denominator is at least this share of a typical objective, so an optimum of 0 can be proven.
GAP_FLOOR_SHARE = 0.01

# Nodes are pruned at this share of the allowed gap, so that rounding never carries a cell past it.
GAP_USED = 0.9

# Stands in for a zero denominator. Its reciprocal still fits in float32.
TINY = 1e-30

# A weight this near a limit or the previous weight sits on it: the difference is rounding.
ON_LIMIT = 1e-13

# A support is solved when no weight can gain more than this share of the largest gradient.
STATIONARY = 1e-11

# A bound gives up this share of its largest terms, so that it holds even where huge multipliers cancel.
BOUND_ROUNDING = 1e-14

# An asset is spanned by a covariance's factors when they leave this share of its variance: rounding.
NO_RISK_LEFT = 1e-13

# A trade this small between two periods of one plan is what the iteration left, not a decision.
DUST_TRADE = 1e-9
