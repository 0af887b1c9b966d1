"""What the integrator needs to know of a matrix differential equation."""

import abc
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar

from .sizes import Sizes

# Multiplies row vectors by an equation's F, without forming F.
TimesF = Callable[[Float[Array, "*regimes rows z"]], Float[Array, "*regimes rows z"]]


class Equation(eqx.Module):
    """A differential equation for symmetric matrices P, one for each regime.

    Its Jacobian must be close to X ↦ FᵀX + X F for some matrix F, which in a Riccati equation is
    the closed loop. The stiff solver and the step-size control rely on that.
    """

    @property
    def may_be_steep(self) -> bool:
        """Whether its slope may change noticeably within one rounding of the time."""
        return False

    @property
    def has_edge(self) -> bool:
        """Whether the slope may turn NaN while P is moderate, as it does where R̂ turns singular."""
        return False

    @abc.abstractmethod
    def start(self) -> Float[Array, "*regimes z z"]:
        """P where the integration starts."""

    @abc.abstractmethod
    def slope(
        self, t: Scalar, P: Float[Array, "*regimes z z"]
    ) -> tuple[Float[Array, "*regimes z z"], TimesF]:
        """The derivative of P in elapsed time, and the function that multiplies rows by F."""

    @abc.abstractmethod
    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether the coefficients at t are finite and obey their rules."""

    @abc.abstractmethod
    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        """Low guesses at the sizes of P, from the coefficients at some times of the horizon."""
