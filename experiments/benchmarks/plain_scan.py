"""The peer of `jlqgp.simulate`: what a researcher who knows JAX would write in its place.

It is a Heun `scan` over noise that is drawn beforehand, with gains from a Runge-Kutta `scan` of the
Riccati equation on the same grid. Paths lie on the last axis, in chunks that fit the cache. A jump
is a coin toss in each step, which is cheaper than a Poisson count, and of weak order 1. Nothing
checks the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jlqgp

TF, STEPS = 5.0, 400
DT = TF / STEPS


class Vehicle(NamedTuple):
    """A vehicle whose thrust saturates, with gusts that push it and gusts that slow it."""

    A: Float[Array, "m m"]
    B: Float[Array, "m n"]
    G: Float[Array, "m n"]
    push: Float[Array, " m"]
    drag: Float[Array, "m m"]
    rates: Float[Array, " 2"]  # of the two kinds of gust, as are `means` and `variances`
    means: Float[Array, " 2"]
    variances: Float[Array, " 2"]
    Q2: Float[Array, "m m"]
    R2: Float[Array, "n n"]
    x0: Float[Array, " m"]
    limit: Float[Array, ""]

    def problem(self) -> jlqgp.Problem:
        push = jlqgp.AdditiveJump(self.push, self.rates[0], self.means[0], self.variances[0])
        drag = jlqgp.StateJump(self.drag, self.rates[1], self.means[1], self.variances[1])
        dynamics = jlqgp.Dynamics(self.A, self.B, G=self.G, jumps=[push, drag])
        return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=self.Q2, R2=self.R2), TF)


def vehicle(states: int, limit: float = 1.0) -> Vehicle:
    """Each axis has a position and a speed, and beyond two states also a thrust that lags."""
    order = 2 if states == 2 else 3
    axes, unit = states // order, np.eye(order)
    one_axis = np.eye(order, k=1) - np.diag([0.0, 0.1, 4.0][:order])
    crosswind = 0.2 * (np.eye(axes, k=1) - np.eye(axes, k=-1))
    speeds = np.diag(unit[1])
    fields = Vehicle(
        A=np.kron(np.eye(axes), one_axis) + np.kron(crosswind, speeds),
        B=np.kron(np.eye(axes), unit[:, -1:] * (1.0 if order == 2 else 4.0)),
        G=np.kron(np.eye(axes), 0.3 * unit[:, 1:2]),
        push=np.kron(np.cos(np.arange(axes)), unit[1]),
        drag=-np.kron(np.eye(axes), speeds),
        rates=[0.5, 0.3],
        means=[0.0, 0.4],
        variances=[0.25, 0.04],
        Q2=np.kron(np.eye(axes), np.diag([1.0, 0.3, 0.01][:order])),
        R2=0.1 * np.eye(axes),
        x0=np.kron(np.ones(axes), unit[0]),
        limit=limit,
    )
    return Vehicle(*(jnp.asarray(field, float) for field in fields))


def gains(v: Vehicle) -> Float[Array, "nodes n m"]:
    """The optimal gain at each node of the grid. The pushes have mean 0, so there is no offset."""
    A = v.A + v.rates[1] * v.means[1] * v.drag
    weight = v.rates[1] * (v.variances[1] + v.means[1] ** 2)
    to_gain = jnp.linalg.solve(v.R2, v.B.T)

    def slope(S: Array) -> Array:
        SA = S @ A
        return SA + SA.T + v.Q2 + weight * v.drag.T @ S @ v.drag - (S @ v.B) @ (to_gain @ S)

    def step(S: Array, _: None) -> tuple[Array, Array]:
        k1 = slope(S)
        k2 = slope(S + DT / 2 * k1)
        k3 = slope(S + DT / 2 * k2)
        k4 = slope(S + DT * k3)
        return S + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4), to_gain @ S

    return jax.lax.scan(step, jnp.zeros_like(A), length=STEPS + 1, reverse=True)[1]


def costs(
    v: Vehicle, K: Float[Array, "nodes n m"], key: PRNGKeyArray, paths: int, chunk: int
) -> Float[Array, " paths"]:
    """The cost of each path under the gains K, with the control clipped."""

    def control(K: Array, x: Array) -> Array:
        return jnp.clip(-K @ x, -v.limit, v.limit)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (x, cost), (K_start, K_end, weight, noise, marks) = carry, inputs
        u = control(K_start, x)
        drift = v.A @ x + v.B @ u
        cost += weight * (jnp.sum(x * (v.Q2 @ x), axis=0) + jnp.sum(u * (v.R2 @ u), axis=0))
        shaken = x + v.G @ noise + v.push[:, None] * marks[0] + marks[1] * (v.drag @ x)
        guess = shaken + DT * drift
        return (shaken + DT / 2 * (drift + v.A @ guess + v.B @ control(K_end, guess)), cost), None

    def run(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, 3)
        noise = DT**0.5 * jax.random.normal(keys[0], (STEPS, v.G.shape[1], chunk))
        fires = jax.random.uniform(keys[1], (STEPS, 2, chunk)) < DT * v.rates[:, None]
        spread = jnp.sqrt(v.variances)[:, None] * jax.random.normal(keys[2], fires.shape)
        marks = jnp.where(fires, v.means[:, None] + spread, 0)
        weights = jnp.full(STEPS, DT / 2).at[0].set(DT / 4)  # the trapezoid rule, halved
        start = jnp.tile(v.x0[:, None], chunk), jnp.zeros(chunk)
        (x, cost), _ = jax.lax.scan(step, start, (K[:-1], K[1:], weights, noise, marks))
        return cost + DT / 4 * jnp.sum(x * (v.Q2 @ x), axis=0)

    return jax.lax.map(run, jax.random.split(key, paths // chunk)).ravel()
