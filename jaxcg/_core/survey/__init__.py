"""Measure the curvature around a point, to learn how much decrease is left and where.

A gradient says nothing without a curvature to divide it by, and the iteration knows the curvature only along the steps
that it happened to take. A survey stands still and takes *soundings*: short steps, each sized so that f rises well
clear of its noise and no further. So what it finds does not depend on the units of f or of any unknown, and it needs
nothing but gradients. `few` sounds every direction; `many` finds a scale for each unknown and sounds one direction.

Each is a state machine: `begin`, then `take` the objective at `step` from x while `running`, then `findings`.
"""
