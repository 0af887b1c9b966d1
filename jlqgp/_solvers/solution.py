"""The solution of a problem, read at any time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, as_array
from jlqgp._common.display import axes, check_single, counted, legend, summary
from jlqgp._equations.riccati import Hamiltonian
from jlqgp._equations.value import Terms
from jlqgp._ode.trajectory import Trajectory, read
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.regimes import AnyProblem, Regimes


class Result(eqx.Module):
    """What the results of an integration share."""

    _trajectory: Trajectory
    _throw: bool = eqx.field(static=True)

    @property
    def status(self) -> Int[Array, ""]:
        """A `jlqgp.Status`."""
        return self._trajectory.status

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    @property
    def ts(self) -> Float[Array, " times"] | None:
        """The times that were stored; None if every time can be read."""
        return self._trajectory.ts

    @property
    def steps(self) -> Int[Array, ""]:
        """How many steps the solver tried."""
        return self._trajectory.steps

    def _horizon(self) -> str:
        return f"t from {self._trajectory.t0:g} to {self._trajectory.tf:g}"


class Solution(Result):
    """The least expected cost `½ xᵀS x + Dᵀx + E`, and the control that attains it.

    Times and states may be arrays, and broadcast against each other. The axes of a result are
    those of a batch of solutions, then those of t and x, then the regime, if any, then its own.
    """

    problem: AnyProblem

    def S(self, t: Any) -> Float[Array, "... m m"]:
        return read(self, _S, t)

    def D(self, t: Any) -> Float[Array, "... m"]:
        return read(self, _D, t)

    def E(self, t: Any) -> Float[Array, "..."]:
        return read(self, _E, t)

    def gain(self, t: Any) -> Float[Array, "... n m"]:
        """K in `u = −K x + control(t, 0)`."""
        return read(self, _gain, t)

    def control(self, t: Any, x: Any) -> Float[Array, "... n"]:
        return read(self, control_at, t, as_states(x, self._trajectory.shape[-1] - 1))

    def value(self, t: Any, x: Any) -> Float[Array, "..."]:
        """The least expected cost from state x at time t."""
        return read(self, _value, t, as_states(x, self._trajectory.shape[-1] - 1))

    def plot(self, ax: Any = None) -> Any:
        """Draw the gains against time, and return the Matplotlib axes."""
        check_single(self.status)
        ax, ts = axes(ax, "time", "gain"), self._trajectory.times_to_plot()
        gains = np.asarray(self.gain(ts))
        for index in np.ndindex(gains.shape[1:]):
            regime = f"regime {index[0]}: " if len(index) == 3 else ""
            ax.plot(ts, gains[:, *index], label=f"{regime}x[{index[-1]}] → u[{index[-2]}]")
        return legend(ax)

    def __repr__(self) -> str:
        *regimes, z, _ = self._trajectory.shape
        return summary(
            "Solution",
            self.status,
            counted(z - 1, "state"),
            *(counted(count, "regime") for count in regimes),
            self._horizon,
            "" if self.ts is None else f"stored at {counted(self.ts.shape[-1], 'time')}",
            lambda: counted(int(self.steps), "step"),
        )


def as_states(x: Any, m: int) -> Float[Array, "... m"]:
    states = jnp.atleast_1d(as_array(x, "x"))
    if states.shape[-1] != m:
        raise ValueError(
            f"x must have shape ({m},), or (..., {m}) for many states, got shape {states.shape}."
        )
    return states


def _S(solution: Solution, t: Scalar) -> Array:
    return solution._trajectory(t)[..., :-1, :-1]


def _D(solution: Solution, t: Scalar) -> Array:
    return solution._trajectory(t)[..., :-1, -1]


def _E(solution: Solution, t: Scalar) -> Array:
    return solution._trajectory(t)[..., -1, -1] / 2


def _value(solution: Solution, t: Scalar, x: Float[Array, " m"]) -> Array:
    z = jnp.append(x, 1)
    return jnp.sum(z * matvec(solution._trajectory(t), z), axis=-1) / 2


def _feedback(solution: Solution, t: Scalar) -> Float[Array, "*regimes n z"]:
    problem, P = solution.problem, solution._trajectory(t)
    t = clamp_inside(t, problem.t0, problem.tf)
    if isinstance(problem, Regimes):
        pairs = zip(problem.problems, P, strict=True)
        return jnp.stack([Hamiltonian(*Terms(member)(t)).feedback(own) for member, own in pairs])
    return Hamiltonian(*Terms(problem)(t)).feedback(P)


def _gain(solution: Solution, t: Scalar) -> Array:
    return _feedback(solution, t)[..., :-1]


def control_at(solution: Solution, t: Scalar, x: Float[Array, " m"]) -> Float[Array, "*regimes n"]:
    """The control at a time that the caller has checked."""
    return -matvec(_feedback(solution, t), jnp.append(x, 1))
