"""Every tolerance that bears on correctness, with its reason."""

# Sums of position limits such as 10 x 0.1 miss a cash limit by rounding.
BUDGET_SLACK = 1e-11

# A plan must keep its limits this closely: that slack, and rounding of its own. Users are promised 1e-9.
LIMIT_KEPT = 1e-10

# Bounds widen each limit by this share of what a plan may pass it by, so that one which only just holds is
# never ruled out by rounding. Supports are solved to the same share.
SLACK_SHARE = 0.05

# The gap's denominator is at least this share of a typical objective, so an optimum of 0 can be proven.
GAP_FLOOR_SHARE = 0.01

# Nodes are pruned at this share of the allowed gap, so that rounding never carries a cell past it.
GAP_USED = 0.9

# A bound that is worked out again from a plan and its gap is widened by this much of a gap.
GAP_ROUNDING = 1e-12

# Stands in for a zero denominator. Its reciprocal still fits in float32.
TINY = 1e-30

# A multiplier beyond this has overflowed, and counts as zero.
HUGE = 1e30

# A weight this near a limit or the previous weight sits on it: the difference is rounding.
ON_LIMIT = 1e-15

# A trade this small is rounding, and is not made. Side limits leave more, as they are kept less exactly.
DUST, SIDE_DUST = 1e-12, 2e-11

# In a plan of several periods, a weight this near a limit or the weight before is meant to sit on it.
NEARLY = 1e-6

# Making it do so may cost this share of the objective, which the unused part of the gap covers.
POLISH_LOSS = 1e-8

# A support is solved when no weight can gain more than this share of the largest gradient.
STATIONARY = 1e-11

# A bound gives up this share of its largest terms, so that it holds even where huge multipliers cancel.
BOUND_ROUNDING = 1e-14

# A computed eigenvalue may be too large by this share of the trace.
EIGENVALUE_ROUNDING = 1e-16

# An asset is spanned by a covariance's factors when they leave this share of its variance: rounding.
NO_RISK_LEFT = 1e-13
