"""The statement of a problem: dynamics, jumps, cost and horizon."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import as_array, known

from .checks import Rule, Shape, check_coefficient, check_shape, check_values, shape_of
from .coefficients import Coefficient, Function, Scalar, as_coefficient, evaluate

_RULES: dict[str, Rule] = {
    "R2": "definite",
    "Q2": "symmetric",
    "Sf": "symmetric",
    "rate": "nonnegative",
    "variance": "nonnegative",
}
Entry = tuple[str, Coefficient, Rule]


def _accept(value: Any, field: str, owner: str = "") -> Any:
    if value is None:
        if field in ("A", "B", "R2") or owner:
            raise ValueError(f"{owner}{field} is required, got None.")
        return None
    coefficient = as_coefficient(value, owner + field)
    check_coefficient(coefficient, owner + field, _RULES.get(field, "finite"))
    return coefficient


def _entries(module: Any, fields: str, owner: str = "") -> Iterator[Entry]:
    for field in fields.split():
        if (coefficient := getattr(module, field)) is not None:
            yield owner + field, coefficient, _RULES.get(field, "finite")


class Jump(eqx.Module):
    """Independent Poisson channels. At a jump the state moves by a mark times an amplitude."""

    symbol: ClassVar[str]
    H: Coefficient
    rate: Coefficient
    mean: Coefficient
    variance: Coefficient
    sampler: Function | None

    def __init__(
        self,
        H: Any,
        rate: Any,
        mean: Any = 1.0,
        variance: Any = 0.0,
        *,
        sampler: Callable[[Array, Scalar, Scalar], Any] | None = None,
    ) -> None:
        owner = f"{type(self).__name__} "
        self.H = _accept(H, self.symbol, owner)
        self.rate = _accept(rate, "rate", owner)
        self.mean = _accept(mean, "mean", owner)
        self.variance = _accept(variance, "variance", owner)
        if sampler is not None and not callable(sampler):
            raise ValueError(
                f"{owner}sampler must be a function (key, mean, variance) -> mark, got {sampler!r}."
            )
        self.sampler = None if sampler is None else Function(sampler)

    def _shape(self, m: int, n: int) -> Shape:
        return {"H1": (m, m), "H2": (m, n), "H3": (m,)}[self.symbol]

    def _check_shapes(self, m: int, n: int, place: str) -> None:
        rates = shape_of(self.rate, f"{place}.rate")
        if rates is None:
            return
        if len(rates) > 1:
            raise ValueError(
                f"{place}.rate must be a number, or a vector with one rate a channel, "
                f"got shape {rates}."
            )
        why = f"the shape for {m} states and {n} controls, with channels on a first axis "
        why += "if, and only if, rate is a vector"
        check_shape(self.H, f"{place}.H ({self.symbol})", rates + self._shape(m, n), why)
        for field in ("mean", "variance"):
            if shape_of(getattr(self, field), f"{place}.{field}") != ():
                why = "one number, or one for each rate"
                check_shape(getattr(self, field), f"{place}.{field}", rates, why)

    def _at(self, m: int, n: int, t: Scalar, x: Array | None = None) -> tuple[Array, ...]:
        """H, rate, mean and variance, each with channels on its first axis."""
        rate = evaluate(self.rate, (-1,), t, x)
        marks = (evaluate(c, (-1,), t, x) for c in (self.mean, self.variance))
        H = evaluate(self.H, (len(rate), *self._shape(m, n)), t, x)
        return H, rate, *(jnp.broadcast_to(moment, rate.shape) for moment in marks)


class StateJump(Jump):
    """The state jumps by `mark * H @ x`, with H of shape (m, m).

    Marks have the given `mean` and `variance`. A vector of rates declares several channels,
    stacked on the first axis of H. Simulated marks are Gaussian, unless
    `sampler(key, mean, variance)` draws one.
    """

    symbol: ClassVar[str] = "H1"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields


class ControlJump(Jump):
    """The state jumps by `mark * H @ u`, with H of shape (m, n). Arguments as in `StateJump`."""

    symbol: ClassVar[str] = "H2"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields


class AdditiveJump(Jump):
    """The state jumps by `mark * H`, with H of shape (m,). Arguments as in `StateJump`."""

    symbol: ClassVar[str] = "H3"
    __init__ = Jump.__init__  # or type checkers would derive one from the fields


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
        self.A, self.B = _accept(A, "A"), _accept(B, "B")
        self.C, self.G = _accept(C, "C"), _accept(G, "G")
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
        self.R2, self.Q2, self.C2 = _accept(R2, "R2"), _accept(Q2, "Q2"), _accept(C2, "C2")
        self.Q1, self.R1, self.C0 = _accept(Q1, "Q1"), _accept(R1, "R1"), _accept(C0, "C0")
        self.Sf, self.Df, self.Ef = _accept(Sf, "Sf"), _accept(Df, "Df"), _accept(Ef, "Ef")
        self.x_ref = self.u_ref = None

    @classmethod
    def tracking(cls, *, x_ref: Any = None, u_ref: Any = None, **weights: Any) -> "Cost":
        """`Cost(**weights)` with `x − x_ref` in place of x, and `u − u_ref` in place of u."""
        return eqx.tree_at(
            lambda cost: (cost.x_ref, cost.u_ref),
            cls(**weights),
            (_accept(x_ref, "x_ref"), _accept(u_ref, "u_ref")),
            is_leaf=lambda node: node is None,
        )


class Problem(eqx.Module):
    """Minimise the expected `cost` under `dynamics`, from time `t0` to `tf`."""

    dynamics: Dynamics
    cost: Cost
    tf: Scalar
    t0: Scalar

    def __init__(self, dynamics: Dynamics, cost: Cost, tf: Any, t0: Any = 0.0) -> None:
        if not isinstance(cost, Cost):
            raise ValueError(f"cost must be a jlqgp.Cost, got {type(cost).__name__}.")
        self.dynamics, self.cost = _as_dynamics(dynamics), cost
        self.tf, self.t0 = as_array(tf, "tf"), as_array(t0, "t0")
        check_horizon(self.t0, self.tf)
        sizes(self.dynamics, cost)


def _as_dynamics(dynamics: Any) -> Dynamics:
    if isinstance(dynamics, Dynamics):
        return dynamics
    if hasattr(dynamics, "dt"):
        return Dynamics.from_statespace(dynamics)
    raise ValueError(
        f"dynamics must be a jlqgp.Dynamics or a StateSpace, got {type(dynamics).__name__}."
    )


def check_horizon(t0: Scalar, tf: Scalar) -> None:
    for name, time in (("t0", t0), ("tf", tf)):
        check_shape(time, name, (), "one number; for a batch, use jax.vmap")
        check_values(time, name)
    if (ends := known((t0, tf))) is not None and ends[1] <= ends[0]:
        raise ValueError(f"tf must be greater than t0 = {ends[0]:g}, got tf = {ends[1]:g}.")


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


def entries(dynamics: Dynamics, cost: Cost) -> Iterator[Entry]:
    """Every coefficient that was given, with its name and the rule for its values."""
    yield from _entries(dynamics, "A B C G")
    for i, jump in enumerate(dynamics.jumps):
        yield from _entries(jump, "H rate mean variance", f"jumps[{i}].")
    yield from _entries(cost, "R2 Q2 C2 Q1 R1 C0 Sf Df Ef x_ref u_ref")


def as_state(x: Any, m: int, name: str) -> Float[Array, " m"]:
    """One state as a vector; m is 0 where it is not yet known."""
    state = as_array(x, name)
    check_shape(state, name, (m or state.size,), "an entry for each state")
    check_values(state, name)
    return state.reshape(-1)
