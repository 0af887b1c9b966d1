"""The quadratic cost: its running and terminal weights, and the references that it tracks."""

from __future__ import annotations

from typing import Required, TypedDict, Unpack

import equinox as eqx

from .coefficients import Coefficient, CoefficientInput
from .fields import checked_coefficient


class _CostWeights(TypedDict, total=False):
    """The keywords of `Cost`, for type checkers."""

    R2: Required[CoefficientInput]
    Q2: CoefficientInput | None
    C2: CoefficientInput | None
    Q1: CoefficientInput | None
    R1: CoefficientInput | None
    C0: CoefficientInput | None
    Sf: CoefficientInput | None
    Df: CoefficientInput | None
    Ef: CoefficientInput | None


class Cost(eqx.Module):
    """A quadratic cost of the state x, with m entries, and the control u, with n.

        ∫ [ ½ (xᵀQ2 x + uᵀR2 u + xᵀC2 u) + Q1ᵀx + R1ᵀu + C0 ] dt     over the horizon
        + ½ xᵀSf x + Dfᵀx + Ef                                       at its end

    Only R2 is required, and what is left out is zero. Each weight is a number, an array or a nested
    list, or varies by `piecewise`, `interpolated`, `time_varying` or `state_dependent`. A number
    stands for a single entry, never for a multiple of the identity.

    Args:
        R2: the weight of the control, of shape (n, n). It must be symmetric and positive definite.
        Q2: the weight of the state, of shape (m, m). It must be symmetric, and may be indefinite.
        C2: the cross weight, of shape (m, n). It is twice the N of python-control's `lqr`.
        Q1: the linear weight of the state, of shape (m,).
        R1: the linear weight of the control, of shape (n,).
        C0: a constant cost per unit of time.
        Sf: the weight of the final state, of shape (m, m). It must be symmetric, and may be
            indefinite.
        Df: the linear weight of the final state, of shape (m,).
        Ef: a constant final cost.

    Attributes:
        x_ref, u_ref: the references of a cost from `Cost.tracking`, and otherwise None.

    Raises:
        ValueError: a weight is not finite, not symmetric or not definite where it must be. Shapes
            are checked by `Problem`.

    Example:
        >>> import jlqgp
        >>> cost = jlqgp.Cost(Q2=[[1, 0], [0, 2]], R2=0.1)
        >>> cost.Q2.tolist(), cost.Sf
        ([[1.0, 0.0], [0.0, 2.0]], None)
    """

    R2: Coefficient
    Q2: Coefficient | None
    C2: Coefficient | None
    Q1: Coefficient | None
    R1: Coefficient | None
    C0: Coefficient | None
    Sf: Coefficient | None
    Df: Coefficient | None
    Ef: Coefficient | None
    x_ref: Coefficient | None
    u_ref: Coefficient | None

    def __init__(
        self,
        *,
        R2: CoefficientInput,
        Q2: CoefficientInput | None = None,
        C2: CoefficientInput | None = None,
        Q1: CoefficientInput | None = None,
        R1: CoefficientInput | None = None,
        C0: CoefficientInput | None = None,
        Sf: CoefficientInput | None = None,
        Df: CoefficientInput | None = None,
        Ef: CoefficientInput | None = None,
    ) -> None:
        self.R2, self.Q2, self.C2 = (
            checked_coefficient(R2, "R2"),
            checked_coefficient(Q2, "Q2"),
            checked_coefficient(C2, "C2"),
        )
        self.Q1, self.R1, self.C0 = (
            checked_coefficient(Q1, "Q1"),
            checked_coefficient(R1, "R1"),
            checked_coefficient(C0, "C0"),
        )
        self.Sf, self.Df, self.Ef = (
            checked_coefficient(Sf, "Sf"),
            checked_coefficient(Df, "Df"),
            checked_coefficient(Ef, "Ef"),
        )
        self.x_ref = self.u_ref = None

    @classmethod
    def tracking(
        cls,
        *,
        x_ref: CoefficientInput | None = None,
        u_ref: CoefficientInput | None = None,
        **weights: Unpack[_CostWeights],
    ) -> Cost:
        """Make a cost that charges the distance from a reference state and a reference control.

        Args:
            x_ref: the state to follow, of shape (m,). It may vary like any coefficient.
            u_ref: the control to follow, of shape (n,). It may vary too.
            **weights: the arguments of `Cost`.

        Returns:
            `Cost(**weights)` with `x − x_ref` in place of x and `u − u_ref` in place of u, in the
            final cost as well.

        Raises:
            ValueError: a reference is not finite, or `Cost` refuses a weight.

        Example:
            >>> import jlqgp
            >>> cost = jlqgp.Cost.tracking(x_ref=3.0, Q2=1.0, R2=1.0)
            >>> steady = jlqgp.steady_state(jlqgp.Dynamics(A=0.0, B=1.0), cost)
            >>> round(steady.control(1.0).item(), 2)
            2.0
        """
        return eqx.tree_at(
            lambda cost: (cost.x_ref, cost.u_ref),
            cls(**weights),
            (checked_coefficient(x_ref, "x_ref"), checked_coefficient(u_ref, "u_ref")),
            is_leaf=lambda node: node is None,
        )
