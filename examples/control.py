"""Drive a track in the least time under a speed limit. Then follow that plan against a wind, by a receding horizon."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

STEPS, HORIZON, WIND = 100, 15, -0.15


def speed_limit(position):
    return 1 - jnp.sin(2 * jnp.pi * position) / 2


def moved(state, throttle, step):
    """By the midpoint rule. A state is a position and a speed, and drag slows the car."""

    def rates(state):
        return jnp.stack([state[1], throttle - state[1]])

    return state + step * rates(state + step / 2 * rates(state))


def defects(plan, first, step):
    """How far each state is from where the one before it leads."""
    before = jnp.hstack([first[:, None], plan["states"][:, :-1]])
    return plan["states"] - moved(before, plan["throttle"], step)


# The whole trajectory. The states, the throttle and the time are all unknowns.
start = {"states": np.outer([0, 1], np.ones(STEPS)), "throttle": np.zeros(STEPS), "time": 1.0}
fastest = jaxcg.minimize(
    lambda plan: plan["time"],
    start,
    bounds=({"throttle": 0, "time": 0}, {"throttle": 1}),
    constraints=[
        jaxcg.Constraint(lambda plan: defects(plan, jnp.zeros(2), plan["time"] / STEPS), 0, 0),
        jaxcg.Constraint(lambda plan: plan["states"][1] - speed_limit(plan["states"][0]), upper=0),
        jaxcg.Constraint(lambda plan: plan["states"][0, -1], 1, 1),
    ],
)
print(fastest.message, f"The least time is {fastest.fun:.3f}, after {fastest.njev} gradients.")
assert fastest.success

# The receding horizon. Each solve starts from the last one's plan and multipliers, moved on by a step.
step, course = fastest.x["time"] / STEPS, np.asarray(fastest.x["states"])


def shifted(rows):
    return jnp.concatenate([rows[..., 1:], rows[..., -1:]], axis=-1)


@jax.jit
def control(plan, multipliers, state, wanted):
    return jaxcg.minimize(
        lambda plan: jnp.sum((plan["states"] - wanted) ** 2) + 1e-3 * jnp.sum(plan["throttle"] ** 2),
        jax.tree.map(shifted, plan),
        bounds=({"throttle": 0}, {"throttle": 1.3}),  # with some power in reserve
        constraints=jaxcg.Constraint(lambda plan: defects(plan, state, step), 0, 0),
        multipliers=jax.tree.map(shifted, multipliers),
    )


plan, multipliers = {"states": jnp.zeros((2, HORIZON)), "throttle": jnp.zeros(HORIZON)}, [jnp.zeros((2, HORIZON))]
state, driven, iterations = jnp.zeros(2), [], []
for k in range(STEPS - HORIZON):
    found = control(plan, multipliers, state, course[:, k : k + HORIZON])
    assert found.success
    plan, multipliers = found.x, found.multipliers
    state = moved(state, plan["throttle"][0] + WIND, step)
    driven.append([*state, plan["throttle"][0]])
    iterations.append(found.nit)
print(f"The first solve took {iterations[0]} iterations, and the rest a median of {np.median(iterations[1:]):.0f}.")

(position, speed, throttle), track = np.transpose(driven), np.linspace(0, 1, 200)
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(7, 4.4), layout="constrained")
above.plot(track, speed_limit(track), "k:", label="speed limit")
above.plot(*course, label="least time")
above.plot(position, speed, "--", label="receding horizon, in a wind")
above.set(ylabel="speed")
above.legend(frameon=False)
below.plot(course[0], fastest.x["throttle"], position, throttle, "--")
below.set(xlabel="position", ylabel="throttle")
figure.savefig("control.png", dpi=120)
