"""The true dynamics between jumps, at each path's current state: drift, noise and cost."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, Tree
from jlqgp._problem.channels import AffineNoise
from jlqgp._problem.coefficients import Coefficient, StateDependent, is_varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    count_regimes,
    generator_at,
    groups_of,
    regimes_of,
)

from .columns import (
    MOST_SELECTED,
    Controls,
    OwnCoefficient,
    PerPath,
    RegimeIndices,
    States,
    Time,
    applied,
    by_index,
    depends_on_state,
    inner,
    read,
    times,
    view_rows,
)
from .differences import Widths, with_differences
from .discontinuities import KERNEL, count_steps, measure_spread
from .draws import Dice
from .rates import SwitchTable, tabulate_switches


class Process(eqx.Module):
    """A problem as a simulation evaluates it. Nothing is frozen, and what is None is skipped."""

    problem: AnyProblem
    m: int = eqx.field(static=True)  # the number of states
    n: int = eqx.field(static=True)  # the number of controls
    widths: Widths = None  # of the differences that stand for slopes in the state
    step_widths: Widths = None  # how far a step moves the states: the kernel for steps of events
    dice: Dice | None = None  # for the kernels of the present step
    # For antithetic pairs: the side, ±1, to which each jump's marks are nudged, or 0 for none.
    nudges: Float[Array, "jumps paths"] | None = None
    switch_table: SwitchTable | None = None

    def of_event(
        self,
        coefficient: Coefficient | OwnCoefficient,
        shape: tuple[int, ...],
        t: Time,
        x: States,
        is_rate: bool = False,
    ) -> Array:
        """The value on each path of a coefficient of the jumps, or of the generator."""

        def at(x: States) -> Array:
            plain = functools.partial(read, coefficient, shape, t)
            return with_differences(plain, x, self.widths, coefficient, is_rate)

        widths = self.step_widths if self.widths is None else self.widths
        if widths is None or not depends_on_state(coefficient):
            return at(x)
        what = "a coefficient of the jumps"
        return count_steps(at, x, lambda: widths, self.dice, what, is_rate)

    def locate(self, regime: RegimeIndices) -> tuple[RegimeIndices, RegimeIndices]:
        """The group of each path's regime, or None if there is only one, and its row in that."""
        regimes = regimes_of(self.problem)
        if regime is None or len(regimes.groups) == 1:
            return None, regime
        if len(regimes.groups) == len(regimes):
            return regime, None
        places = np.zeros((2, len(regimes)), np.int32)
        for group, numbers in enumerate(regimes.numbers):
            places[0, list(numbers)] = group
            places[1, list(numbers)] = range(len(numbers))
        return jnp.asarray(places[0])[regime], jnp.asarray(places[1])[regime]

    def view_groups(self, regime: RegimeIndices) -> list[Problem]:
        """Each group of regimes, with the coefficients of each path's own regime in it."""
        _, row = self.locate(regime)

        def view(stack: Problem, count: int) -> Problem:
            own = jnp.zeros(1, jnp.int32) if row is None else jnp.minimum(row, count - 1)
            return view_rows(stack, own)

        items = regimes_of(self.problem).items()
        return [group if len(own) == 1 else view(group, len(own)) for group, own in items]

    def _in_regime(self, regime: RegimeIndices, fn: Callable[[Problem], Tree]) -> Tree:
        """`fn` of each path's own regime. Paths differ, so it is evaluated for every group."""
        return by_index(self.locate(regime)[0], list(map(fn, self.view_groups(regime))))

    def with_switch_table(self) -> "Process":
        """The process with its table, if it has many regimes and their generator is constant."""
        count, problem = count_regimes(self.problem), self.problem
        if not isinstance(problem, Regimes) or is_varying(problem.generator):
            return self
        if count <= MOST_SELECTED:
            return self
        generator = generator_at(problem.generator, count, problem.t0)
        rates = generator * ~jnp.eye(count, dtype=bool)
        return dataclasses.replace(self, switch_table=tabulate_switches(rates))

    def drift(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> States:
        m, n = self.m, self.n

        # Each term is differenced as a whole, so it does not matter how it was factored.
        def of(problem: Problem) -> States:
            A, B, C = problem.dynamics.A, problem.dynamics.B, problem.dynamics.C
            terms = [
                (lambda x: times(read(A, (m, m), t, x), x), A),
                (lambda x: times(read(B, (m, n), t, x), u), B),
            ]
            terms += [] if C is None else [(functools.partial(read, C, (m,), t), C)]
            return functools.reduce(
                jnp.add, (with_differences(f, x, self.widths, c) for f, c in terms)
            )

        return self._in_regime(regime, of)

    def _cost_term(
        self, cost: Cost, t: Scalar, x: States, u: Controls | None, name: str, factors: str = ""
    ) -> Array | float:
        """The weight of this name, applied to "x" and "u" less their references."""
        if (weight := getattr(cost, name)) is None:
            return 0.0
        references = {"x": cost.x_ref, "u": cost.u_ref}

        def at(x: States) -> Array:
            vectors = {
                k: _less(x if k == "x" or u is None else u, references[k], t, x)
                for k in dict.fromkeys(factors)
            }
            return _form(t, x, weight, *(vectors[k] for k in factors))

        return with_differences(at, x, self.widths, (weight, [references[k] for k in factors]))

    def running_cost(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> PerPath:
        def of(problem: Problem) -> PerPath:
            term = functools.partial(self._cost_term, problem.cost, t, x, u)
            quadratic = term("Q2", "xx") + term("R2", "uu") + term("C2", "xu")
            return jnp.asarray(quadratic / 2 + (term("Q1", "x") + term("R1", "u")) + term("C0"))

        return self._in_regime(regime, of)

    def effort(self, t: Scalar, x: States, u: Controls, regime: RegimeIndices) -> PerPath:
        """uᵀR2 u, which measures a control in the units of the cost."""
        return self._in_regime(regime, lambda problem: _form(t, x, problem.cost.R2, u, u))

    def final_cost(self, t: Scalar, x: States, regime: RegimeIndices) -> PerPath:
        def of(x: States, problem: Problem) -> PerPath:
            term = functools.partial(self._cost_term, problem.cost, t, x, None)
            return jnp.zeros_like(x[0]) + (term("Sf", "xx") / 2 + term("Df", "x") + term("Ef"))

        def widths() -> Float[Array, "m *paths"]:
            return KERNEL * measure_spread(x) if self.widths is None else self.widths

        def at(x: States) -> PerPath:
            return self._in_regime(regime, functools.partial(of, x))

        return count_steps(at, x, widths, self.dice, "the final cost")

    @property
    def has_discount(self) -> bool:
        return any(member.cost.discount is not None for member in groups_of(self.problem))

    def discount_rate(self, t: Scalar, x: States, regime: RegimeIndices) -> Float[Array, " #paths"]:
        """The discount on each path. A negative one is NaN, which fails the simulation."""
        rate = self._in_regime(
            regime,
            lambda problem: jnp.atleast_1d(self._cost_term(problem.cost, t, x, None, "discount")),
        )
        return jnp.where(rate < 0, jnp.nan, rate)

    def diffusions(
        self, t: Scalar, x: States, regime: RegimeIndices
    ) -> list[Float[Array, "m noises #paths"]]:
        """For each group of regimes, G with a further column for each purely additive noise."""

        def joined(coefficients: list[Coefficient]) -> Array:
            blocks = [
                with_differences(functools.partial(read, G, (self.m, -1), t), x, self.widths, G)
                for G in coefficients
            ]
            width = max((G.shape[-1] for G in blocks), default=1)
            blocks = [jnp.broadcast_to(G, (*G.shape[:2], width)) for G in blocks]
            return jnp.concatenate(blocks, axis=1) if blocks else jnp.zeros((self.m, 0, 1))

        return [joined(_additive_noises(member)) for member in self.view_groups(regime)]

    @property
    def noises(self) -> int:
        """The number of additive Brownian motions: the most that any regime has."""
        shapes = jax.eval_shape(
            lambda: self.diffusions(jnp.zeros(()), jnp.zeros((self.m, 1)), None)
        )
        return max(G.shape[1] for G in shapes)

    @property
    def noise_depends_on_state(self) -> bool:
        """Whether any noise that is stated as additive does."""
        coefficients = (G for p in groups_of(self.problem) for G in _additive_noises(p))
        return any(isinstance(G, StateDependent) for G in coefficients)

    def noise(
        self, t: Scalar, x: States, regime: RegimeIndices, dW: Float[Array, "noises paths"]
    ) -> States:
        """G dW."""
        return by_index(
            self.locate(regime)[0],
            [times(G, dW[: G.shape[1]]) for G in self.diffusions(t, x, regime)],
        )

    @property
    def multiplicative_noises(self) -> int:
        """The number of noises that grow with the state or the control: the most in any regime."""
        return max(len(_multiplicative_noises(member)) for member in groups_of(self.problem))

    @property
    def noises_need_control(self) -> bool:
        noises = (noise for member in groups_of(self.problem) for noise in member.dynamics.noises)
        return any(noise.control is not None for noise in noises)

    def multiplicative_noise(
        self, number: int, t: Scalar, x: States, u: Controls | None, regime: RegimeIndices
    ) -> States:
        """H1 x + H2 u + H3 of the noise with this number, or 0 in a regime that has fewer."""

        def of(problem: Problem) -> States:
            if number >= len(noises := _multiplicative_noises(problem)):
                return jnp.zeros_like(x)

            def size(x: States) -> States:
                H = noises[number]._amplitudes.each(
                    lambda c, shape: read(c, shape, t, x), self.m, self.n
                )
                return applied(H, x, u)

            return with_differences(size, x, self.widths, noises[number])

        return self._in_regime(regime, of)


def _additive_noises(problem: Problem) -> list[Coefficient]:
    dynamics = problem.dynamics
    others = [
        noise.additive for noise in dynamics.noises if not noise._amplitudes.is_multiplicative
    ]
    return [G for G in (dynamics.G, *others) if G is not None]


def _multiplicative_noises(problem: Problem) -> list[AffineNoise]:
    return [noise for noise in problem.dynamics.noises if noise._amplitudes.is_multiplicative]


def _less(value: Array, reference: Coefficient | None, t: Scalar, x: States) -> Array:
    return value if reference is None else value - read(reference, (len(value),), t, x)


def _form(t: Scalar, x: States, weight: Coefficient, *vectors: Array) -> Array:
    """A weight applied to no, one or two vectors: c, wᵀa or aᵀW b."""
    value = read(weight, tuple(map(len, vectors)), t, x)
    if len(vectors) == 2:
        value = times(value, vectors[1])
    return inner(value, vectors[0]) if vectors else value
