"""Simulated paths, and the gradients of their means."""

from __future__ import annotations

import warnings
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

from .companions import Companions, Rows, Statistic, Values
from .discontinuities import KERNEL, KINKED, count_steps, measure_spread
from .draws import PathKeys
from .estimates import fit_multiples, require_mean, subtract_variates
from .standard_error import FEW_PATHS_CARRY, Error, estimate_error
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

    The paths are a plain sample. If a jump or a switch is rare, `expected_cost`, `expect` and
    `cvar` also weigh in further paths that have it more often, and so differ from a plain mean.

    Attributes:
        ts: the times at which `x`, `u` and `regime` were saved, or None.
        status: how the simulation ended, as the integer value of a `jlqgp.Status`. There is one
            status for all paths.
    """

    _values: Values
    _companions: Companions
    ts: Float[Array, " times"] | None
    status: Int[Array, ""]
    _throw: bool = eqx.field(static=True, default=True)
    _may_be_heavy: bool = eqx.field(static=True, default=False)  # said of the cost's tail

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every path reached tf. If not, the values of all paths are NaN."""
        return self.status == 0

    @property
    def cost(self) -> Float[Array, " paths"]:
        """Each path's cost over the horizon, the final cost included."""
        return self._for_a_mean("cost")

    @property
    def final(self) -> Float[Array, "paths m"]:
        """Each path's state at tf."""
        return self._for_a_mean("final")

    @property
    def jumps(self) -> Float[Array, "paths channels"]:
        """How often each channel jumped, in the order in which the channels were declared."""
        return self._for_a_mean("jumps")

    @property
    def x(self) -> Float[Array, "paths times m"]:
        """Each path's state at the times `ts`. It raises a ValueError if there are none."""
        return self._for_a_mean("x")

    @property
    def u(self) -> Float[Array, "paths times n"]:
        """Each path's control at the times `ts`. It raises a ValueError if there are none."""
        return self._for_a_mean("u")

    @property
    def regime(self) -> Int[Array, "paths times"]:
        """Each path's regime at the times `ts`. It raises a ValueError if there are none."""
        return refuse_derivative(
            self._read("regime"), self._companions.log_likelihood, _WHOLE_NUMBERS
        )

    @property
    def memory(self) -> Float[Array, "paths times k"]:
        """A policy's memory or estimate at the times `ts`. It raises a ValueError if none."""
        if self.ts is not None and "memory" not in self._values:
            raise ValueError("The policy has no memory. Only a DynamicPolicy or a filter has one.")
        return self._for_a_mean("memory")

    @property
    def expected_cost(self) -> Float[Array, ""]:
        """The estimate of the expected cost: the mean of `cost`, less any control variate."""
        return jnp.mean(self._find_terms(self._fit_variates()), axis=-1)

    @property
    def standard_error(self) -> Float[Array, ""]:
        """The sampling error of `expected_cost`, without the step's bias; NaN for one path.

        It is widened if a few paths carry the cost. If even that may not be enough, reading it
        outside `jit` and `vmap` warns.
        """
        adjusted = self._fit_variates()
        mean, error = self._judge(adjusted)
        if np.any(concrete_or_none(error.is_doubtful)):
            warnings.warn(FEW_PATHS_CARRY, stacklevel=3)
        if not is_staged():
            return error.size
        # It changes as the cost's standard deviation does.
        unit = jnp.where(error.size > 0, error.size, 1)[..., None]
        squares = self._find_terms(
            lambda *given: ((adjusted(*given) - mean[..., None]) / unit) ** 2
        )
        variance = jnp.where(error.size > 0, jnp.mean(squares, axis=-1), 1)
        return error.size * jnp.sqrt(variance / jax.lax.stop_gradient(variance))

    def _judge(self, adjusted: Statistic) -> tuple[Float[Array, ""], Error]:
        """The mean of these costs and its error, with no derivative."""
        terms = self._companions.find_values(adjusted, self._values)
        return terms.mean(axis=-1), estimate_error(
            terms, self._may_be_heavy, "variate" in self._values
        )

    def _less_whole_variate(self) -> Float[Array, " paths"]:
        """Terms of the cost less any variate, once: a heavy tail would mislead a fit."""
        if "variate" not in self._values:
            return self._find_terms(_select("cost"))
        return self._find_terms(lambda values, _: values["cost"] - values["variate"][:, 0])

    def _fit_variates(self) -> Statistic:
        """A path's cost, less the best multiples of any control variates."""
        if "variate" not in self._values:
            return _select("cost")
        multiples = fit_multiples(
            *(self._companions.find_values(_select(k), self._values) for k in ("cost", "variate"))
        )
        return lambda values, rows: subtract_variates(
            values["cost"], values["variate"], multiples[..., rows, :]
        )

    def cvar(self, level: ArrayLike) -> Float[Array, ""]:
        """Estimate the conditional value at risk: the mean cost of the worst paths.

        Its gradient is right for every parameter, jump rates included. It uses the raw cost, and no
        control variate. Take enough paths for some dozens to lie beyond the level.

        Args:
            level: the share of paths that are left out, above 0 and below 1. At 0.95 it is the mean
                of the dearest 5%.

        Returns:
            The estimate, which is NaN if a traced level would be refused.

        Raises:
            ValueError: `level` is not one number between 0 and 1, or leaves less than one path.
        """
        share = as_array(level, "level")
        if share.ndim or not ((known := concrete_or_none(share)) is None or 0 < known < 1):
            raise ValueError(
                f"level must be one number above 0 and below 1, such as 0.95, got {level!r:.60}."
            )
        threshold, excess = self._companions.find_tail(self._values["cost"], share)
        if np.any(concrete_or_none(jnp.isnan(threshold) & self.ok)):
            raise ValueError(
                f"Less than one path lies beyond the level {level!r:.60}, so the sample cannot "
                "tell what the worst ones cost. Take more paths, or a lower level."
            )
        terms = refuse_second_derivative(self._find_terms(excess), KINKED.format(what="cvar"))
        return threshold + jnp.mean(terms, axis=-1)

    def expect(self, fn: Callable[[Paths], ArrayLike]) -> Array:
        """Estimate the expectation of any function of a path, with the right gradient.

        Write `paths.expect(lambda p: p.cost**2)` and not `(paths.cost**2).mean()`. Only the first
        has a gradient with respect to the jump rates, and counts rare jumps well. It also counts a
        step in `fn`, so `paths.expect(lambda p: p.final > 1)` is a chance that can be tuned.

        Args:
            fn: takes these paths, and returns an array with a row or a number for each path.

        Returns:
            The mean of `fn(paths)` over the paths.

        Raises:
            ValueError: `fn` returns no value for each path, or the result is a batch.
        """
        check_single(self.status)

        def statistic(values: Values, rows: Rows) -> Array:
            if isinstance(rows, slice):
                return self._apply(fn, values)
            # `fn` may hold a number for each path, so companions take the rows that they go with.
            merged = {name: x.at[rows].set(values[name]) for name, x in self._values.items()}
            return self._apply(fn, merged)[rows]

        return jnp.mean(self._find_terms(statistic), axis=0)

    def _apply(self, fn: Callable[[Paths], ArrayLike], given: Values) -> Array:
        """`fn` of paths with these values, with a gradient that counts its steps."""
        count = len(given["cost"])

        # `fn` sees the values without their score term, which is added once, to its result.
        def of_values(values: Values) -> Array:
            paths = Paths(given | values, Companions(None), self.ts, self.status)
            result = jnp.asarray(fn(paths), float)
            if result.shape[:1] != (count,):
                raise ValueError(
                    f"fn must return a value for each of the {count} paths, got shape "
                    f"{result.shape}. Leave the mean over paths to expect."
                )
            return result

        if not is_staged():  # No derivative is being taken.
            return of_values({})
        # Counts and regimes are whole numbers, and cross no step.
        moving = [name for name in given if name not in ("jumps", "regime", "variate")]

        # Transposed, each array has the paths last, and a saved one its entries first.
        def of_columns(columns: Values) -> Array:
            return observe_whole(of_values, {name: x.T for name, x in columns.items()}).T

        def widths() -> Values:
            # With more paths the kernel can be narrower, as for any estimate of a density.
            share = KERNEL * min((1000 / count) ** 0.2, 2)
            return {name: share * measure_spread(given[name].T) for name in moving}

        # The paths are random already, so one key serves every call.
        keys = PathKeys(jax.random.key(0, impl=THREEFRY), jnp.arange(count, dtype=jnp.uint32), 3)
        columns = {name: given[name].T for name in moving}
        what = "the function of expect"
        return count_steps(of_columns, columns, widths, keys.for_gradient(0), what).T

    def _read(self, name: str) -> Array:
        if name not in self._values:
            raise ValueError(f"{name} was not saved. Pass ts= to simulate, with the times to keep.")
        return self._values[name]

    def _for_a_mean(self, name: str) -> Array:
        """These values, with the terms of a derivative that only a mean over paths gets right."""
        values, causes = self._read(name), self._companions.list_causes(name)
        if not causes or not is_staged():
            return values
        terms = self._companions.find_terms(_select(name), self._values, is_reweighted=False)
        return require_mean((terms, causes), self._throw)

    def _find_terms(self, statistic: Statistic) -> Array:
        return self._companions.find_terms(statistic, self._values)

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
            mean, error = jax.tree.map(np.asarray, self._judge(self._fit_variates()))
            spread = f" ± {error.size:.2g}" if len(self._values["cost"]) > 1 else ""
            return f"cost {mean:.6g}{spread}{' or more' * bool(error.is_doubtful)}"

        saved = "" if self.ts is None else f"saved at {counted(self.ts.shape[-1], 'time')}"
        count = counted(self._values["cost"].shape[-1], "path")
        return summary("Paths", self.status, count, cost, saved)


def _select(name: str) -> Statistic:
    return lambda values, _: values[name]
