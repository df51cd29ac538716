"""Networks trained through optax's loop for a fixed time, which leaves out compilation."""

import functools
import itertools
import time
from typing import NamedTuple

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxcg
from benchmarks import networks
from benchmarks.measure import geometric_mean, show

SEEDS = 3
# A network, the widths of its hidden layers, and the seconds for each run in float64 and in float32.
NETWORKS = [
    (networks.regression, (20, 20), (3, 3)),
    (networks.elliptic, (20, 20, 20), (20, 20)),
    (networks.evolution, (48, 48, 48), (40, 15)),
    (networks.regression, (86, 86), (20, 10)),
]
ADAM_RATE = 0.01
LINES = ("#0072B2", "-"), ("#009E73", "--"), ("#D55E00", "-."), ("#777777", ":")
STEPS_PER_CALL = 20
PEER = "optax.lbfgs()"
OPTIMISERS = {
    'jaxcg.cg(memory="full")': functools.partial(jaxcg.cg, memory="full"),
    "jaxcg.cg(memory=10)": functools.partial(jaxcg.cg, memory=10),
    PEER: optax.lbfgs,
}


class Curve(NamedTuple):
    seconds: np.ndarray
    loss: np.ndarray
    steps: int


def train(opt, network, seconds):
    """The loss is taken afresh at the parameters, off the clock, so no optimiser reports on itself."""
    loss, searches = network.loss, optax.tree.get(jax.eval_shape(opt.init, network.params), "value") is not None

    def step(_, carry):
        params, state = carry
        value, grad = (
            optax.value_and_grad_from_state(loss)(params, state=state) if searches else jax.value_and_grad(loss)(params)
        )
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    carry, judge = jax.jit(lambda params: (params, opt.init(params)))(network.params), jax.jit(loss)
    advance = jax.jit(lambda carry: jax.lax.fori_loop(0, STEPS_PER_CALL, step, carry), donate_argnums=0)
    advance, curve = advance.lower(carry).compile(), [(0.0, float(judge(network.params)))]
    while curve[-1][0] < seconds:
        began = time.perf_counter()
        carry = jax.block_until_ready(advance(carry))
        curve.append((curve[-1][0] + time.perf_counter() - began, float(judge(carry[0]))))
    return Curve(*np.transpose(curve[:-1]), STEPS_PER_CALL * (len(curve) - 2))


def _figure(curves):
    """A panel for each network and precision, with a line for each optimiser and seed."""
    figure = Figure(figsize=(3.3 * len(curves) / 2, 5.6), layout="constrained")
    for axes, (title, by_name) in zip(figure.subplots(2, len(curves) // 2).flat, curves.items(), strict=True):
        for (name, seeds), (colour, dashes) in zip(by_name.items(), LINES, strict=True):
            for k, curve in enumerate(seeds):
                lowest = np.minimum.accumulate(curve.loss)
                axes.semilogy(curve.seconds, lowest, dashes, color=colour, linewidth=1, label=None if k else name)
        axes.set_title(title, fontsize=10)
    figure.supxlabel("seconds, without compilation", fontsize=10)
    figure.supylabel("lowest loss so far", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(LINES), frameon=False)
    return figure


def _adam(network, seconds):
    """With a rate that decays over as many steps as there is time for."""
    steps = train(optax.adam(ADAM_RATE), network, seconds / 20).steps * 20
    return optax.adam(optax.cosine_decay_schedule(ADAM_RATE, max(steps, 1), 1e-3))


def race(network, seconds):
    optimisers = {name: make() for name, make in OPTIMISERS.items()} | {"optax.adam": _adam(network, seconds)}
    return {name: train(opt, network, seconds) for name, opt in optimisers.items()}


def summary(curves):
    """`curves` holds, under a title and the name of an optimiser, a curve for each seed."""
    names = [name for name in next(iter(curves.values())) if name != PEER]
    rows = [["network", "seconds", f"loss of {PEER}", *names]]
    for title, by_name in curves.items():
        loss = {name: geometric_mean([curve.loss.min() for curve in seeds]) for name, seeds in by_name.items()}
        seconds = f"{by_name[PEER][0].seconds[-1]:.0f}"
        rows.append([title, seconds, f"{loss[PEER]:.0e}", *(f"{loss[name] / loss[PEER]:.2g}" for name in names)])
    return rows


def training(out):
    """Four networks of 500 to 8,000 weights, for equal times beside optax.lbfgs and Adam."""
    curves = {}
    for x64, (make, hidden, seconds) in itertools.product((True, False), NETWORKS):
        with jax.enable_x64(x64):
            drawn = [make(seed, hidden) for seed in range(SEEDS)]
            races = [race(network, seconds[0 if x64 else 1]) for network in drawn]
        title = f"{make.__name__}, {drawn[0].size:,} weights, float{64 if x64 else 32}"
        curves[title] = {name: [each[name] for each in races] for name in races[0]}
        jax.clear_caches()
    _figure(curves).savefig(out / "training.png", dpi=110)
    show("training", summary(curves), out)
