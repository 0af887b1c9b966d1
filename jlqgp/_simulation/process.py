"""The true dynamics between jumps, at each path's current state: drift, noise and cost."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._common.arrays import Scalar, Tree
from jlqgp._problem.coefficients import Coefficient, StateDependent
from jlqgp._problem.cost import Cost
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, regimes_of

from .columns import Controls, PerPath, RegimeIndices, States, Time, by_index, inner, read, times
from .differences import Widths, with_differences


class Process(eqx.Module):
    """A problem as a simulation evaluates it. Nothing is frozen, and what is None is skipped."""

    problem: AnyProblem
    m: int = eqx.field(static=True)  # the number of states
    n: int = eqx.field(static=True)  # the number of controls
    widths: Widths = None  # of the differences that stand for slopes in the state
    event_widths: Widths = None  # the same, for the coefficients of events alone

    def of_event(
        self,
        coefficient: Coefficient,
        shape: tuple[int, ...],
        t: Time,
        x: States,
        is_rate: bool = False,
    ) -> Array:
        """The value on each path of a coefficient of the jumps, or of the generator."""
        widths = self.event_widths if self.widths is None else self.widths
        at = functools.partial(read, coefficient, shape, t)
        return with_differences(at, x, widths, coefficient, is_rate)

    def _in_regime(self, regime: RegimeIndices, fn: Callable[[Problem], Tree]) -> Tree:
        """`fn` of each path's own regime. Paths differ, so all regimes are evaluated."""
        return by_index(regime, [fn(member) for member in regimes_of(self.problem)])

    def _whole(
        self,
        term: Callable[[Problem, States], Array],
        x: States,
        regime: RegimeIndices,
        coefficients: Callable[[Problem], PyTree],
    ) -> Array:
        """A term that is differenced as a whole, so that how it is factored does not matter."""

        def of(problem: Problem) -> Array:
            at = functools.partial(term, problem)
            return with_differences(at, x, self.widths, coefficients(problem))

        return self._in_regime(regime, of)

    def drift(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> States:
        m, n = self.m, self.n

        def of(problem: Problem, x: States) -> States:
            A, B, C = problem.dynamics.A, problem.dynamics.B, problem.dynamics.C
            drift = times(read(A, (m, m), t, x), x) + times(read(B, (m, n), t, x), u)
            return drift if C is None else drift + read(C, (m,), t, x)

        return self._whole(of, x, regime, lambda p: (p.dynamics.A, p.dynamics.B, p.dynamics.C))

    def running_cost(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> PerPath:
        def of(problem: Problem, x: States) -> PerPath:
            cost, form = problem.cost, functools.partial(_form, t, x)
            dx, du = _less(x, cost.x_ref, t, x), _less(u, cost.u_ref, t, x)
            quadratic = form(cost.Q2, dx, dx) + form(cost.R2, du, du) + form(cost.C2, dx, du)
            linear = form(cost.Q1, dx) + form(cost.R1, du)
            return jnp.asarray(quadratic / 2 + linear + form(cost.C0))

        return self._whole(of, x, regime, lambda p: _without_final_weights(p.cost))

    def effort(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> PerPath:
        """uᵀR2 u, which measures a control in the units of the cost."""
        return self._in_regime(
            regime, lambda problem: jnp.asarray(_form(t, x, problem.cost.R2, u, u))
        )

    def final_cost(self, t: Scalar, x: States, regime: RegimeIndices) -> PerPath:
        def of(problem: Problem, x: States) -> PerPath:
            cost, form = problem.cost, functools.partial(_form, t, x)
            dx = _less(x, cost.x_ref, t, x)
            total = form(cost.Sf, dx, dx) / 2 + form(cost.Df, dx) + form(cost.Ef)
            return jnp.zeros_like(x[0]) + total

        return self._whole(of, x, regime, lambda p: (p.cost.Sf, p.cost.Df, p.cost.Ef, p.cost.x_ref))

    def diffusions(self, t: Scalar, x: States) -> list[Float[Array, "m noises #paths"]]:
        """G of each regime."""
        Gs = (member.dynamics.G for member in regimes_of(self.problem))
        return [
            jnp.zeros((self.m, 0, 1))
            if G is None
            else with_differences(functools.partial(read, G, (self.m, -1), t), x, self.widths, G)
            for G in Gs
        ]

    @property
    def noises(self) -> int:
        """The number of Brownian motions: the most that any regime has."""
        shapes = jax.eval_shape(lambda: self.diffusions(jnp.zeros(()), jnp.zeros((self.m, 1))))
        return max(G.shape[1] for G in shapes)

    @property
    def noise_depends_on_state(self) -> bool:
        return any(isinstance(p.dynamics.G, StateDependent) for p in regimes_of(self.problem))

    def noise(
        self, t: Scalar, x: States, regime: RegimeIndices, dW: Float[Array, "noises paths"]
    ) -> States:
        """G dW."""
        return by_index(regime, [times(G, dW[: G.shape[1]]) for G in self.diffusions(t, x)])


def _without_final_weights(cost: Cost) -> list[Coefficient | None]:
    return [value for name, value in vars(cost).items() if name not in ("Sf", "Df", "Ef")]


def _less(value: Array, reference: Coefficient | None, t: Scalar, x: States) -> Array:
    return value if reference is None else value - read(reference, (len(value),), t, x)


def _form(t: Scalar, x: States, weight: Coefficient | None, *vectors: Array) -> Array | float:
    """A weight applied to no, one or two vectors: c, wᵀa or aᵀW b. It is 0 if it was left out."""
    if weight is None:
        return 0.0
    value = read(weight, tuple(map(len, vectors)), t, x)
    if len(vectors) == 2:
        value = times(value, vectors[1])
    return inner(value, vectors[0]) if vectors else value
