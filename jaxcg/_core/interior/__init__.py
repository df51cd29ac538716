"""Newton's method on the augmented Lagrangian, with a barrier for the bounds: a primal-dual interior-point method.

It follows Forsgren and Gill (1998) and Nocedal and Wright (chapter 19), and updates the multipliers after every step.
With a slack s for each constraint, the unknowns are v = (x, s) within bounds, and e = c(x) - s must be 0.

`iterate` is its state, `barrier` has the bounds and their multipliers, and `newton` the linear system of a step.
`search` is the line search, `parameters` adapts the barrier, the penalties and the damping, and `ending` is the test
for a minimum. `iteration` puts them together.
"""
