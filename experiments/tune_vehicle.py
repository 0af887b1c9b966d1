"""Tune the weights of a vehicle whose thrust saturates, for its mean cost and for its worst paths.

The solve knows nothing of the bounds, so the true weights make a poor policy once it is clipped.
Other weights make a better one. Adam finds them on fresh paths at every step. L-BFGS needs a loss
that does not change, so it gets one fixed sample and a fixed step. Every policy is then judged on
paths that neither saw.
"""

import time

import jax
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

import jlqgp

jax.config.update("jax_enable_x64", True)

LEVEL = 0.95
TRAINING, TEST = jax.random.split(jax.random.key(0))


class Study:
    """A true problem, with its start and the bound on each control."""

    def __init__(self, name: str, problem: jlqgp.Problem, x0: list[float], bound: float) -> None:
        self.name, self.problem, self.x0, self.bound = name, problem, np.array(x0), bound

    def paths(self, weights: jlqgp.Cost, key: PRNGKeyArray, **options: object) -> jlqgp.Paths:
        """Paths of the true problem, under the policy that is best for these weights."""
        problem = self.problem
        policy = jlqgp.solve(jlqgp.Problem(problem.dynamics, weights, problem.tf), throw=False)
        # The true problem's value function stays a good variate however the weights move.
        options |= {"control_variate": jlqgp.solve(problem), "bounds": (-self.bound, self.bound)}
        return jlqgp.simulate(problem, policy, self.x0, key=key, **options)

    def tuned(self, aim: str, method: str) -> jlqgp.Tuning:
        is_adam = method == "Adam"

        def loss(weights: jlqgp.Cost, key: PRNGKeyArray) -> Array:
            count = (256 if aim == "mean" else 1024) * (1 if is_adam else 8)
            paths = self.paths(
                weights, key if is_adam else TRAINING, paths=count, dt=0.025, throw=False
            )
            return paths.expected_cost if aim == "mean" else paths.cvar(LEVEL)

        optimizer = optax.adam(optax.cosine_decay_schedule(0.15, 150)) if is_adam else optax.lbfgs()
        steps = 150 if is_adam else 12
        return jlqgp.tune(
            loss, self.problem.cost, key=TRAINING, optimizer=optimizer, steps=steps, progress=True
        )

    def report(self, label: str, weights: jlqgp.Cost, seconds: float = 0.0) -> None:
        """Print a row. The error of the CVaR comes from its spread over independent batches."""
        batches = [self.paths(weights, key, paths=20_000) for key in jax.random.split(TEST, 10)]
        cells = []
        for values in ([p.expected_cost for p in batches], [p.cvar(LEVEL) for p in batches]):
            cells.append(
                f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.3f}"
            )
        print(f"| {self.name} | {label} | {cells[0]} | {cells[1]} | {seconds:.0f} |", flush=True)

    def run(self, aims: tuple[str, ...]) -> None:
        self.report("the true weights", self.problem.cost)
        for aim in aims:
            for method in ("Adam", "L-BFGS"):
                began = time.perf_counter()
                weights = self.tuned(aim, method).weights
                self.report(f"{aim}, by {method}", weights, time.perf_counter() - began)


def cart() -> Study:
    """A double integrator. The least cost of any policy, by the HJB equation, is 2.638."""
    kicks = jlqgp.AdditiveJump([0, 1], rate=0.5, mean=0.0, variance=0.25)
    dynamics = jlqgp.Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 0.2], jumps=kicks)
    cost = jlqgp.Cost(Q2=np.diag([1.0, 0.0]), R2=0.01, Sf=np.eye(2))
    return Study("cart", jlqgp.Problem(dynamics, cost, 5.0), [2, 0], 1.0)


def drone() -> Study:
    """Position, speed and a lagging thrust on two axes, in gusts that push it and slow it."""
    axes, speed = np.eye(2), np.diag([0.0, 1, 0])
    gusts = [
        jlqgp.AdditiveJump(np.kron([1, 0.5], [0, 1, 0]), rate=0.5, mean=0.0, variance=0.5),
        jlqgp.StateJump(-np.kron(axes, speed), rate=0.3, mean=0.4, variance=0.04),
    ]
    A = np.kron(axes, [[0, 1, 0], [0, -0.1, 1], [0, 0, -4]]) + np.kron([[0, 0.2], [-0.2, 0]], speed)
    dynamics = jlqgp.Dynamics(
        A, np.kron(axes, [[0], [0], [4]]), G=np.kron(axes, [[0], [0.3], [0]]), jumps=gusts
    )
    cost = jlqgp.Cost(Q2=np.kron(axes, np.diag([1.0, 0.02, 0.01])), R2=0.02 * axes)
    return Study("drone", jlqgp.Problem(dynamics, cost, 6.0), [3, 0, 0, -2, 0, 0], 1.0)


if __name__ == "__main__":
    print(f"| vehicle | weights | mean cost | CVaR at {LEVEL} | tuning, s |\n|---|---|---|---|---|")
    cart().run(("mean",))
    drone().run(("mean", "CVaR"))
