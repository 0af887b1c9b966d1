"""Tune the harvest of a fish stock that grows logistically and suffers catastrophes.

The aim is not quadratic: a concave income from the catch, less a penalty on a scarce stock.
Crowding makes die-offs more frequent, so the policy changes the jump rate, and the gradient
needs its score-function term. The policy is the regulator of the model frozen at half the
carrying capacity; its weight and its targets are tuned on paths of the full model.

    python experiments/fishery.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jlqgp

YEARS = 10.0
STOCK = 0.5  # at the start, as a share of the carrying capacity
Weights = dict[str, Float[Array, ""]]


def problem(cost: jlqgp.Cost) -> jlqgp.Problem:
    def loss_of_stock(key: PRNGKeyArray, mean: Array, variance: Array) -> Float[Array, ""]:
        return mean + jnp.sqrt(3 * variance) * jax.random.uniform(key, minval=-1, maxval=1)

    die_off = jlqgp.StateJump(
        -1.0,
        rate=jlqgp.state_dependent(lambda t, x: 0.1 + 0.8 * x[0] ** 2),
        mean=0.4,
        variance=0.02,
        sampler=loss_of_stock,
    )
    dynamics = jlqgp.Dynamics(
        A=jlqgp.state_dependent(lambda t, x: 1 - x),
        B=-1.0,
        G=jlqgp.state_dependent(lambda t, x: 0.1 * x),
        jumps=die_off,
    )
    return jlqgp.Problem(dynamics, cost, tf=YEARS)


def benefit(paths: jlqgp.Paths) -> Float[Array, " paths"]:
    """A year's income, less the penalty, on each path."""
    income = jnp.log1p(10 * paths.u[..., 0])
    scarcity = 20 * jax.nn.relu(0.25 - paths.x[..., 0]) ** 2
    return jnp.mean(income - scarcity, axis=1)


def harvest(weights: Weights, key: PRNGKeyArray, paths: int) -> jlqgp.Paths:
    cost = jlqgp.Cost.tracking(
        x_ref=weights["stock"], u_ref=weights["catch"], Q2=weights["Q2"], R2=1.0, Sf=1.0
    )
    model = problem(cost)
    regulator = jlqgp.solve(model, state=STOCK, max_steps=128)

    def policy(t: Float[Array, ""], x: Float[Array, " 1"]) -> Float[Array, " 1"]:
        return jnp.minimum(regulator.control(t, x), 2 * x)  # what is not there cannot be caught

    ts = np.arange(0.25, YEARS, 0.5)
    return jlqgp.simulate(model, policy, STOCK, key=key, paths=paths, ts=ts, bounds=(0, None))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    training, testing = jax.random.split(jax.random.key(0))
    start = {"stock": jnp.array(0.8), "catch": jnp.array(0.1), "Q2": jnp.array(4.0)}
    tuning = jlqgp.tune(
        lambda weights, key: -harvest(weights, key, 256).expect(benefit),
        start,
        key=training,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 150)),
        steps=150,
    )
    judge = jax.jit(lambda weights: benefit(harvest(weights, testing, 20_000)))
    for name, weights in (("start", start), ("tuned", tuning.weights)):
        values = judge(weights)
        shown = ", ".join(f"{key} {value:.3f}" for key, value in weights.items())
        error = values.std() / len(values) ** 0.5
        print(f"{name}: {shown}; benefit on fresh paths {values.mean():.4f} ± {error:.4f}")


if __name__ == "__main__":
    main()
