"""The equations of S, D and E for every regime, coupled by the generator of their chain."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar, diagonal_of
from jlqgp._problem.coefficients import Coefficient, is_varying
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, count_regimes, generator_at, regimes_of

from .centre import Centre
from .equation import Equation, TimesF
from .sizes import Sizes
from .value import ValueEquation, sizes_of_regimes

_MOST_SIDE_BY_SIDE = 8  # rows of P up to which all regimes' products are plain sums, and one loop


def couple(
    generator: Float[Array, "regimes regimes"], P: Array, slope: Array, times_F: TimesF
) -> tuple[Float[Array, "regimes z z"], TimesF]:
    """Add the flow between regimes to an equation's slope, and its diagonal to F."""
    # F acts on both sides of P, so each side takes half of the generator's diagonal.
    half_diagonal = jax.lax.stop_gradient(diagonal_of(generator))[:, None, None] / 2
    slope += matmul(generator, P.reshape(len(P), -1)).reshape(P.shape)
    return slope, lambda rows: times_F(rows) + half_diagonal * rows


class Chain(eqx.Module):
    """A generator as an equation reads it. A constant one is checked once, and not at each step."""

    generator: Coefficient
    count: int = eqx.field(static=True)

    def __init__(self, problem: Regimes) -> None:
        self.count = count_regimes(problem)
        given = problem.generator
        self.generator = given if is_varying(given) else generator_at(given, self.count, problem.t0)

    def __call__(self, t: Scalar) -> Float[Array, "regimes regimes"]:
        given = self.generator
        return generator_at(given, self.count, t) if is_varying(given) else jnp.asarray(given)


class RegimeEquation(Equation):
    """The coupled S, D and E of every regime."""

    regimes: PerRegime[ValueEquation]
    chain: Chain

    def __init__(
        self,
        problem: Regimes,
        centre: Centre | None,
        next_sample: Float[Array, "regimes z z"] | None = None,
    ) -> None:
        """For `next_sample`, see `ValueEquation`."""
        # The first regime's horizon is the horizon, also for gradients.
        shared = problem.t0, problem.tf

        def build(member: Problem, own: Float[Array, "z z"] | None) -> ValueEquation:
            return ValueEquation(eqx.tree_at(lambda p: (p.t0, p.tf), member, shared), centre, own)

        self.regimes = regimes_of(problem).build(build, next_sample)
        self.chain = Chain(problem)

    @property
    def has_edge(self) -> bool:
        return any(group.has_edge for group in self.regimes.groups)

    def start(self) -> Float[Array, "regimes z z"]:
        return self.regimes.build(ValueEquation.start).join()

    def slope(self, t: Scalar, P: Float[Array, "regimes z z"]) -> tuple[Array, TimesF]:
        slopes, loops = self.regimes.map(lambda regime, own: regime.minimise(t, own), P)

        def times_F(rows: Array) -> Array:
            if P.shape[-1] <= _MOST_SIDE_BY_SIDE:
                return loops.multiply(rows)
            return self.regimes.map(lambda _, loop, own: loop.multiply(own), loops, rows)

        return couple(self.chain(t), P, slopes, times_F)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        is_valid = jnp.all(jnp.isfinite(self.chain(t)))
        return is_valid & jnp.all(self.regimes.map(lambda regime: regime.valid(t)))

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        return sizes_of_regimes(self.regimes, times, span)


def value_equation(
    problem: AnyProblem,
    centre: Centre | None,
    next_sample: Float[Array, "*regimes z z"] | None = None,
) -> Equation:
    """The equation of any problem. For `next_sample`, see `ValueEquation`."""
    kind = RegimeEquation if isinstance(problem, Regimes) else ValueEquation
    return kind(problem, centre, next_sample)  # pyright: ignore[reportArgumentType]
