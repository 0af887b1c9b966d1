"""What the integrator needs to know of a matrix differential equation."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar

TimesF = Callable[[Float[Array, "*regimes rows z"]], Float[Array, "*regimes rows z"]]


class Equation(eqx.Module):
    """An equation for symmetric matrices P, whose Jacobian is close to X ↦ FᵀX + X F."""

    @abc.abstractmethod
    def start(self) -> Float[Array, "*regimes z z"]: ...

    @abc.abstractmethod
    def slope(
        self, t: Scalar, P: Float[Array, "*regimes z z"]
    ) -> tuple[Float[Array, "*regimes z z"], TimesF]:
        """The derivative of P in elapsed time, and the function that multiplies rows by F."""

    @abc.abstractmethod
    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether the coefficients at t are legal."""

    def scale(self, t0: Scalar, tf: Scalar) -> Scalar:
        """A low guess at the size of P, for the default absolute tolerance."""
        return jnp.ones(())
