"""Whatever a user may pass as a policy, behind one call."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.capture import Captured, capture
from jlqgp._backend.matmul import matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar, as_array, float_dtype
from jlqgp._common.display import check_single
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.clock import Clock, OnLocalTime
from jlqgp._problem.function import Function
from jlqgp._problem.horizon import in_horizon
from jlqgp._problem.regimes import AnyProblem, Regimes, regimes_of

from .solution import Solution, control_at
from .steady import SteadyState

# A function takes (t, x), or (t, x, regime) if the problem has regimes.
PolicyInput = Solution | SteadyState | Callable[..., ArrayInput]


class Feedback(eqx.Module):
    """A control as a function of time, state and regime, checked against a problem."""

    law: Solution | SteadyState | Captured | OnLocalTime

    @in_plain_mode
    def __call__(self, t: Scalar, x: Float[Array, " m"], regime: Int[Array, ""]) -> Array:
        if isinstance(self.law, Solution):
            u = control_at(self.law, t, x)
            return u[regime] if u.ndim == 2 else u
        if isinstance(self.law, SteadyState):
            return self.law.control(x)
        return self.law(t, x, jnp.asarray(regime, int))

    def linearised(self, t: Scalar, x: Float[Array, " m"], regime: int) -> Float[Array, "n z"]:
        """K with u = −K (x, 1), from the control's slope at x."""
        u, linear = jax.linearize(lambda x: self(t, x, jnp.array(regime)), x)
        slope = jax.vmap(linear, out_axes=1)(jnp.eye(len(x)))
        return -jnp.column_stack([slope, u - matvec(slope, x)])

    @property
    def is_function(self) -> bool:
        """Whether it is a user's function, which unlike a solution need not be affine or stable."""
        return not isinstance(self.law, Solution | SteadyState)

    def on_clock(self, clock: Clock, breaks: Float[Array, " breaks"]) -> "Feedback":
        """The same control as a function of the clock's local time. It may jump at the breaks."""
        if isinstance(self.law, SteadyState):
            return self
        if not isinstance(self.law, Solution):
            return Feedback(OnLocalTime(self.law, clock, breaks))
        trajectory = self.law._trajectory
        moved = clock.local(self.law.problem), trajectory.t0 - clock.t0, trajectory.tf - clock.t0
        return Feedback(
            eqx.tree_at(lambda s: (s.problem, s._trajectory.t0, s._trajectory.tf), self.law, moved)
        )

    def covers(self, t0: Scalar, tf: Scalar) -> Bool[Array, ""]:
        """Whether the policy was solved successfully, and is defined from t0 to tf."""
        if isinstance(self.law, Solution):
            return self.law.ok & jnp.all(self.law._trajectory.is_stored(jnp.stack([t0, tf])))
        return self.law.ok if isinstance(self.law, SteadyState) else jnp.array(True)


def as_feedback(policy: PolicyInput, problem: AnyProblem, m: int, n: int) -> Feedback:
    """Wrap a user's policy, and check that it maps the problem's m states to n controls."""
    switching = isinstance(problem, Regimes)
    call = "(t, x, regime) -> u" if switching else "(t, x) -> u"
    if isinstance(policy, Solution):
        check_solution(policy, problem, m, "The policy")
    elif not isinstance(policy, SteadyState) and not callable(policy):
        raise ValueError(
            f"policy must be a Solution, a SteadyState or a function {call}, "
            f"got {type(policy).__name__}."
        )
    t, x = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (m,)))
    regime = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    try:
        if isinstance(policy, Solution | SteadyState):
            feedback = Feedback(policy)
        else:
            law = eqx.Partial(_call, Function(policy), switching)
            feedback = Feedback(capture(law, t, x, regime))
        u = jax.eval_shape(Feedback.__call__, feedback, t, x, regime)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"The policy failed when called as {call} with {m} states: "
            f"{str(error).splitlines()[0]}\nWrite it with jax.numpy, and with jnp.where in place "
            "of `if`."
        ) from error
    if u.shape != (n,):
        raise ValueError(
            f"The policy must return shape ({n},), an entry for each control, got shape {u.shape}."
        )
    return feedback


def _call(policy: Function, sees_regime: bool, t: Scalar, x: Array, regime: Array) -> Array:
    u = policy(t, x, regime) if sees_regime else policy(t, x)
    return jnp.atleast_1d(as_array(u, "the policy's result"))


def check_solution(solution: Solution, problem: AnyProblem, m: int, name: str) -> None:
    """Raise unless the solution can be read all along the problem's paths."""
    check_single(solution.status)
    trajectory = solution._trajectory
    *regimes, z, _ = trajectory.shape
    if solution.ts is not None:
        raise ValueError(
            f"{name} was solved with ts=, so it is known at those times only. Solve without ts."
        )
    if z - 1 != m or regimes not in ([], [len(regimes_of(problem))]):
        raise ValueError(
            f"{name} was solved for {z - 1} states and {max(regimes, default=1)} regimes, but "
            f"the problem has {m} and {len(regimes_of(problem))}. Solve a problem of the same size."
        )
    if (
        ends := concrete_or_none((problem.t0, problem.tf, trajectory.t0, trajectory.tf))
    ) is not None:
        t0, tf, first, last = ends
        if not in_horizon(np.array([t0, tf]), first, last).all():
            raise ValueError(
                f"{name} was solved on [{first:g}, {last:g}], which does not cover the "
                f"horizon [{t0:g}, {tf:g}]. Solve it over the whole horizon."
            )
