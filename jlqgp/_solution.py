"""The solution of a problem, read at any time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._arrays import as_array
from ._coefficients import Scalar
from ._dense import Dense
from ._equation import Terms
from ._problem import Problem
from ._riccati import optimal_feedback
from ._status import Status, nan_unless_ok, raise_unless_ok
from ._timeline import inside, resolution


class Solution(eqx.Module):
    problem: Problem
    ts: Float[Array, " times"] | None
    status: Int[Array, ""]
    steps: Int[Array, ""]
    _output: Any
    _m: int = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def _P(self, t: Scalar) -> Float[Array, "z z"]:
        z = self._m + 1
        if self.ts is None:
            P = self._output(self.problem.tf - t, z * z)
        else:
            P = self._output[jnp.argmin(jnp.abs(self.ts - t))]
        return nan_unless_ok(self.status, P.reshape(z, z))

    def _K(self, t: Scalar) -> Float[Array, "n z"]:
        terms = Terms(self.problem)(inside(t, self.problem.t0, self.problem.tf))
        return optimal_feedback(*terms, self._P(t))

    def S(self, t: Any) -> Array:
        return self._P(as_array(t, "t"))[:-1, :-1]

    def D(self, t: Any) -> Array:
        return self._P(as_array(t, "t"))[:-1, -1]

    def E(self, t: Any) -> Array:
        return self._P(as_array(t, "t"))[-1, -1] / 2

    def gain(self, t: Any) -> Array:
        return self._K(as_array(t, "t"))[:, :-1]

    def control(self, t: Any, x: Any) -> Array:
        return -self._K(as_array(t, "t")) @ jnp.append(as_array(x, "x"), 1)

    def value(self, t: Any, x: Any) -> Array:
        z = jnp.append(as_array(x, "x"), 1)
        return z @ self._P(as_array(t, "t")) @ z / 2
