"""The convergence check: how much can f still fall?

For a quadratic it is half the squared Newton decrement, g·H⁻¹g / 2, whatever the units. Along conjugate directions s
that is the sum of (g·s)² / (2 s·Hs) (Nocedal and Wright, section 5.1), and Hs is the change y of the gradient over a
short step, which is called a probe. So the check needs only values and gradients.

`decrement` adds up that sum. `gram_schmidt`, `linear_cg` (after `equilibration`) or `two_stage` gives the directions.
Along each, `secant` measures s and y, and `probe` adjusts the length of s until they can be trusted. Where f is no
quadratic at any length, `valley` bounds the decrease instead. `tolerances` says what is negligible, and `progress` says
when the check is due and what it decides.
"""
