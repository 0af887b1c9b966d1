"""Recover cost weights from the noisy controls of an optimal agent.

Multiplying every weight by one number leaves the controls as they are, so weights are compared
after matching the traces of R2.

    python experiments/recover_weights.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jlqgp

NOISE = 0.01  # of each observed control, whose size is about 1
TRUTH = {
    "Q2": np.array([[3.0, 0.8], [0.8, 1.0]]),
    "R2": np.array([[0.5, 0.15], [0.15, 1.5]]),
    "Sf": np.array([[2.0, -0.5], [-0.5, 4.0]]),
}


def problem(cost: jlqgp.Cost) -> jlqgp.Problem:
    jumps = [
        jlqgp.StateJump(np.diag([0.4, 0.0]), rate=1.0, mean=-0.5, variance=0.1),
        jlqgp.AdditiveJump([0.0, 1.0], rate=1.5, mean=0.0, variance=1.0),
    ]
    dynamics = jlqgp.Dynamics(A=[[0, 1], [-1, 0.2]], B=np.eye(2), G=0.5 * np.eye(2), jumps=jumps)
    return jlqgp.Problem(dynamics, cost, tf=2.0)


def recover() -> dict[str, Float[np.ndarray, "2 2"]]:
    """The weights that explain 200 observed paths best, on the scale of the true ones."""
    start, motion, noise, search = jax.random.split(jax.random.key(0), 4)
    truth, ts = problem(jlqgp.Cost(**TRUTH)), np.linspace(0, 2, 21)
    x0 = jax.random.normal(start, (200, 2))
    seen = jlqgp.simulate(truth, jlqgp.solve(truth), x0, key=motion, paths=200, ts=ts)
    states, controls = seen.x, seen.u + NOISE * jax.random.normal(noise, seen.u.shape)

    def misfit(cost: jlqgp.Cost, key: PRNGKeyArray) -> Float[Array, ""]:
        gains = jlqgp.solve(problem(cost), ts=ts, throw=False).gain(ts)
        return jnp.mean((controls + jnp.einsum("tnm,ptm->ptn", gains, states)) ** 2)

    guess = jlqgp.Cost(Q2=np.eye(2), R2=np.eye(2), Sf=np.eye(2))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 1000))
    found = jlqgp.tune(misfit, guess, key=search, optimizer=optimizer, steps=1000).weights
    scale = np.trace(TRUTH["R2"]) / np.trace(found.R2)
    return {name: scale * np.asarray(getattr(found, name)) for name in TRUTH}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name, found in recover().items():
        error = np.abs(found / TRUTH[name] - 1).max()
        print(f"{name}: true {TRUTH[name].tolist()}, found {found.round(3).tolist()}")
        print(f"    worst entry off by {error:.2%}")


if __name__ == "__main__":
    main()
