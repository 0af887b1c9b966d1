"""The solution of a problem, read at any time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import ArrayInput, Scalar, as_array, as_host_array
from jlqgp._common.display import add_legend, check_single, counted, labelled_axes, summary
from jlqgp._common.methods import bind_lightly
from jlqgp._equations.centre import (
    Centre,
    apply_gain,
    find_shift,
    localise_with_centre,
    shift_gain,
    shift_value,
    subtract_centre,
)
from jlqgp._equations.riccati import Hamiltonian
from jlqgp._equations.terms import Terms
from jlqgp._ode.trajectory import Trajectory, read
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, groups_of, regimes_of

from .doubled import in_steps
from .doubt import doubt_at, doubt_of_form, doubt_of_staying, refuse_lost_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IntegrationResult(eqx.Module):
    """What `Solution` and `Moments` share: a trajectory, and how its integration went."""

    _trajectory: Trajectory
    _throw: bool = eqx.field(static=True)

    @property
    def status(self) -> Int[Array, ""]:
        """How the integration ended, as the integer value of a `jlqgp.Status`."""
        return self._trajectory.status

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the integration succeeded. If not, every value is NaN."""
        return self.status == 0

    @property
    def ts(self) -> Float[Array, " times"] | None:
        """The times that were stored; None if every time can be read."""
        return self._trajectory.ts

    @property
    def steps(self) -> Int[Array, ""]:
        """How many steps the solver tried, rejected ones included."""
        return self._trajectory.steps

    def _horizon(self) -> str:
        return f"t from {self._trajectory.t0:g} to {self._trajectory.tf:g}"


class Solution(IntegrationResult):
    """What `solve` returns: the least expected cost `½ xᵀS x + Dᵀx + E`, and its control.

    A solution that was solved without `ts` is also a policy for `simulate` and `moments`.

    The methods take arrays of times and states, which broadcast against each other. The axes of
    what they return are, in order: those of a batch of solutions, those of t and x, the regime if
    the problem has `Regimes`, and the quantity's own. A time that was not stored raises, or gives
    NaN if the solve had `throw=False`.

    Attributes:
        problem: the problem that was solved, with any state-dependent coefficients frozen.
        hold: the time between samples, or None. With it, `gain` and `control` are those of the
            latest sample, and the cost to go can be read only at the samples and at `tf`.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> solution = jlqgp.solve(problem)
        >>> [round(gain.item(), 2) for gain in solution.gain([0.0, 0.5])]
        [0.76, 0.46]
    """

    problem: AnyProblem
    hold: Scalar | None = None
    _gains: Trajectory | None = None  # those of a held control, which do not follow from P

    @property
    def _for_gains(self) -> Solution:
        """The solution with the trajectory that tells at which times its gains can be read."""
        if self._gains is None:
            return self
        # The status is the one that was checked, or `jit` would drop the check.
        gains = dataclasses.replace(self._gains, status=self.status)
        return dataclasses.replace(self, _trajectory=gains, _gains=gains)

    @property
    def _centre_of_gains(self) -> Centre | None:
        return (self._gains or self._trajectory).centre

    def _in_steps(self, ts: Float[Array, " times"] | None = None) -> Solution:
        """The solution with a complete trajectory of steps, which doubling does not take unasked.

        If it is given `ts`, it may be stored at those alone.
        """
        if self._trajectory.deferred is None:
            return self
        if jnp.ndim(self.status):
            return _each_in_steps(self, ts)
        problem, ts = cast(Problem, self.problem), ts if self.ts is None else self.ts
        trajectory = in_steps(problem, self._trajectory, ts, self._throw)
        return dataclasses.replace(self, _trajectory=trajectory)

    def _read_with_noise(
        self, reader: Callable[..., Array], t: ArrayInput, *states: Array
    ) -> Array:
        """`read`, for a quantity that includes E."""
        dynamics = groups_of(self.problem)[0].dynamics
        if self._trajectory.deferred is None or (dynamics.G is None and not dynamics._channels):
            return read(self, reader, t, *states)
        t = as_array(t, "t")
        # Reading a time outside the horizon is to fail as it does with any other solver.
        zeros = read(self, _zero, t, *states)
        found = read(self._in_steps(t.reshape(1) if t.size == 1 else None), reader, t, *states)
        return zeros.reshape(zeros.shape + (1,) * (found.ndim - zeros.ndim)) + found

    def _on_clock(self, clock: Clock) -> Solution:
        """The same solution as a function of the clock's local time."""
        value, gains = (x and x.shifted(-clock.t0) for x in (self._trajectory, self._gains))
        return dataclasses.replace(
            self, problem=clock.local(self.problem), _trajectory=value, _gains=gains
        )

    def S(self, t: ArrayInput) -> Float[Array, "... m m"]:
        """The quadratic term of the least expected cost: the solution of the Riccati equation.

        Args:
            t: a time, or an array of times.

        Returns:
            A symmetric matrix of shape (m, m) for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return read(self, _S, t)

    def D(self, t: ArrayInput) -> Float[Array, "... m"]:
        """The linear term of the least expected cost.

        Args:
            t: a time, or an array of times.

        Returns:
            A vector of shape (m,) for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return read(self, _D, t)

    def E(self, t: ArrayInput) -> Float[Array, "..."]:
        """The constant term of the least expected cost, which includes the cost of the noise.

        Args:
            t: a time, or an array of times.

        Returns:
            A number for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return self._read_with_noise(_E, t)

    @bind_lightly
    def gain(self, t: ArrayInput) -> Float[Array, "... n m"]:
        """The feedback gain K in `control(t, x) = −K @ x + control(t, 0)`.

        Args:
            t: a time, or an array of times.

        Returns:
            A matrix of shape (n, m) for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return read(self._for_gains, _gain, t)

    @bind_lightly
    def control(self, t: ArrayInput, x: ArrayInput) -> Float[Array, "... n"]:
        """The optimal control in state x at time t.

        Args:
            t: a time, or an array of times.
            x: a state of shape (m,), or states of shape (..., m) that broadcast against t.

        Returns:
            A vector of shape (n,) for each time and state.

        Raises:
            ValueError: x has the wrong shape, or a time is outside the horizon or the stored `ts`.
        """
        return read(self._for_gains, control_at, t, as_states(x, self._trajectory.shape[-1] - 1))

    def value(self, t: ArrayInput, x: ArrayInput) -> Float[Array, "..."]:
        """The least expected cost from state x at time t to the end of the horizon.

        If coefficients were frozen, this is the frozen problem's cost and not the true system's.

        Args:
            t: a time, or an array of times.
            x: a state of shape (m,), or states of shape (..., m) that broadcast against t.

        Returns:
            The number `½ xᵀS x + Dᵀx + E` for each time and state.

        Raises:
            ValueError: x has the wrong shape, or a time is outside the horizon or the stored `ts`.
            RuntimeError: the precision is too low for the value. With `throw=False` it is NaN.
        """
        states = as_states(x, self._trajectory.shape[-1] - 1)
        readings = self._read_with_noise(_value_and_doubt, t, states)
        return refuse_lost_values(readings, jnp.ndim(self.status), self.problem, self._throw)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each entry of the gain against time.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.

        Raises:
            ValueError: the result is a batch.
        """
        check_single(self.status)
        ax, ts = labelled_axes(ax, "time", "gain"), self._trajectory.times_to_plot()
        gains = np.asarray(self.gain(ts))
        for index in np.ndindex(gains.shape[1:]):
            regime = f"regime {index[0]}: " if len(index) == 3 else ""
            ax.plot(ts, gains[:, *index], label=f"{regime}x[{index[-1]}] → u[{index[-2]}]")
        return add_legend(ax)

    def __repr__(self) -> str:
        *regimes, z, _ = self._trajectory.shape
        return summary(
            "Solution",
            self.status,
            counted(z - 1, "state"),
            *(counted(count, "regime") for count in regimes),
            self._horizon,
            lambda: "" if self.hold is None else f"held for {self.hold:g}",
            "" if self.ts is None else f"stored at {counted(self.ts.shape[-1], 'time')}",
            lambda: counted(int(self.steps), "step"),
        )


def as_states(x: ArrayInput, m: int) -> Float[Array, "... m"]:
    """Convert a user's x to an array whose last axis holds the m states."""
    states = as_host_array(x, "x")
    states = states if states.ndim else states[None]
    if states.shape[-1] != m:
        raise ValueError(
            f"x must have shape ({m},), or (..., {m}) for many states, got shape {states.shape}."
        )
    return states


@eqx.filter_jit
def _each_in_steps(batch: Solution, ts: Float[Array, " times"] | None) -> Solution:
    return jax.vmap(lambda member: member._in_steps(ts))(batch)


def _zero(solution: Solution, t: Scalar, *_: Array) -> Array:
    return jnp.zeros_like(t)


def _S(solution: Solution, t: Scalar) -> Array:
    return solution._trajectory(t)[..., :-1, :-1]


def _about_origin(solution: Solution, t: Scalar) -> Float[Array, "*regimes z z"]:
    trajectory = solution._trajectory
    return shift_value(trajectory(t), find_shift(trajectory.centre, None, t))


def _D(solution: Solution, t: Scalar) -> Array:
    return _about_origin(solution, t)[..., :-1, -1]


def _E(solution: Solution, t: Scalar) -> Array:
    return _about_origin(solution, t)[..., -1, -1] / 2


def _value_and_doubt(
    solution: Solution, t: Scalar, x: Float[Array, " m"]
) -> Float[Array, "*regimes 3"]:
    trajectory = solution._trajectory
    z = jnp.append(subtract_centre(trajectory.centre, t, x), 1)
    P = trajectory(t)
    value = jnp.sum(z * matvec(P, z), axis=-1) / 2
    problem, trajectory, t, P, z = jax.lax.stop_gradient((solution.problem, trajectory, t, P, z))
    second = jnp.outer(z, z)
    doubt = doubt_of_form(P, second).add(doubt_at(trajectory, t))
    # A target that is multiplied out loses more digits at every step.
    if any(p.cost.Q1 is not None and p.cost.C0 is not None for p in groups_of(problem)):
        doubt = doubt.add(doubt_of_staying(problem, trajectory.centre, t, second, problem.tf - t))
    return jnp.stack([value, *(each.reshape(value.shape) for each in doubt)], axis=-1)


def feedback_about(
    solution: Solution, centre: Centre | None, t: Scalar
) -> Float[Array, "*regimes n z"]:
    """Each regime's K with u = −K (x, 1), where x and u are measured from this centre."""
    shift = find_shift(solution._centre_of_gains, centre, t)
    return shift_gain(_centred_feedback(solution, t), shift)


def _centred_feedback(solution: Solution, t: Scalar) -> Float[Array, "*regimes n z"]:
    """That matrix, with x and u measured from the centre of the gains."""
    if solution._gains is not None:
        return solution._gains(t)
    problem, P = solution.problem, solution._trajectory(t)
    centre = solution._trajectory.centre
    if varying_in(problem):
        clock = Clock(problem.t0, problem.tf)
        problem, centre = localise_with_centre(problem, centre, clock)
        t = clamp_inside(t - clock.t0, problem.t0, problem.tf)

    def find_gain(member: Problem, own: Float[Array, "z z"]) -> Float[Array, "n z"]:
        return Hamiltonian(*Terms(member, centre)(t)).feedback(own)

    if isinstance(problem, Regimes):
        return regimes_of(problem).map(find_gain, P)
    return find_gain(problem, P)


def _gain(solution: Solution, t: Scalar) -> Array:
    return _centred_feedback(solution, t)[..., :-1]


def control_at(solution: Solution, t: Scalar, x: Float[Array, " m"]) -> Float[Array, "*regimes n"]:
    """The control at a time that the caller has checked."""
    return apply_gain(_centred_feedback(solution, t), solution._centre_of_gains, t, x)
