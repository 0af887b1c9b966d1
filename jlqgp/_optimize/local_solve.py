"""The optimal gains of a local model, and its value function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._problem.channels import AffineNoise
from jlqgp._problem.coefficients import TimeVarying, Varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes
from jlqgp._solvers.solution import Solution, feedback_about
from jlqgp._solvers.solve import solve

from .knots import at_time, hats
from .local_model import LocalRegime, Table
from .trials import Task


@eqx.filter_jit
@in_plain_mode
def solved(
    task: Task, model: list[LocalRegime], damping: Scalar
) -> Float[Array, "knots regimes n z"]:
    """The gains, with R̂ about `damping` times as large. They are NaN if the solve fails."""
    problem = _problem_of(task, model, damping)
    solution = solve(problem, ts=task.knots, rtol=1e-4, max_steps=4096, throw=False)
    return -jax.vmap(lambda t: feedback_about(solution, None, t))(task.knots).reshape(
        task.gains_shape
    )


@eqx.filter_jit
@in_plain_mode
def value_function(task: Task, model: list[LocalRegime]) -> Solution:
    """The model's solution at all times, for a control variate. It may have failed."""
    return solve(_problem_of(task, model, jnp.ones(())), rtol=1e-4, max_steps=256, throw=False)


def _problem_of(task: Task, model: list[LocalRegime], damping: Scalar) -> AnyProblem:
    # At this tolerance, stepping over the kinks is far quicker than declaring them as breaks.
    def varying(values: Table | Array) -> Varying:
        return TimeVarying(jnp.zeros(0), _Table(task.knots, jnp.asarray(values)))  # pyright: ignore

    def problem_of(r: LocalRegime) -> Problem:
        # The jumps' mean effect is in the drift. What is left acts on the control as noise does.
        noises = [AffineNoise(**jax.tree.map(varying, H._asdict())) for H in (*r.jumps, *r.noises)]
        # The cost is restated about the origin, which compiles sooner than references.
        R2, C2 = r.R2 + (damping - 1) * r.R_hat, 2 * r.cross.mT
        Q1 = r.Q1 - _times(r.Q2, r.x) - _times(C2, r.u) / 2
        R1 = r.R1 - _times(R2, r.u) - _times(r.cross, r.x)
        weights = jax.tree.map(
            varying, {"Q2": r.Q2, "R2": R2, "C2": C2, "Q1": Q1, "R1": R1, "discount": r.discount}
        )
        cost = Cost(**weights, Sf=r.Sf, Df=r.Df - _times(r.Sf, r.x[-1]))
        dynamics = Dynamics(varying(r.A), varying(r.B), varying(r.C), noises=noises)
        return Problem(dynamics, cost, task.problem.tf, task.problem.t0)

    problems = [problem_of(regime) for regime in model]
    problem = problems[0]
    if isinstance(task.problem, Regimes):
        rates = jnp.stack([regime.switches for regime in model], axis=1)
        leaving = rates.sum(axis=2, keepdims=True) * np.eye(len(model))
        problem = Regimes(problems, varying(rates - leaving))
    return problem


class _Table(eqx.Module):
    knots: Float[Array, " knots"]
    values: Array

    def __call__(self, t: Scalar) -> Array:
        return at_time(self.values, hats(self.knots, t))[..., 0]


def _times(M: Table | Array, x: Table | Array) -> Array:
    return jnp.sum(M * x[..., None, :], axis=-1)
