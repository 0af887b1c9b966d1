"""The linear dynamics, and the numbers of states and controls that they imply."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx

from .channels import Jump
from .checks import check_shape, shape_of
from .coefficients import Coefficient
from .cost import Cost
from .fields import accept


class Dynamics(eqx.Module):
    """`dX = (A X + B U + C) dt + G dW + jumps`, for m states and n controls."""

    A: Coefficient
    B: Coefficient
    C: Coefficient | None
    G: Coefficient | None
    jumps: tuple[Jump, ...]

    def __init__(
        self, A: Any, B: Any, C: Any = None, G: Any = None, jumps: Sequence[Jump] | Jump = ()
    ) -> None:
        self.A, self.B = accept(A, "A"), accept(B, "B")
        self.C, self.G = accept(C, "C"), accept(G, "G")
        self.jumps = tuple(jumps) if isinstance(jumps, Sequence) else (jumps,)
        for i, jump in enumerate(self.jumps):
            if not isinstance(jump, Jump):
                raise ValueError(
                    f"jumps[{i}] must be a StateJump, ControlJump or AdditiveJump, "
                    f"got {type(jump).__name__}."
                )
        sizes(self)

    @classmethod
    def from_statespace(
        cls, system: Any, *, C: Any = None, G: Any = None, jumps: Sequence[Jump] | Jump = ()
    ) -> "Dynamics":
        """Take A and B from a continuous-time `StateSpace` of python-control or SciPy.

        The system's output matrices are not used: `C` here is the constant drift.
        """
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise ValueError(
                f"Expected a state-space system with A and B, got {type(system).__name__}. "
                "Convert it with control.ss(system)."
            )
        if getattr(system, "dt", None):
            raise ValueError(
                f"The system is in discrete time (dt = {system.dt}). Pass a continuous-time one."
            )
        return cls(system.A, system.B, C, G, jumps)


def as_dynamics(dynamics: Any) -> Dynamics:
    if isinstance(dynamics, Dynamics):
        return dynamics
    if hasattr(dynamics, "dt"):
        return Dynamics.from_statespace(dynamics)
    raise ValueError(
        f"dynamics must be a jlqgp.Dynamics or a StateSpace, got {type(dynamics).__name__}."
    )


def sizes(dynamics: Dynamics, cost: Cost | None = None) -> tuple[int, int]:
    """Check every shape, and count states and controls: (0, 0) if that takes a state."""
    A, B = shape_of(dynamics.A, "A"), shape_of(dynamics.B, "B")
    if A is None or B is None:
        return 0, 0
    m = max(A[-1], 1) if A else 1
    check_shape(dynamics.A, "A", (m, m), "a row and a column for each state")
    n = max(B[-1] if len(B) > 1 else math.prod(B) if m == 1 else 1, 1)
    check_shape(dynamics.B, "B", (m, n), "a row for each state and a column for each control")
    check_shape(dynamics.C, "C", (m,), "an entry for each state")
    if dynamics.G is not None and (G := shape_of(dynamics.G, "G")) is not None:
        noises = G[-1] if len(G) > 1 else math.prod(G) if m == 1 else 1
        why = "a row for each state and a column for each noise"
        check_shape(dynamics.G, "G", (m, noises), why)
    for i, jump in enumerate(dynamics.jumps):
        jump._check_shapes(m, n, f"jumps[{i}]")
    if cost is not None:
        shapes = {"R2": (n, n), "Q2": (m, m), "C2": (m, n), "Q1": (m,), "R1": (n,), "C0": ()}
        shapes |= {"Sf": (m, m), "Df": (m,), "Ef": (), "x_ref": (m,), "u_ref": (n,)}
        for field, shape in shapes.items():
            why = f"the shape for the {m} states and {n} controls of A and B"
            check_shape(getattr(cost, field), field, shape, why)
    return m, n
