"""The policy that `optimize` returns."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar, as_array
from jlqgp._common.display import add_legend, counted, labelled_axes
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.horizon import in_horizon
from jlqgp._problem.regimes import AnyProblem, count_regimes
from jlqgp._simulation.bounds import Bounds
from jlqgp._simulation.controller import ColumnLaw, HoldsLaw
from jlqgp._solvers.feedback import PolicyInput
from jlqgp._solvers.solution import Solution, as_states, control_at

from .law import FeedbackLaw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PathBands(eqx.Module):
    """The 5%, 50% and 95% quantiles over the paths of each state, and then of each control."""

    ts: Float[Array, " times"]
    quantiles: Float[Array, "3 times m+n"]


class OptimizedPolicy(HoldsLaw):
    """What `optimize` returns: a feedback within its bounds, and what it costs.

    Call it as `policy(t, x)`, or `policy(t, x, regime)` for `Regimes`, or pass it to `simulate`.

    Attributes:
        cost: its expected cost from `x0`, on paths that tuning never saw.
        standard_error: the sampling error of `cost`. It is 0 where `cost` is exact, or the problem
            has no randomness.
        frozen_cost: on the same paths, the cost of the solution that is frozen at `x0` and clipped.
            It is NaN if the frozen problem has no solution, and infinite if its paths fail.
        settled: whether the cost had stopped falling within the budget.
    """

    cost: Scalar
    standard_error: Scalar
    frozen_cost: Scalar
    settled: Bool[Array, ""]
    _law: FeedbackLaw | Solution
    _bounds: Bounds | None  # to which a `Solution` is clipped; a tuned law holds its own
    _bands: PathBands | None
    _sizes: tuple[int, int, int] = eqx.field(static=True)  # states, controls, and regimes or 0

    def __call__(
        self, t: ArrayInput, x: ArrayInput, regime: ArrayLike | None = None
    ) -> Float[Array, "... n"]:
        """The control in state x at time t.

        Args:
            t: a time, or an array of times.
            x: a state of shape (m,), or states of shape (..., m) that broadcast against t.
            regime: for `Regimes`, the index of the regime, or indices that broadcast likewise.

        Returns:
            A vector of shape (n,) for each time and state. Under `jit` and `vmap`, it is NaN where
            the time or the regime is out of range.

        Raises:
            ValueError: x has the wrong shape, a time is outside the horizon, or `regime` is missing
                or out of range.
        """
        m, _, regimes = self._sizes
        t, x = as_array(t, "t"), as_states(x, m)
        index = jnp.asarray(0 if regime is None else regime)
        known = concrete_or_none(index)
        is_in_range = known is None or np.all((known >= 0) & (known < max(regimes, 1)))
        if (
            (regime is None and regimes)
            or not jnp.issubdtype(index.dtype, jnp.integer)
            or not is_in_range
        ):
            raise ValueError(
                f"regime must be an integer from 0 to {max(regimes, 1) - 1}, got {regime!r:.60}."
            )
        if (known := concrete_or_none((t, *self._horizon))) is not None and not np.all(
            inside := in_horizon(*known)
        ):
            raise ValueError(
                f"t = {known[0][~inside].flat[0]:.9g} is outside the horizon [{known[1]:.9g}, "
                f"{known[2]:.9g}]. Read inside it, or optimise over a longer one."
            )
        return _controls(self, t, x, index)

    @property
    def _horizon(self) -> tuple[Scalar, Scalar]:
        if isinstance(self._law, Solution):
            return self._law.problem.t0, self._law.problem.tf
        return self._law.knots[0], self._law.knots[-1]

    def _law_for(self, problem: AnyProblem, m: int, n: int) -> ColumnLaw | PolicyInput:
        sizes = m, n, count_regimes(problem)
        if sizes[:2] != self._sizes[:2] or self._sizes[2] not in (0, sizes[2]):
            have, need = (
                ", ".join(map(counted, (*s[:2], s[2] or 1), ("state", "control", "regime")))
                for s in (self._sizes, sizes)
            )
            raise ValueError(
                f"The policy was optimised for {have}, but the problem has {need}. Optimise a "
                "problem of the same size."
            )
        ends = concrete_or_none((jnp.stack([problem.t0, problem.tf]), *self._horizon))
        if ends is not None and not np.all(in_horizon(*ends)):
            raise ValueError(
                f"The policy was optimised on [{ends[1]:g}, {ends[2]:g}], which does not cover the "
                f"horizon [{ends[0][0]:g}, {ends[0][1]:g}]. Optimise over the whole horizon."
            )
        if self._bounds is None:
            return self._law
        return eqx.Partial(_clipped_solution, self._law, self._bounds)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each state and control against time: its median, in a band of 90% of the paths.

        An exact solution has drawn no paths, and draws its gains.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.
        """
        if self._bands is None:
            assert isinstance(self._law, Solution)
            return self._law.plot(ax)
        ax, (m, n, _) = labelled_axes(ax, "time", "state and control"), self._sizes
        ts, (low, middle, high) = np.asarray(self._bands.ts), np.asarray(self._bands.quantiles)
        for i in range(m + n):
            style, label = ("-", f"x[{i}]") if i < m else ("--", f"u[{i - m}]")
            (line,) = ax.plot(ts, middle[:, i], style, label=label)
            ax.fill_between(
                ts, low[:, i], high[:, i], color=line.get_color(), alpha=0.2, linewidth=0
            )
        return add_legend(ax)

    def __repr__(self) -> str:
        known = concrete_or_none((self.cost, self.standard_error, self.frozen_cost, self.settled))
        if known is None or known[0].ndim:
            return f"OptimizedPolicy({'traced' if known is None else f'batch of {known[0].size}'})"
        cost, error, frozen, is_settled = known
        if self._bands is None:
            return f"OptimizedPolicy(cost {cost:.6g}, exact)"
        state = "settled" if is_settled else "not settled: raise budget"
        return f"OptimizedPolicy(cost {cost:.6g} ± {error:.2g}, frozen {frozen:.6g}, {state})"


def _clipped_solution(
    solution: Solution,
    bounds: Bounds | None,
    t: Scalar,
    x: Float[Array, " m"],
    regime: ArrayLike = 0,
) -> Float[Array, " n"]:
    u = control_at(solution, t, x)
    u = u[regime] if u.ndim == 2 else u
    u = (
        u
        if bounds is None
        else bounds.clipped(u[:, None], t, x[:, None], jnp.asarray(regime)[None])[:, 0]
    )
    return jnp.where(solution._trajectory.is_stored(t), u, jnp.nan)


@eqx.filter_jit
@in_plain_mode
def _controls(policy: OptimizedPolicy, t: Array, x: Array, regime: Int[Array, "..."]) -> Array:
    law, regimes = policy._law, max(policy._sizes[2], 1)

    @functools.partial(jnp.vectorize, signature="(),(m),()->(n)")
    def one(t: Scalar, x: Float[Array, " m"], regime: Int[Array, ""]) -> Float[Array, " n"]:
        if isinstance(law, Solution):
            u = _clipped_solution(law, policy._bounds, t, x, regime)
        else:
            u = law(t, x[:, None], regime[None])[:, 0]
        is_valid = in_horizon(t, *policy._horizon) & (regime >= 0) & (regime < regimes)
        return jnp.where(is_valid, u, jnp.nan)

    return one(t, x, regime)
