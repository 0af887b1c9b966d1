"""The quadratic cost: its running and terminal weights, and the references that it tracks."""

from __future__ import annotations

from typing import Required, TypedDict, Unpack

import equinox as eqx

from jlqgp._common.arrays import is_none

from .coefficients import Coefficient, CoefficientInput
from .fields import checked_coefficient, declarations, declared, set_coefficients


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
    discount: CoefficientInput | None


class Cost(eqx.Module):
    """A quadratic cost of the state x, with m entries, and the control u, with n.

        ∫ [ ½ (xᵀQ2 x + uᵀR2 u + xᵀC2 u) + Q1ᵀx + R1ᵀu + C0 ] dt     over the horizon
        + ½ xᵀSf x + Dfᵀx + Ef                                       at its end

    Only R2 is required, and what is left out is zero. Each weight is a number, an array or a nested
    list, or varies by `piecewise`, `interpolated`, `time_varying` or `state_dependent`. A number
    stands for a single entry, never for a multiple of the identity.

    Args:
        R2: the weight of the control, of shape (n, n). It must be symmetric. It must also be
            positive definite, unless a noise or a jump grows with the control.
        Q2: the weight of the state, of shape (m, m). It must be symmetric, and may be indefinite.
        C2: the cross weight, of shape (m, n). It is twice the N of python-control's `lqr`.
        Q1: the linear weight of the state, of shape (m,).
        R1: the linear weight of the control, of shape (n,).
        C0: a constant cost per unit of time.
        Sf: the weight of the final state, of shape (m, m). It must be symmetric, and may be
            indefinite.
        Df: the linear weight of the final state, of shape (m,).
        Ef: a constant final cost.
        discount: the rate ρ at which later costs count for less, at least 0. Seen from time t, a
            running or final cost at time s has the weight `exp(−ρ (s − t))`.

    Attributes:
        x_ref, u_ref: the references of a cost from `Cost.tracking`, and otherwise None.

    Raises:
        ValueError: a weight is not finite or not symmetric, or the discount is negative. Shapes,
            and whether R2 is definite, are checked by `Problem`.

    Example:
        >>> import jlqgp
        >>> cost = jlqgp.Cost(Q2=[[1, 0], [0, 2]], R2=0.1)
        >>> cost.Q2.tolist(), cost.Sf
        ([[1.0, 0.0], [0.0, 2.0]], None)
    """

    R2: Coefficient = declared("n n", "symmetric", required=True)
    Q2: Coefficient | None = declared("m m", "symmetric")
    C2: Coefficient | None = declared("m n")
    Q1: Coefficient | None = declared("m")
    R1: Coefficient | None = declared("n")
    C0: Coefficient | None = declared("")
    Sf: Coefficient | None = declared("m m", "symmetric", final=True)
    Df: Coefficient | None = declared("m", final=True)
    Ef: Coefficient | None = declared("", final=True)
    x_ref: Coefficient | None = declared("m")
    u_ref: Coefficient | None = declared("n")
    discount: Coefficient | None = declared("", "nonnegative")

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
        discount: CoefficientInput | None = None,
    ) -> None:
        set_coefficients(self, locals())

    @classmethod
    def tracking(
        cls,
        *,
        x_ref: CoefficientInput | None = None,
        u_ref: CoefficientInput | None = None,
        **weights: Unpack[_CostWeights],
    ) -> Cost:
        """Make a cost that charges the distance from a reference state and a reference control.

        The solvers measure from near the references, so these may lie far from 0 in float32 too.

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
        references = {"x_ref": x_ref, "u_ref": u_ref}
        return eqx.tree_at(
            lambda cost: (cost.x_ref, cost.u_ref),
            cls(**weights),
            tuple(checked_coefficient(cls, name, value) for name, value in references.items()),
            is_leaf=is_none,
        )


FINAL_WEIGHTS = tuple(name for name, field in declarations(Cost).items() if field.is_final)


def running_weights(cost: Cost) -> list[Coefficient | None]:
    """The coefficients that are read all along the horizon."""
    return [getattr(cost, name) for name in declarations(Cost) if name not in FINAL_WEIGHTS]
