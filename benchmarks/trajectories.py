"""Trajectories whose states and controls are all unknowns, with a constraint for each step, from plain starts."""

import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.constrained import Problem

INF = np.inf


def runge_kutta(rates, state, control, step):
    first = rates(state, control)
    second = rates(state + step / 2 * first, control)
    third = rates(state + step / 2 * second, control)
    return state + step / 6 * (first + 2 * second + 2 * third + rates(state + step * third, control))


def transcribed(rates, cost, steps, ends, guess, box, duration=None, path=None):
    """`ends` has NaN for a free entry. `guess` and `box` cover each state and control, and any free duration."""
    first, last = np.array(ends, float)
    states, is_given = len(first), ~np.isnan(last)
    counts = [steps + 1] * states + [steps] * (len(guess) - states - (duration is None)) + [1] * (duration is None)

    def parts(p):
        x, u = p[: states * (steps + 1)], p[states * (steps + 1) : len(p) - (duration is None)]
        return x.reshape(states, -1), u.reshape(-1, steps), duration or p[-1]

    def defects(p):
        x, u, time = parts(p)
        moves = x[:, 1:] - runge_kutta(rates, x[:, :-1], u, time / steps)
        return jnp.concatenate([moves.ravel(), x[:, 0] - first, x[is_given, -1] - last[is_given]])

    limits = [jaxcg.Constraint(defects, 0, 0)]
    limits += [] if path is None else [jaxcg.Constraint(lambda p: path(parts(p)[0]), 0)]
    bounds = tuple(np.repeat(side, counts).astype(float) for side in np.transpose(box))
    return Problem(lambda p: cost(*parts(p)), np.repeat(guess, counts).astype(float), limits, bounds)


FREE = (-INF, INF)


def race(steps=100):
    """The least time for a car with drag to cover a track whose speed limit varies."""
    return transcribed(
        lambda x, u: jnp.stack([x[1], u[0] - x[1]]),
        lambda x, u, time: time,
        steps,
        [(0, 0), (1, np.nan)],
        [0, 1, 0, 1],
        [FREE, FREE, (0, 1), (0, INF)],
        path=lambda x: 1 - jnp.sin(2 * jnp.pi * x[0]) / 2 - x[1],
    )


def steering(steps=100):
    """The least time for a rocket of fixed thrust to reach a level orbit."""
    return transcribed(
        lambda x, u: jnp.stack([x[1], 100 * jnp.sin(u[0]), 100 * jnp.cos(u[0])]),
        lambda x, u, time: time,
        steps,
        [(0, 0, 0), (5, 0, 45)],
        [0, 0, 0, 0, 1],
        [FREE, FREE, FREE, (-np.pi / 2, np.pi / 2), (0, INF)],
    )


def oscillator(steps=80):
    """Van der Pol's, brought to rest with a floor under its speed."""
    return transcribed(
        lambda x, u: jnp.stack([(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]),
        lambda x, u, time: time * (jnp.mean(x[:, 1:] ** 2) * 2 + jnp.mean(u**2)),
        steps,
        [(0, 1), (np.nan, np.nan)],
        [0, 0, 0],
        [(-0.25, INF), FREE, (-1, 1)],
        duration=10,
    )


def turnabout(steps=330):
    """The least effort that turns a mass round within a ninth of a unit. It tends to 4 (Bryson and Denham 1963)."""
    return transcribed(
        lambda x, u: jnp.stack([x[1], u[0]]),
        lambda x, u, time: jnp.mean(u**2) / 2,
        steps,
        [(0, 1), (0, -1)],
        [0, 0, 0],
        [(-INF, 1 / 9), FREE, FREE],
        duration=1,
    )


def detour(steps=80):
    """The least effort that drives a unicycle round a post."""
    return transcribed(
        lambda x, u: jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
        lambda x, u, time: jnp.mean(u**2),
        steps,
        [(0, 0, 0), (4, 1, 0)],
        [0, 0, 0, 1, 0],
        [FREE, FREE, FREE, (-2, 2), (-2, 2)],
        duration=5,
        path=lambda x: (x[0] - 2) ** 2 + (x[1] - 0.3) ** 2 - 0.5,
    )


def cart_pole(steps=100):
    """The least force that swings up a pole on a cart, whose rail is short."""

    def rates(x, u):
        sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
        push = (u[0] + 0.3 * sin * (0.5 * x[3] ** 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
        return jnp.stack([x[2], x[3], push, -(push * cos + 9.81 * sin) / 0.5])

    return transcribed(
        rates,
        lambda x, u, time: jnp.mean(u**2),
        steps,
        [(0, 0, 0, 0), (1, np.pi, 0, 0)],
        [0, 0, 0, 0, 0],
        [(-1.1, 1.1), FREE, FREE, FREE, (-20, 20)],
        duration=2,
    )


TRAJECTORIES = race, steering, oscillator, turnabout, detour, cart_pole
