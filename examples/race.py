"""Shared by the two training examples: run several optimisers through one loop, and plot loss against time."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxcg

STEPS_PER_CALL = 10


def train(opt, loss, params, steps):
    searches = optax.tree.get(opt.init(params), "value") is not None

    def step(carry, _):
        params, state = carry
        # An optimiser with a line search has already evaluated the new point.
        value, grad = (
            optax.value_and_grad_from_state(loss)(params, state=state) if searches else jax.value_and_grad(loss)(params)
        )
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), value

    carry = jax.tree.map(jnp.copy, (params, opt.init(params)))  # a copy, since it is donated
    advance = jax.jit(lambda carry: jax.lax.scan(step, carry, length=STEPS_PER_CALL), donate_argnums=0)
    advance = advance.lower(carry).compile()
    jax.block_until_ready(advance(jax.tree.map(jnp.copy, carry)))  # warm up
    curve, began = [], time.perf_counter()
    for _ in range(steps // STEPS_PER_CALL):
        carry, values = advance(carry)
        value = jax.device_get(values)[-1]
        curve.append((time.perf_counter() - began, value))
    return carry[0], curve


def race(loss, params, steps, adam_rate, path):
    """Return each optimiser's final parameters. Adam's steps are cheaper, so it gets twice as many."""
    entrants = {
        'jaxcg.cg(memory="full")': (jaxcg.cg(memory="full"), steps, "-"),
        "jaxcg.cg(memory=10)": (jaxcg.cg(memory=10), steps, "--"),
        "jaxcg.cg()": (jaxcg.cg(), steps, (0, (5, 1, 1, 1, 1, 1))),
        "optax.lbfgs()": (optax.lbfgs(), steps, "-."),
        "optax.adam": (optax.adam(optax.cosine_decay_schedule(adam_rate, 2 * steps, 0.1)), 2 * steps, ":"),
    }
    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    trained = {}
    for name, (opt, count, dashes) in entrants.items():
        trained[name], curve = train(opt, loss, params, count)
        axes.semilogy(*zip(*curve, strict=True), linestyle=dashes, label=name)
        print(f"{name:24} loss {curve[-1][1]:.3e} after {curve[-1][0]:.2f} s")
    axes.set(xscale="log", xlabel="seconds, without compilation", ylabel="training loss")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=120)
    return trained
