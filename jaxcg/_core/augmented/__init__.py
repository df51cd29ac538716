"""The augmented Lagrangian method (Nocedal and Wright, section 17.4), as a loop around the solve within bounds.

`outer` is its state, and the inner problem that follows from it. `loop` runs the inner solves, `updates` goes from one
to the next, and `scaling` measures the sizes that free both from the user's units. Where the matrices pay,
`newton_phase` lets the interior-point method go first.
"""
