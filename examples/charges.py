"""Place 46 charges on a sphere from 400 random starts, and draw the best arrangement and the energies reached."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull

import jaxcg

jax.config.update("jax_enable_x64", True)
CHARGES, STARTS = 46, 400


def energy(points):
    squares = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
    return jnp.sum(jnp.triu((squares + jnp.eye(CHARGES)) ** -0.5, 1))


starts = np.random.default_rng(0).normal(size=(STARTS, CHARGES, 3))
runs = jaxcg.sweep(energy, starts, manifold=jaxcg.manifolds.Sphere())
best = runs.best()
levels, counts = np.unique(np.asarray(runs.fun[runs.success]).round(5), return_counts=True)
print(f"{counts.sum()} of {STARTS} runs converged, to {len(levels)} minima. The lowest energy is {best.fun:.6f}.")
assert abs(best.fun - 886.167114) < 1e-5  # the best known

points = np.asarray(best.x)
triangles = ConvexHull(points).simplices
figure = plt.figure(figsize=(8.4, 3.8), layout="constrained")
left, right = (
    figure.add_subplot(121, projection="3d", proj_type="ortho", computed_zorder=False),
    figure.add_subplot(122),
)
left.view_init(elev=0, azim=0)
left.add_collection3d(Poly3DCollection(points[triangles], facecolor="#cfe6f5", edgecolor="#0072B2"))
left.scatter(*points[points[:, 0] > -0.1].T, color="#D55E00", s=45, depthshade=False)
left.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title="The lowest arrangement")
left.set_box_aspect((1, 1, 1), zoom=1.45)
left.set_axis_off()
right.stem(levels - levels[0], counts, basefmt="k-")
right.set(xlabel="energy above the lowest", ylabel="starts", title="The minima reached")
figure.savefig("charges.png", dpi=120)
