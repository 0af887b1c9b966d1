"""The backward equation of the value function of one problem."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.matmul import matmul, padding
from jlqgp._common.arrays import Scalar, diagonal_of
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.dynamics import sizes
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.per_regime import PerRegime, list_regimes
from jlqgp._problem.problem import Problem

from .blur import find_blur
from .centre import Centre
from .equation import Equation, TimesF
from .flow import ConstantRiccati
from .increments import Stage, with_held_control
from .quadratic_forms import final_cost
from .riccati import Hamiltonian, closed_loop
from .sizes import Sizes, low_and_high
from .terms import Terms
from .value_sizes import ValueSizes, strengths_of


def final_value(problem: Problem, centre: Centre | None) -> Float[Array, "z z"]:
    """P at the end of the horizon."""
    end = clamp_inside(problem.tf, problem.t0, problem.tf)
    return final_cost(problem.cost, sizes(problem.dynamics)[0], end, centre)


class ClosedLoop(NamedTuple):
    """The mean drift F under u = −K z, by its factors."""

    drift: Float[Array, "z w"]
    K: Float[Array, "n z"]

    def multiply(self, rows: Float[Array, "rows z"]) -> Float[Array, "rows z"]:
        """`rows @ F`, without forming F."""
        return closed_loop(matmul(rows, self.drift), self.K)


class ValueEquation(Equation):
    """The equation of S, D and E, backward from tf. P may be padded with leading zeros."""

    terms: Terms
    constant: Hamiltonian | None  # None if a coefficient varies with time
    final: Float[Array, "z z"]
    is_held: bool = eqx.field(static=True)
    has_noisy_control: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        centre: Centre | None,
        next_sample: Float[Array, "z z"] | None = None,
    ) -> None:
        """Given P at the `next_sample`, the control is held until then, as part of the state."""
        self.is_held = next_sample is not None
        self.terms = Terms(problem, centre, on_u_ref=not self.is_held)
        self.has_noisy_control = problem.dynamics._has_noisy_control and not self.is_held
        if next_sample is None:
            self.final = final_value(problem, centre)
        else:
            m, z = self.terms.m, self.terms.m + self.terms.n + 1
            without_control = jnp.asarray(np.eye(z)[np.r_[:m, z - 1]], next_sample.dtype)
            self.final = matmul(without_control.T, matmul(next_sample, without_control))
        self.constant = None if self.terms.varies else self._hamiltonian(problem.tf)

    @property
    def has_edge(self) -> bool:
        return self.has_noisy_control

    def stage(self, t: Scalar) -> Stage:
        return with_held_control(self.terms(t)) if self.is_held else self.terms(t)

    def _hamiltonian(self, t: Scalar) -> Hamiltonian:
        return Hamiltonian(*self.stage(t), padding(len(self.final)))

    def constant_at(self, t: Scalar) -> ConstantRiccati:
        """The equation with its coefficients as they are at t. All noise must be additive."""
        return ConstantRiccati(self.stage(t), padding(len(self.final)))

    def start(self) -> Float[Array, "z z"]:
        return jnp.pad(self.final, (padding(len(self.final)), 0))

    def minimise(self, t: Scalar, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], ClosedLoop]:
        """−dP/dt, and the closed loop that attains it."""
        hamiltonian = self.constant or self._hamiltonian(t)
        slope, K = hamiltonian.minimum(P)
        return slope, ClosedLoop(*jax.lax.stop_gradient((hamiltonian.drift, K)))

    def slope(self, t: Scalar, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], TimesF]:
        slope, loop = self.minimise(t, P)
        return slope, loop.multiply

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        return self.terms.valid(t)

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        return sizes_of_regimes(list_regimes([self]), times, span)


def sizes_of_regimes(
    regimes: PerRegime[ValueEquation], times: Float[Array, " times"], span: Scalar
) -> Sizes:
    """Low guesses at the sizes of P that hold for each of these equations."""
    low, high = low_and_high(
        lambda t: regimes.map(lambda r: strengths_of(r.stage(t), diagonal_of(r.final)[:-1], span)),
        times if varying_in(regimes) else times[:1],
    )
    # Where R̂ may rest on S alone, the gain is a ratio of entries that must be followed however far
    # they decay.
    may_regrow = any(varying_in(r.terms.dynamics) or r.has_noisy_control for r in regimes.groups)
    blur = find_blur(regimes.build(lambda r: r.terms), times[0])
    finals = regimes.build(lambda r: r.final).join()
    return ValueSizes(low, high, finals, span, may_regrow, blur)
