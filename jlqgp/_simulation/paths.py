"""Simulated paths, and the gradients of their means."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jlqgp._common.display import check_single, counted, labelled_axes, plot_bands, summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Paths(eqx.Module):
    """What `simulate` returns: simulated paths, on the first axis of each array.

    A parameter may change how likely the jumps are, which differentiating along a path misses. So
    `cost`, `final`, `jumps`, `x` and `u` carry a score-function term, and the mean over paths of
    any of them has the right gradient. For a nonlinear function of them, use `expect`.

    Attributes:
        ts: the times at which `x`, `u` and `regime` were saved, or None.
        status: how the simulation ended, as the integer value of a `jlqgp.Status`. There is one
            status for all paths.
    """

    _values: dict[str, Array]
    _log_likelihood: Float[Array, " paths"] | None
    ts: Float[Array, " times"] | None
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every path reached tf. If not, the values of all paths are NaN."""
        return self.status == 0

    @property
    def cost(self) -> Float[Array, " paths"]:
        """Each path's cost over the horizon, the final cost included."""
        return self._with_score_term(self._values["cost"])

    @property
    def final(self) -> Float[Array, "paths m"]:
        """Each path's state at tf."""
        return self._with_score_term(self._values["final"])

    @property
    def jumps(self) -> Float[Array, "paths channels"]:
        """How often each channel jumped, in the order in which the channels were declared."""
        return self._with_score_term(self._values["jumps"])

    @property
    def x(self) -> Float[Array, "paths times m"]:
        """Each path's state at the times `ts`. It raises a ValueError if there are none."""
        return self._with_score_term(self._saved("x"))

    @property
    def u(self) -> Float[Array, "paths times n"]:
        """Each path's control at the times `ts`. It raises a ValueError if there are none."""
        return self._with_score_term(self._saved("u"))

    @property
    def regime(self) -> Int[Array, "paths times"]:
        """Each path's regime at the times `ts`. It raises a ValueError if there are none."""
        return self._saved("regime")

    def expect(self, fn: Callable[[Paths], ArrayLike]) -> Array:
        """Estimate the expectation of any function of a path, with the right gradient.

        Write `paths.expect(lambda p: p.cost**2)` and not `(paths.cost**2).mean()`. The values are
        equal, but only the first has the right gradient with respect to the jump rates.

        Args:
            fn: takes these paths, and returns an array with a row or a number for each path.

        Returns:
            The mean of `fn(paths)` over the paths.

        Raises:
            ValueError: `fn` returns no value for each path, or the result is a batch.
        """
        check_single(self.status)
        # `fn` sees the values without their score term, which is added once, to its result.
        values = jnp.asarray(fn(Paths(self._values, None, self.ts, self.status)), float)
        if values.shape[:1] != self._values["cost"].shape:
            raise ValueError(
                f"fn must return a value for each of the {len(self._values['cost'])} paths, got "
                f"shape {values.shape}. Leave the mean over paths to expect."
            )
        return jnp.mean(self._with_score_term(values), axis=0)

    def _saved(self, name: str) -> Array:
        if self.ts is None:
            raise ValueError(f"{name} was not saved. Pass ts= to simulate, with the times to keep.")
        return self._values[name]

    def _with_score_term(self, values: Array) -> Array:
        if self._log_likelihood is None:
            return values
        return _with_score(values, self._log_likelihood)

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
            values = np.asarray(jax.lax.stop_gradient(self._values["cost"]))
            error = f" ± {values.std(ddof=1) / len(values) ** 0.5:.2g}" if len(values) > 1 else ""
            return f"cost {values.mean():.6g}{error}"

        saved = "" if self.ts is None else f"saved at {counted(self.ts.shape[-1], 'time')}"
        count = counted(self._values["cost"].shape[-1], "path")
        return summary("Paths", self.status, count, cost, saved)


@jax.custom_jvp
def _with_score(values: Array, log_likelihood: Float[Array, "*batch paths"]) -> Array:
    """The values, whose tangent gains the score-function term."""
    return values


@_with_score.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, log_likelihood), (tangent, score) = primals, tangents
    axis, count = log_likelihood.ndim - 1, log_likelihood.shape[-1]
    # The mean of the other paths is a baseline: it lowers the variance and adds no bias.
    others = (values.sum(axis, keepdims=True) - values) / max(count - 1, 1)
    score = score.reshape(score.shape + (1,) * (values.ndim - score.ndim))
    return values, tangent + (values - others) * score
