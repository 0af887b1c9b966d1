"""The quadratic cost: its running and terminal weights, and the references that it tracks."""

from typing import Any

import equinox as eqx

from .coefficients import Coefficient
from .fields import accept


class Cost(eqx.Module):
    """`∫ [½ (xᵀQ2 x + uᵀR2 u + xᵀC2 u) + Q1ᵀx + R1ᵀu + C0] dt + ½ xᵀSf x + Dfᵀx + Ef` at tf.

    R2 must be positive definite. Q2 and Sf may be indefinite. What is left out is zero.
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
        R2: Any,
        Q2: Any = None,
        C2: Any = None,
        Q1: Any = None,
        R1: Any = None,
        C0: Any = None,
        Sf: Any = None,
        Df: Any = None,
        Ef: Any = None,
    ) -> None:
        self.R2, self.Q2, self.C2 = accept(R2, "R2"), accept(Q2, "Q2"), accept(C2, "C2")
        self.Q1, self.R1, self.C0 = accept(Q1, "Q1"), accept(R1, "R1"), accept(C0, "C0")
        self.Sf, self.Df, self.Ef = accept(Sf, "Sf"), accept(Df, "Df"), accept(Ef, "Ef")
        self.x_ref = self.u_ref = None

    @classmethod
    def tracking(cls, *, x_ref: Any = None, u_ref: Any = None, **weights: Any) -> "Cost":
        """`Cost(**weights)` with `x − x_ref` in place of x, and `u − u_ref` in place of u."""
        return eqx.tree_at(
            lambda cost: (cost.x_ref, cost.u_ref),
            cls(**weights),
            (accept(x_ref, "x_ref"), accept(u_ref, "u_ref")),
            is_leaf=lambda node: node is None,
        )
