"""The convergence check: how much can f still fall?

For a quadratic it is half the squared Newton decrement, g·H⁻¹g / 2, whatever the units. Along conjugate directions s
that is the sum of (g·s)² / (2 s·Hs) (Nocedal and Wright, section 5.1), and Hs is the change y of the gradient over a
short step. So the check needs only values and gradients. `decrement` adds up that sum, `probe` finds a length for each
s, `gram_schmidt` or `linear_cg` gives the directions, and `progress` says when the check is due and what it decides.
"""
