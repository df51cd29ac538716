"""Deblur a million pixels under a smoothed total variation penalty, with an FFT preconditioner."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
SIDE, WEIGHT, SMOOTHING = 1024, 2e-4, 0.02

y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
radius = np.hypot(x, y)
sharp = (radius < 0.85) * (0.2 + 0.7 * (np.sin(28 * np.arctan2(y, x)) > 0))

fy, fx = np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)[None]
blur = np.exp(-2 * (np.pi * 6) ** 2 * (fx**2 + fy**2))
laplacian = 4 * np.sin(np.pi * fx) ** 2 + 4 * np.sin(np.pi * fy) ** 2


def filtered(spectrum, image):
    return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(image))


def energy(image, blur, seen):
    down, across = image - jnp.roll(image, 1, 0), image - jnp.roll(image, 1, 1)
    variation = jnp.sum(jnp.sqrt(down**2 + across**2 + SMOOTHING**2))
    return jnp.sum((filtered(blur, image) - seen) ** 2) / 2 + WEIGHT * variation


seen = filtered(blur, sharp) + np.random.default_rng(0).normal(0, 0.003, sharp.shape)
# The Hessian where the image is flat is diagonal in Fourier space, so it is cheap to invert.
inverse = jax.tree_util.Partial(filtered, 1 / (blur**2 + WEIGHT / SMOOTHING * laplacian))
options = {"args": (blur, seen), "rtol": 3e-4, "history": True}
results = {
    "FFT preconditioner": jaxcg.minimize(energy, seen, precondition=inverse, **options),
    "none": jaxcg.minimize(energy, seen, **options),
}
for name, result in results.items():
    print(f"{name}: {result.nit} iterations to an energy of {result.fun:.4f}")
restored = results["FFT preconditioner"]
assert restored.success and restored.nit < results["none"].nit
assert jnp.linalg.norm(restored.x - sharp) < 0.7 * jnp.linalg.norm(seen - sharp)

figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axes, (title, image) in zip(
    panels, {"original": sharp, "blurred": seen, "restored": restored.x}.items(), strict=True
):
    axes.imshow(image[256:768, 256:768], cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{title} (centre)", xticks=[], yticks=[])
figure.savefig("deblur.png", dpi=100)
jaxcg.plot_history(results, "deblur-history.png")
