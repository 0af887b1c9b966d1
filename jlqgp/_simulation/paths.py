"""Simulated paths, and the gradients of their means."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import as_array
from jlqgp._common.derivatives import refuse_derivative, refuse_second_derivative
from jlqgp._common.display import check_single, counted, labelled_axes, plot_bands, summary
from jlqgp._common.keys import THREEFRY
from jlqgp._common.tracing import concrete_or_none

from .discontinuities import KERNEL, KINKED, count_steps, measure_spread
from .draws import PathKeys
from .estimates import less_best_multiples, require_mean, standard_error, tail, with_score
from .switchboard import observe_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WHOLE_NUMBERS = (
    "This gradient changes how likely the regimes are, and whole numbers cannot carry that. Write "
    "paths.expect(lambda p: p.regime == 1) for a chance, or jax.lax.stop_gradient(paths).regime "
    "for the values alone."
)


class Paths(eqx.Module):
    """What `simulate` returns: simulated paths, on the first axis of each array.

    A parameter may change how likely the jumps are, which differentiating along a path misses. So
    `cost`, `final`, `jumps`, `x` and `u` carry a score-function term, and the mean over paths of
    any of them has the right gradient. For any other statistic use `expect`: its gradient raises if
    it needs that term.

    Attributes:
        ts: the times at which `x`, `u` and `regime` were saved, or None.
        status: how the simulation ended, as the integer value of a `jlqgp.Status`. There is one
            status for all paths.
    """

    _values: dict[str, Array]
    _log_likelihood: Float[Array, " paths"] | None
    ts: Float[Array, " times"] | None
    status: Int[Array, ""]
    _throw: bool = eqx.field(static=True, default=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every path reached tf. If not, the values of all paths are NaN."""
        return self.status == 0

    @property
    def cost(self) -> Float[Array, " paths"]:
        """Each path's cost over the horizon, the final cost included."""
        return self._for_a_mean(self._values["cost"])

    @property
    def final(self) -> Float[Array, "paths m"]:
        """Each path's state at tf."""
        return self._for_a_mean(self._values["final"])

    @property
    def jumps(self) -> Float[Array, "paths channels"]:
        """How often each channel jumped, in the order in which the channels were declared."""
        return self._for_a_mean(self._values["jumps"])

    @property
    def x(self) -> Float[Array, "paths times m"]:
        """Each path's state at the times `ts`. It raises a ValueError if there are none."""
        return self._for_a_mean(self._saved("x"))

    @property
    def u(self) -> Float[Array, "paths times n"]:
        """Each path's control at the times `ts`. It raises a ValueError if there are none."""
        return self._for_a_mean(self._saved("u"))

    @property
    def regime(self) -> Int[Array, "paths times"]:
        """Each path's regime at the times `ts`. It raises a ValueError if there are none."""
        return refuse_derivative(self._saved("regime"), self._log_likelihood, _WHOLE_NUMBERS)

    @property
    def memory(self) -> Float[Array, "paths times k"]:
        """A policy's memory or estimate at the times `ts`. It raises a ValueError if none."""
        if self.ts is not None and "memory" not in self._values:
            raise ValueError("The policy has no memory. Only a DynamicPolicy or a filter has one.")
        return self._for_a_mean(self._saved("memory"))

    @property
    def expected_cost(self) -> Float[Array, ""]:
        """The estimate of the expected cost: the mean of `cost`, less any control variate."""
        return jnp.mean(self._with_score_term(self._adjusted_cost()), axis=-1)

    @property
    def standard_error(self) -> Float[Array, ""]:
        """The sampling error of `expected_cost`, without the step's bias; NaN for one path."""
        return standard_error(self._adjusted_cost(), self._log_likelihood)

    def _less_whole_variate(self) -> Float[Array, " paths"]:
        """The costs less any variate, with no fitted multiple, which a heavy tail would mislead."""
        cost, variate = self._values["cost"], self._values.get("variate")
        return self._with_score_term(cost if variate is None else cost - variate[:, 0])

    def _adjusted_cost(self) -> Float[Array, " paths"]:
        cost, variate = self._values["cost"], self._values.get("variate")
        return cost if variate is None else less_best_multiples(cost, variate)

    def cvar(self, level: ArrayLike) -> Float[Array, ""]:
        """Estimate the conditional value at risk: the mean cost of the worst paths.

        Its gradient is right for every parameter, jump rates included. It uses the raw cost, and no
        control variate. With fewer than about 20 paths beyond the level, it comes out too low.

        Args:
            level: the share of paths that are left out, above 0 and below 1. At 0.95 it is the mean
                of the dearest 5%.

        Returns:
            The estimate, which is NaN if a traced level is out of range.

        Raises:
            ValueError: `level` is not one number between 0 and 1.
        """
        share = as_array(level, "level")
        if share.ndim or not ((known := concrete_or_none(share)) is None or 0 < known < 1):
            raise ValueError(
                f"level must be one number above 0 and below 1, such as 0.95, got {level!r:.60}."
            )
        threshold, excess = tail(self._values["cost"], share)
        excess = refuse_second_derivative(excess, KINKED.format(what="cvar"))
        return threshold + jnp.mean(self._with_score_term(excess), axis=-1)

    def expect(self, fn: Callable[[Paths], ArrayLike]) -> Array:
        """Estimate the expectation of any function of a path, with the right gradient.

        Write `paths.expect(lambda p: p.cost**2)` and not `(paths.cost**2).mean()`. The values are
        equal, but only the first has a gradient with respect to the jump rates. It also counts a
        step in `fn`, so `paths.expect(lambda p: p.final > 1)` is a chance that can be tuned.

        Args:
            fn: takes these paths, and returns an array with a row or a number for each path.

        Returns:
            The mean of `fn(paths)` over the paths.

        Raises:
            ValueError: `fn` returns no value for each path, or the result is a batch.
        """
        check_single(self.status)
        count = len(self._values["cost"])

        # `fn` sees the values without their score term, which is added once, to its result.
        def of_values(values: dict[str, Array]) -> Array:
            paths = Paths(self._values | values, None, self.ts, self.status)
            result = jnp.asarray(fn(paths), float)
            if result.shape[:1] != (count,):
                raise ValueError(
                    f"fn must return a value for each of the {count} paths, got shape "
                    f"{result.shape}. Leave the mean over paths to expect."
                )
            return result

        # Counts and regimes are whole numbers, and cross no step.
        moving = {k: x for k, x in self._values.items() if k not in ("jumps", "regime", "variate")}
        if not is_staged():  # No derivative is being taken.
            return jnp.mean(of_values({}), axis=0)
        # Transposed, each array has the paths last, and a saved one its entries first.
        columns = {name: x.T for name, x in moving.items()}

        def of_columns(columns: dict[str, Array]) -> Array:
            return observe_whole(of_values, {name: x.T for name, x in columns.items()}).T

        def widths() -> dict[str, Array]:
            # With more paths the kernel can be narrower, as for any estimate of a density.
            share = KERNEL * min((1000 / count) ** 0.2, 2)
            return {name: share * measure_spread(x) for name, x in columns.items()}

        # The paths are random already, so one key serves every call.
        keys = PathKeys(jax.random.key(0, impl=THREEFRY), jnp.arange(count, dtype=jnp.uint32), 3)
        values = count_steps(
            of_columns, columns, widths, keys.for_gradient(0), "the function of expect"
        ).T
        return jnp.mean(self._with_score_term(values), axis=0)

    def _saved(self, name: str) -> Array:
        if self.ts is None:
            raise ValueError(f"{name} was not saved. Pass ts= to simulate, with the times to keep.")
        return self._values[name]

    def _for_a_mean(self, values: Array) -> Array:
        """The values with their score term, which is right only for a mean over the paths."""
        if self._log_likelihood is None:
            return values
        return require_mean((self._with_score_term(values), self._log_likelihood), self._throw)

    def _with_score_term(self, values: Array) -> Array:
        if self._log_likelihood is None:
            return values
        return with_score(values, self._log_likelihood)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each state's mean against time, in a band that holds 90% of the paths.

        If no times were saved, draw a histogram of the cost.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.

        Raises:
            ValueError: the result is a batch.
        """
        check_single(self.status)
        if self.ts is None:
            ax = labelled_axes(ax, "cost", "paths")
            ax.hist(np.asarray(self.cost), bins=50)
            return ax
        x = np.asarray(self.x)
        return plot_bands(ax, self.ts, x.mean(axis=0), *np.quantile(x, [0.05, 0.95], axis=0))

    def __repr__(self) -> str:
        def cost() -> str:
            values = np.asarray(jax.lax.stop_gradient(self._adjusted_cost()))
            error = f" ± {values.std(ddof=1) / len(values) ** 0.5:.2g}" if len(values) > 1 else ""
            return f"cost {values.mean():.6g}{error}"

        saved = "" if self.ts is None else f"saved at {counted(self.ts.shape[-1], 'time')}"
        count = counted(self._values["cost"].shape[-1], "path")
        return summary("Paths", self.status, count, cost, saved)
