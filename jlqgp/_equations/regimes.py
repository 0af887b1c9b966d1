"""The equations of S, D and E for every regime, coupled by the generator of their chain."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar
from jlqgp._problem.coefficients import Coefficient
from jlqgp._problem.regimes import AnyProblem, Regimes, generator_at

from .centre import Centre
from .equation import Equation, TimesF
from .sizes import Sizes
from .value import ValueEquation, sizes_of_regimes


def couple(
    generator: Float[Array, "regimes regimes"], P: Array, slope: Array, times_F: TimesF
) -> tuple[Float[Array, "regimes z z"], TimesF]:
    """Add the flow between regimes to an equation's slope, and its diagonal to F."""
    # F acts on both sides of P, so each side takes half of the generator's diagonal.
    half_diagonal = jax.lax.stop_gradient(jnp.diag(generator))[:, None, None] / 2
    slope += jnp.sum(generator[:, :, None, None] * P, axis=1)
    return slope, lambda rows: times_F(rows) + half_diagonal * rows


class RegimeEquation(Equation):
    """The coupled S, D and E of every regime."""

    regimes: tuple[ValueEquation, ...]
    generator: Coefficient

    def __init__(
        self,
        problem: Regimes,
        centre: Centre | None,
        next_sample: Float[Array, "regimes z z"] | None = None,
    ) -> None:
        """For `next_sample`, see `ValueEquation`."""
        # The first regime's horizon is the horizon, also for gradients.
        shared = (problem.t0, problem.tf)
        self.regimes = tuple(
            ValueEquation(
                eqx.tree_at(lambda p: (p.t0, p.tf), p, shared),
                centre,
                None if next_sample is None else next_sample[i],
            )
            for i, p in enumerate(problem.problems)
        )
        self.generator = problem.generator

    @property
    def has_edge(self) -> bool:
        return any(regime.has_edge for regime in self.regimes)

    def start(self) -> Float[Array, "regimes z z"]:
        return jnp.stack([regime.start() for regime in self.regimes])

    def slope(self, t: Scalar, P: Float[Array, "regimes z z"]) -> tuple[Array, TimesF]:
        uncoupled = [regime.slope(t, P[i]) for i, regime in enumerate(self.regimes)]

        def times_F(rows: Array) -> Array:
            return jnp.stack([times(rows[i]) for i, (_, times) in enumerate(uncoupled)])

        slopes = jnp.stack([slope for slope, _ in uncoupled])
        return couple(generator_at(self.generator, len(P), t), P, slopes, times_F)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        is_valid = jnp.all(jnp.isfinite(generator_at(self.generator, len(self.regimes), t)))
        return is_valid & jnp.all(jnp.array([regime.valid(t) for regime in self.regimes]))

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
