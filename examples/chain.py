"""Hang a chain of 60 links over a round obstacle, and draw it with the forces that the multipliers give."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import jaxcg

LINKS, LENGTH = 60, 3.0
LEFT, RIGHT, CENTRE, RADIUS = np.array([0, 1.0]), np.array([2, 1.2]), np.array([1.2, 0.35]), 0.3


def with_ends(joints):
    return jnp.vstack([LEFT, joints, RIGHT])


def energy(joints):
    """The chain weighs 1."""
    return jnp.mean(joints[:, 1])


def lengths(joints):
    return jnp.linalg.norm(jnp.diff(with_ends(joints), axis=0), axis=1)


def distances(joints):
    return jnp.linalg.norm(joints - CENTRE, axis=1)


constraints = [jaxcg.Constraint(lengths, upper=LENGTH / LINKS), jaxcg.Constraint(distances, lower=RADIUS)]
result = jaxcg.minimize(energy, np.linspace(LEFT, RIGHT, LINKS + 1)[1:-1], constraints=constraints)
tension, support = -np.asarray(result.multipliers[0]), np.asarray(result.multipliers[1])
print(result.message, f"The obstacle holds {np.count_nonzero(support)} joints. Violation: {result.violation:.0e}.")
assert result.success

points = np.asarray(with_ends(result.x))
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
axes.add_patch(plt.Circle(CENTRE, RADIUS, color="0.88"))
links = axes.add_collection(LineCollection(np.stack([points[:-1], points[1:]], axis=1), array=tension, linewidth=4))
axes.plot(*points[1:-1][support > 0].T, "o", color="#D55E00", markersize=4, label="joints that the obstacle holds up")
axes.plot(*points[[0, -1]].T, "ks", label="fixed ends")
axes.set(aspect="equal", xlabel="x", ylabel="height", ylim=(0, 1.3))
axes.legend(loc="upper center", frameon=False)
figure.colorbar(links, label="tension, as a share of the chain's weight", shrink=0.9)
figure.savefig("chain.png", dpi=120)
