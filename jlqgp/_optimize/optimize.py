"""Find a near-optimal policy where coefficients depend on the state, or the control is bounded."""

from __future__ import annotations

import numbers
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import ArrayInput
from jlqgp._common.keys import as_threefry, check_key
from jlqgp._common.progress import Progress, check_progress, reporting
from jlqgp._problem.regimes import AnyProblem
from jlqgp._simulation.bounds import BoundsInput
from jlqgp._simulation.columns import depends_on_state
from jlqgp._solvers.solve import solve

from .result import OptimizedPolicy
from .search import searched
from .task import task_of
from .trials import Task


def optimize(
    problem: AnyProblem,
    x0: ArrayInput,
    *,
    key: PRNGKeyArray,
    bounds: BoundsInput | None = None,
    regime: int | Array | np.integer = 0,
    budget: float = 1.0,
    progress: Progress | bool | None = None,
) -> OptimizedPolicy:
    """Find a feedback of nearly the least expected cost, for any problem and any bounds.

    Unlike a frozen solution, it plans for the coefficients that the state will meet, and for the
    control's saturation. It starts from LQGP solves about its own paths, and is then tuned on
    simulated ones. So it is good where paths from `x0` go, and may be poor far from there.

    The result is never dearer than the frozen and clipped solution. If no coefficient depends on
    the state and there are no bounds, it is the exact solution. The first call compiles for about
    half a minute, and later calls with the same shapes and functions do not.

    Args:
        problem: a `Problem` or `Regimes`.
        x0: the state at `t0`, of shape (m,), or a sample of starts with a row for each.
        key: a JAX random key. The same key gives the same result.
        bounds: `(lower, upper)`, as in `simulate`. Each is a number, a vector of shape (n,), a
            function of `(t, x)` or any coefficient that returns one, or None for no bound. For
            `Regimes`, a function may take `(t, x, regime)`.
        regime: the index of the regime at `t0`.
        budget: the work to spend, as a multiple of the usual. More gives a lower cost, a smaller
            standard error, and more starts against local minima.
        progress: True for a bar on a terminal, or a function `progress(done, total)`.

    Returns:
        An `OptimizedPolicy`, with its `cost`, `standard_error` and `frozen_cost`, and whether it is
        `settled`. If it is not, there is also a warning.

    Raises:
        ValueError: an argument or a coefficient is invalid, `x0` is outside a coefficient's domain,
            or the call is under `jit`, `vmap` or `grad`.
        RuntimeError: the search finds that the cost has no minimum, or under every policy that it
            tries some paths overflow or leave a coefficient's domain.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> best = jlqgp.optimize(problem, 1.0, key=jax.random.key(0))  # try bounds=(-0.5, 0.5)
        >>> round(best.cost.item(), 2), round(best(0.0, 1.0).item(), 2)
        (0.6, -0.76)
    """
    check_key(key)
    check_progress(progress)
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not 0 < budget < np.inf:
        raise ValueError(f"budget must be a positive number, such as 0.5 or 4, got {budget!r:.60}.")
    if is_staged():
        raise ValueError(
            "optimize decides as it goes, so it cannot run under jit, vmap or grad. Call it "
            "outside. For the gradient of the least cost, differentiate simulate under the policy "
            "that it returns."
        )
    task = task_of(problem, x0, bounds, regime)
    if task.bounds is None and not depends_on_state(task.problem):
        return _exact(task)
    with reporting(progress, "Optimising") as report:
        best = searched(
            task, float(budget), as_threefry(key), lambda part: report(round(100 * part), 100)
        )
    if not best.settled:
        warnings.warn(
            f"The cost had not settled within a budget of {budget:g}. Raise budget.", stacklevel=2
        )
    return best


def _exact(task: Task) -> OptimizedPolicy:
    solution = solve(task.problem)
    values = solution.value(task.problem.t0, task.starts).reshape(len(task.starts), -1)
    cost = values[:, task.regime].mean()
    return OptimizedPolicy(cost, 0 * cost, cost, jnp.array(True), solution, None, None, task.sizes)
