"""The loss and the optimiser that tuning hands to `jlqgp.tune`."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jlqgp._backend.capture import Pure
from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._gradient.expected_cost import mean_score
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.objective import Objective
from jlqgp.production.policies import Policy
from jlqgp.production.policies._coordinates import AbstractCoordinates, Point

# PM intervals take smaller steps than the weights, because their gradient is noisier.
_PM_STEP = 0.15

Vector = Float[Array, " coordinates"]


class Loss(Pure):
    """The objective as a function of a point in the policy's coordinates.

    The point may also have "pm_interval", and "log_price" for the multiplier of a service level.
    The optimiser sees it as one vector, which takes far less tracing than an array for each weight.
    """

    plant: Plant
    start: LineState | None
    coordinates: AbstractCoordinates
    solved: Array | None  # None if there is nothing to solve, or it is solved at each step
    objective: Objective
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # of a point's arrays
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def origin(self) -> Vector:
        size = sum(math.prod(shape) for _, shape in self.shapes)
        return jax.device_put(np.zeros(size, self.coordinates.unit.dtype))

    def point(self, vector: Vector) -> Point:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for _, shape in self.shapes])[:-1])
        return {name: x.reshape(shape) for (name, shape), x in zip(self.shapes, parts, strict=True)}

    def policy(self, point: Point) -> Policy:
        policy = self.coordinates.policy(point)
        if "pm_interval" not in point:
            return policy
        assert policy.pm_interval is not None
        never = jnp.isinf(policy.pm_interval)
        moved = jnp.where(never, 1, policy.pm_interval) * jnp.exp(_PM_STEP * point["pm_interval"])
        return dataclasses.replace(policy, pm_interval=jnp.where(never, jnp.inf, moved))

    def __call__(self, vector: Vector, key: PRNGKeyArray) -> Float[Array, ""]:
        """The mean objective of the policy at `vector`, on the paths of `key`."""
        point = self.point(vector)
        policy, objective = self.policy(point)._for_descent(), self.objective
        solved = policy._solve(self.plant) if self.coordinates.solves else self.solved
        if objective.risk is not None:
            objective = eqx.tree_at(lambda o: o.risk.log_price, objective, point["log_price"])
        size = self.paths, self.steps
        return mean_score(self.plant, policy, solved, objective, key, *size, self.start)


@quick_jit
def policy_at(loss: Loss, vector: Vector) -> Policy:
    """The policy at this vector. One program is ready sooner than each of its operations apart."""
    return loss.policy(loss.point(vector))


def optimizer(rate: float, steps: int) -> optax.GradientTransformation:
    """Adam, with a learning rate that falls from `rate` along a cosine.

    The two numbers are arrays, so that a descent of any length runs the same compiled code.
    """
    schedule = jax.device_put(np.array([rate, steps], float))
    return optax.GradientTransformation(_begin, eqx.Partial(_update, schedule))


# Adam takes the units out of the cost only if its epsilon is negligible. One rare path can have a
# huge derivative, which a short memory soon forgets.
_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-18)
_COSINE = optax.cosine_decay_schedule(1.0, 1, alpha=0.02)  # by the share of the steps taken


def _begin(params: optax.Params) -> PyTree:
    """Adam's first state. A stored program is found by the names of its functions."""
    return _ADAM.init(params)


def _update(
    schedule: Float[Array, " 2"], gradient: Vector, state: PyTree, params: Vector | None = None
) -> tuple[Vector, PyTree]:
    rate, steps = schedule
    direction, after = _ADAM.update(gradient, state)
    return -rate * _COSINE(state.count / steps) * direction, after
