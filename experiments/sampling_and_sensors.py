"""What a slower sample or a worse sensor costs, and where the one sensor should go.

A flexible beam has two modes. A force acts near its root, and noise and knocks shake it.

    python experiments/sampling_and_sensors.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

import jlqgp

FREQUENCIES, DAMPING = np.array([1.0, 4.0]), 0.01
X0 = np.zeros(4)  # each mode's displacement, and then each one's speed


def shapes(place: ArrayLike) -> Float[Array, " 2"]:
    """Each mode's displacement at a place on a beam that is pinned at 0 and 1."""
    return jnp.sin(np.pi * np.array([1, 2]) * place)


def beam() -> jlqgp.Problem:
    A = np.block(
        [
            [0 * np.eye(2), np.eye(2)],
            [-np.diag(FREQUENCIES**2), -2 * DAMPING * np.diag(FREQUENCIES)],
        ]
    )
    knocks = jlqgp.AdditiveJump(jnp.pad(shapes(0.7), (2, 0)), rate=0.5, mean=0.0, variance=0.2)
    dynamics = jlqgp.Dynamics(
        A, jnp.pad(shapes(0.2), (2, 0)), G=0.1 * np.eye(4, 2, -2), jumps=[knocks]
    )
    energy = np.diag([*FREQUENCIES**2, 1, 1])
    return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=energy, R2=0.1), tf=20.0)


def sensor(place: ArrayLike, noise: float = 1e-3) -> jlqgp.Sensor:
    return jlqgp.Sensor(jnp.pad(shapes(place), (0, 2)), noise)


def average_cost(place: ArrayLike, _: object = None) -> Float[Array, ""]:
    return jlqgp.steady_state(beam(), sensor=sensor(place), throw=False).average_cost


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    least = jlqgp.solve(beam()).value(0.0, X0)
    print(f"With a full and constant view the cost is {least:.4f}. It rises by")
    # Sampling at half the second mode's period cannot hold that mode at all.
    for hold in (0.01, 0.1, 0.5, np.pi / FREQUENCIES[1], 1.0):
        cost = jlqgp.solve(beam(), hold=hold).value(0.0, X0)
        print(f"  {100 * (cost / least - 1):6.1f}% with a sample every {hold:.3g}")
    for noise in (1e-5, 1e-3, 1e-1):
        cost = jlqgp.output_feedback(beam(), sensor(0.45, noise), X0).cost
        print(f"  {100 * (cost / least - 1):6.1f}% with a sensor at 0.45, of noise {noise:g}")
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 80))
    tuned = jlqgp.tune(
        average_cost, jnp.array(0.45), key=jax.random.key(0), optimizer=adam, steps=80
    )
    for place in (0.45, tuned.weights):
        print(f"A sensor at {place:.3f} gives an average cost of {average_cost(place):.4f}.")


if __name__ == "__main__":
    main()
