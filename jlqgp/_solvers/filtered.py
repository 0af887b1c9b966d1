"""The result of `output_feedback`: a filter and a regulator, read at any time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import ArrayInput, Scalar
from jlqgp._common.display import add_legend, check_single, counted, labelled_axes, summary
from jlqgp._common.status import nan_unless_ok
from jlqgp._equations.centre import Centre, apply_gain, localise_with_centre
from jlqgp._equations.filter import Compensator, error_in, gain_of, kalman_gain, whitened
from jlqgp._equations.terms import Terms
from jlqgp._ode.trajectory import Trajectory, read
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.problem import Problem
from jlqgp._problem.sensor import Sensor

from .solution import IntegrationResult, as_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class OutputFeedback(IntegrationResult):
    """What `output_feedback` returns: a Kalman–Bucy filter, and a regulator on its estimate x̂.

        dx̂ = (Ā x̂ + B̄ u + C̄) dt + filter_gain(t) (dY − output x̂ dt),     u = control(t, x̂)

    Ā, B̄ and C̄ are the problem's A, B and C with the mean effect of its jumps. It is a policy for
    `simulate` and `moments`, which feed it through its own sensor. Their x0 and covariance tell
    where the true state starts; the estimate always starts at the `x0` that it was designed for.

    Attributes:
        cost: the exact expected cost over the horizon, for the start that it was designed for.
        problem, sensor, x0: what it was designed for.
    """

    cost: Scalar
    problem: Problem
    sensor: Sensor
    x0: Float[Array, " m"]
    _backward: Trajectory  # the regulator's matrices; `_trajectory` has the filter's

    def gain(self, t: ArrayInput) -> Float[Array, "... n m"]:
        """The regulator's gain K in `control(t, x̂) = −K @ x̂ + control(t, 0)`.

        Args:
            t: a time, or an array of times.

        Returns:
            A matrix of shape (n, m) for each time.

        Raises:
            ValueError: a time is outside the horizon.
        """
        return read(self, _gain, t)

    def filter_gain(self, t: ArrayInput) -> Float[Array, "... m p"]:
        """The Kalman–Bucy gain L, by which a surprise in the sensor's reading moves the estimate.

        Args:
            t: a time, or an array of times.

        Returns:
            A matrix of shape (m, p) for each time.

        Raises:
            ValueError: a time is outside the horizon.
        """
        return read(self, _filter_gain, t)

    def error_covariance(self, t: ArrayInput) -> Float[Array, "... m m"]:
        """The covariance of the state less its estimate.

        Args:
            t: a time, or an array of times.

        Returns:
            A matrix of shape (m, m) for each time.

        Raises:
            ValueError: a time is outside the horizon.
        """
        return read(self, _error, t)

    def control(self, t: ArrayInput, estimate: ArrayInput) -> Float[Array, "... n"]:
        """The control for an estimate of the state.

        Args:
            t: a time, or an array of times.
            estimate: one of shape (m,), or several of shape (..., m) that broadcast against t.

        Returns:
            A vector of shape (n,) for each time and estimate.

        Raises:
            ValueError: `estimate` has the wrong shape, or a time is outside the horizon.
        """
        return read(self, _control, t, as_states(estimate, self.x0.shape[-1]))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each entry of the regulator's gain, and dashed that of the filter's, against time.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.

        Raises:
            ValueError: the result is a batch.
        """
        check_single(self.status)
        ax, ts = labelled_axes(ax, "time", "gain"), self._trajectory.times_to_plot()
        kinds = (self.gain, "x", "u", "-"), (self.filter_gain, "y", "x", "--")
        for reader, source, target, style in kinds:
            gains = np.asarray(reader(ts))
            for i, j in np.ndindex(gains.shape[1:]):
                ax.plot(ts, gains[:, i, j], style, label=f"{source}[{j}] → {target}[{i}]")
        return add_legend(ax)

    def __repr__(self) -> str:
        states = counted(self.x0.shape[-1], "state")
        return summary(
            "OutputFeedback", self.status, states, self._horizon, lambda: f"cost {self.cost:.6g}"
        )

    def _on_clock(self, clock: Clock) -> OutputFeedback:
        """The same controller as a function of the clock's local time."""
        trajectories = (each.shifted(-clock.t0) for each in (self._trajectory, self._backward))
        moved = *clock.local((self.problem, self.sensor)), *trajectories
        return eqx.tree_at(lambda c: (c.problem, c.sensor, c._trajectory, c._backward), self, moved)

    def _compensator(self, t: Scalar) -> Compensator:
        """The whole controller about its centre, at a time that the caller has checked."""
        problem, sensor, centre, inside = _coefficients(self, t)
        stage, error = Terms(problem, centre)(inside), _error(self, t)
        K = gain_of(stage, self._backward(t))
        return Compensator.of(stage[0], K, error, whitened(sensor, len(error), inside))


def _coefficients(
    controller: OutputFeedback, t: Scalar
) -> tuple[Problem, Sensor, Centre | None, Scalar]:
    """The problem, the sensor and the centre, and the time at which to read them."""
    problem, sensor = controller.problem, controller.sensor
    centre = controller._trajectory.centre
    if not varying_in((problem, sensor)):
        return problem, sensor, centre, t
    clock = Clock(problem.t0, problem.tf)
    (problem, sensor), centre = localise_with_centre((problem, sensor), centre, clock)
    return problem, sensor, centre, clamp_inside(t - clock.t0, problem.t0, problem.tf)


def _error(controller: OutputFeedback, t: Scalar) -> Array:
    return error_in(controller._trajectory(t))


def _filter_gain(controller: OutputFeedback, t: Scalar) -> Array:
    _, sensor, _, inside = _coefficients(controller, t)
    return kalman_gain(sensor, _error(controller, t), inside)


def _gain(controller: OutputFeedback, t: Scalar) -> Array:
    return nan_unless_ok(controller.status, controller._compensator(t).K[:, :-1])


def _control(controller: OutputFeedback, t: Scalar, estimate: Float[Array, " m"]) -> Array:
    u = apply_gain(controller._compensator(t).K, controller._trajectory.centre, t, estimate)
    return nan_unless_ok(controller.status, u)
