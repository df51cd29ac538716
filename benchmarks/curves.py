"""Everyday curves with noisy data, and the rough starts that people type."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

NOISE = 0.02  # of the curve's range


class Curve(NamedTuple):
    model: Callable  # of the times, and then each parameter
    times: np.ndarray
    truth: tuple

    def residuals(self, p, t, y):
        return self.model(t, *p) - y

    def data(self, seed=0):
        clean = np.asarray(self.model(self.times, *self.truth), float)
        return clean + NOISE * np.ptp(clean) * np.random.default_rng(seed).normal(size=clean.shape)

    def starts(self, count):
        """All ones, and then each entry within a factor of 3 of 1."""
        starts = 3 ** np.random.default_rng(1).uniform(-1, 1, (count, len(self.truth)))
        return np.vstack([np.ones_like(starts[:1]), starts[1:]])


def _bell(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2) / 2)


_TEN, _DOSES = np.linspace(0.25, 10, 40), np.geomspace(0.05, 100, 24)
CURVES = {
    "saturation": Curve(lambda t, a, k: a * (1 - jnp.exp(-k * t)), np.array([1.0, 2, 3, 5, 7, 10]), (50, 0.6)),
    "decay on a background": Curve(lambda t, a, k, c: a * jnp.exp(-k * t) + c, _TEN, (800, 0.35, 60)),
    "two decays": Curve(
        lambda t, a, u, b, v: a * jnp.exp(-t / u) + b * jnp.exp(-t / v), 2 * _TEN - 0.5, (30, 0.8, 12, 7)
    ),
    "cooling": Curve(lambda t, room, hot, u: room + (hot - room) * jnp.exp(-t / u), 4 * _TEN - 1, (21, 90, 12)),
    "logistic growth": Curve(lambda t, a, k, mid: a * jax.nn.sigmoid(k * (t - mid)), _TEN, (120, 0.9, 5)),
    "Gompertz growth": Curve(lambda t, a, b, k: a * jnp.exp(-b * jnp.exp(-k * t)), _TEN, (40, 4, 0.5)),
    "binding": Curve(lambda t, top, half: top * t / (half + t), _DOSES, (210, 7)),
    "dose and response": Curve(lambda t, top, mid, h: top / (1 + (t / mid) ** h), _DOSES, (95, 4, 1.4)),
    "peak": Curve(lambda t, a, centre, width: a * _bell(t, centre, width), _TEN, (25, 4, 1.2)),
    "resonance": Curve(lambda t, a, mid, w, c: a / (1 + ((t - mid) / w) ** 2) + c, _TEN, (14, 3.5, 0.7, 2)),
    "power law": Curve(lambda t, a, power, c: a * t**power + c, _TEN, (12, 0.45, 30)),
    "absorption": Curve(lambda t, a, up, down: a * (jnp.exp(-down * t) - jnp.exp(-up * t)), 2 * _TEN, (18, 1.5, 0.15)),
}
