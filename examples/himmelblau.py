"""Find all four minima of Himmelblau's function from a grid of starts, and draw their basins."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import jaxcg

jax.config.update("jax_enable_x64", True)


def himmelblau(p):
    x, y = p
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


axis = np.linspace(-6, 6, 400)
starts = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
runs = jaxcg.sweep(himmelblau, starts)

found = np.asarray(runs.success[0] & (runs.fun[0] < 1e-9))  # a run may also stop at a saddle
minima, basin = np.unique(np.asarray(runs.x[0])[found].round(3), axis=0, return_inverse=True)
print(f"{found.sum()} of {len(starts)} starts reach one of these minima:\n{minima}")
assert len(minima) == 4

picture = np.full(len(starts), np.nan)
picture[found] = basin
figure, axes = plt.subplots(figsize=(4.8, 4.6), layout="constrained")
shades = ListedColormap(["#0072B2", "#56B4E9", "#F0E442", "#D55E00"])
axes.imshow(picture.reshape(400, 400), origin="lower", extent=(-6, 6, -6, 6), cmap=shades, interpolation="nearest")
axes.plot(*minima.T, "*", color="white", markeredgecolor="black", markersize=14)
axes.set(xlabel="x", ylabel="y", title="Where each start ends")
figure.savefig("himmelblau.png", dpi=120)
