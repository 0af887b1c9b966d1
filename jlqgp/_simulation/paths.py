"""Simulated paths, and the gradients of their means."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.display import axes, bands, check_single, counted, summary


class Paths(eqx.Module):
    """Simulated paths, on the first axis of each array.

    The mean over paths of `cost`, `final`, `jumps`, `x` or `u` has the right gradient, the
    score-function term of the jump rates included. For any other loss, use `expect`.
    """

    _values: dict[str, Array]
    _log_likelihood: Float[Array, " paths"] | None
    ts: Float[Array, " times"] | None
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    @property
    def cost(self) -> Float[Array, " paths"]:
        return self._scored(self._values["cost"])

    @property
    def final(self) -> Float[Array, "paths m"]:
        """The state at tf."""
        return self._scored(self._values["final"])

    @property
    def jumps(self) -> Float[Array, "paths channels"]:
        """How often each channel jumped, in the order in which the channels were declared."""
        return self._scored(self._values["jumps"])

    @property
    def x(self) -> Float[Array, "paths times m"]:
        """The state at the times `ts`."""
        return self._scored(self._saved("x"))

    @property
    def u(self) -> Float[Array, "paths times n"]:
        """The control at the times `ts`."""
        return self._scored(self._saved("u"))

    @property
    def regime(self) -> Int[Array, "paths times"]:
        """The regime at the times `ts`."""
        return self._saved("regime")

    def expect(self, fn: Callable[["Paths"], Any]) -> Array:
        """The mean of `fn(paths)`, which has a value for each path, with the right gradient."""
        check_single(self.status)
        values = jnp.asarray(fn(Paths(self._values, None, self.ts, self.status)), float)
        if values.shape[:1] != self._values["cost"].shape:
            raise ValueError(
                f"fn must return a value for each of the {len(self._values['cost'])} paths, got "
                f"shape {values.shape}. Leave the mean over paths to expect."
            )
        return jnp.mean(self._scored(values), axis=0)

    def _saved(self, name: str) -> Array:
        if self.ts is None:
            raise ValueError(f"{name} was not saved. Pass ts= to simulate, with the times to keep.")
        return self._values[name]

    def _scored(self, values: Array) -> Array:
        if self._log_likelihood is None:
            return values
        return _with_score(values, self._log_likelihood)

    def plot(self, ax: Any = None) -> Any:
        """Draw each state's mean, and the band of 90% of the paths; return the Matplotlib axes.

        If no times were saved, draw a histogram of the cost.
        """
        check_single(self.status)
        if self.ts is None:
            ax = axes(ax, "cost", "paths")
            ax.hist(np.asarray(self.cost), bins=50)
            return ax
        x = np.asarray(self.x)
        return bands(ax, self.ts, x.mean(axis=0), *np.quantile(x, [0.05, 0.95], axis=0))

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
