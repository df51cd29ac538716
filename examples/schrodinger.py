"""Find the lowest states of a particle in a double well, with a preconditioner that follows the states."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
POINTS, STATES, WIDTH = 1024, 6, 10.0

position = np.linspace(-WIDTH / 2, WIDTH / 2, POINTS, endpoint=False)
potential = 0.25 * (position**2 - 4.5) ** 2 + 0.3 * position + 1
kinetic = (2 * np.pi * np.fft.rfftfreq(POINTS, WIDTH / POINTS))[:, None] ** 2 / 2


def filtered(weights, states):
    return jnp.fft.irfft(weights * jnp.fft.rfft(states, axis=0), axis=0)


def hamiltonian(states):
    return filtered(kinetic, states) + potential[:, None] * states


def total_energy(states):
    return jnp.sum(states * hamiltonian(states))


def damp_short_waves(states, v):
    """Those with more kinetic energy than the states have now."""
    return filtered(1 / (kinetic + jnp.sum(states * filtered(kinetic, states))), v)


start, subspaces = np.random.default_rng(0).normal(size=(POINTS, STATES)), jaxcg.manifolds.Grassmann()
plain = jaxcg.minimize(total_energy, start, manifold=subspaces)
result = jaxcg.minimize(total_energy, start, manifold=subspaces, precondition_at=damp_short_waves)
print(f"{result.nit} iterations with the preconditioner, and {plain.nit} without")

# The energy depends only on the span, so the states themselves come from a small eigenproblem within it.
energies, rotation = np.linalg.eigh(result.x.T @ hamiltonian(result.x))
print("energies:", energies.round(6))
assert result.success and np.allclose(energies, np.linalg.eigvalsh(hamiltonian(np.eye(POINTS)))[:STATES])

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(position, potential, color="black")
for level, state in zip(energies, (result.x @ rotation).T, strict=True):
    axes.fill_between(position, level, level + 0.45 * state / abs(state).max(), alpha=0.7)
axes.set(xlim=(-4, 4), ylim=(0, energies[-1] + 1.5), xlabel="position", ylabel="energy", title="The six lowest states")
figure.savefig("schrodinger.png", dpi=120)
