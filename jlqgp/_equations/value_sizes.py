"""Low guesses at the sizes of S, D and E, for the tolerances of their integration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, diagonal_of

from .blur import Blur
from .increments import Stage
from .sizes import Links, Sizes, fastest_rate, negligible, passed_on, reach_of

Vector = Float[Array, " m"]


class Strengths(NamedTuple):
    """The absolute sizes of the terms in the equations of S, D and E, state by state."""

    links: Links
    quadratic: Vector  # the cost that feeds the diagonal of S
    linear: Vector  # and D
    constant: Scalar  # and E
    push: Vector  # the drift that does not depend on the state
    authority: Vector  # the diagonal of B R̂⁻¹ Bᵀ, where R̂ is large
    final_authority: Vector  # and with R̂ as it is at tf
    noise: Vector
    discount: Scalar


def strengths_of(stage: Stage, final: Vector, span: Scalar) -> Strengths:
    """The strengths at one time, if Sf has the diagonal `final`. For R̂, its diagonal will do."""
    increment, m = stage[0], len(final)
    drift, cost, squares = jnp.abs(increment.drift), jnp.abs(stage[1]), increment.squares()
    Q2, R2 = jnp.split(diagonal_of(cost), [m, m + 1])[::2]

    def cheapness_at(S: Vector) -> Float[Array, " n"]:
        R_hat = R2 + matvec(squares[:, m + 1 :].T, S) if increment.has_noisy_control else R2
        return jnp.where(R_hat > 0, 1 / R_hat, 0)

    cheapness = cheapness_at(jnp.abs(final) + span * Q2)
    B, cross, R1 = drift[:, m + 1 :], cost[:m, m + 1 :], cost[m, m + 1 :]
    return Strengths(
        links=drift[:, :m] + jnp.sqrt(squares[:, :m] / span),
        quadratic=Q2 + matvec(cross**2, cheapness),
        linear=cost[:m, m] + matvec(cross, R1 * cheapness),
        constant=cost[m, m] + jnp.sum(R1**2 * cheapness),
        push=drift[:, m] + matvec(B, R1 * cheapness),
        authority=matvec(B**2, cheapness),
        final_authority=matvec(B**2, cheapness_at(jnp.abs(final))),
        noise=diagonal_of(increment.noise) + squares[:, m],
        discount=jnp.zeros_like(span) if increment.discount is None else increment.discount,
    )


class ValueSizes(Sizes):
    """The sizes of P = [[S, D], [Dᵀ, 2E]]. Each term is taken over one time constant."""

    reach: Links
    push: Vector
    authority: Vector
    noise: Vector
    blur: Vector | None

    def __init__(
        self,
        low: Strengths,
        high: Strengths,
        finals: Float[Array, "regimes z z"],
        span: Scalar,
        may_regrow: bool,
        blur: Blur | None = None,
    ) -> None:
        """`finals` holds each regime's P at the end. For `may_regrow`, see `negligible`."""
        rate = fastest_rate(high.links) + high.discount + 1 / span
        self.reach = reach_of(low.links, rate)
        self.blur = blur and blur.of_state(rate, span, len(self.reach))
        self.push, self.authority, self.noise = (
            x / rate for x in (low.push, low.authority, low.noise)
        )
        # A control that is cheap keeps S below what the cost would add up to without it.
        uncontrolled = passed_on(low.quadratic / rate, self.reach**2)
        saving = jnp.maximum(1, jnp.max(uncontrolled * high.final_authority) / rate)
        final = jnp.abs(finals).max(axis=0)
        running = _assembled(jnp.diag(low.quadratic), low.linear, low.constant)
        self.sources = running / (rate * saving) + negligible(may_regrow) * final
        final_reach = passed_on(diagonal_of(final)[:-1], self.reach**2)
        self.units = jnp.pad(jnp.sqrt(uncontrolled + final_reach), (0, 1))

    def implied_by(self, P: Float[Array, "*regimes z z"]) -> Float[Array, "*regimes z z"]:
        if P.ndim == 3:  # A regime that has no cost yet gets it from the others.
            P = P + np.finfo(P.dtype).eps ** 0.5 * P.max(axis=0, keepdims=True)
        squares = passed_on(diagonal_of(P)[..., :-1], self.reach**2)
        roots = jnp.sqrt(squares)
        pushed = matvec(roots[..., None, :], self.push)
        D = passed_on(P[..., -1, :-1], self.reach) + roots * pushed
        E = P[..., -1, -1:] + matvec(D[..., None, :], self.push)
        E += matvec(squares[..., None, :], self.noise) + matvec(
            D[..., None, :] ** 2, self.authority
        )
        return _assembled(roots[..., :, None] * roots[..., None, :], D, E[..., 0])

    def rounding_of(self, P: Float[Array, "*regimes z z"]) -> Float[Array, "*regimes z z"] | None:
        if self.blur is None:
            return None
        roots = jnp.sqrt(passed_on(diagonal_of(P)[..., :-1], self.reach**2))
        blur = matvec(roots[..., None, :], self.blur)  # as the root of a cost
        E = blur[..., 0] * (blur[..., 0] + jnp.sqrt(P[..., -1, -1]) / 2)
        return _assembled(jnp.zeros_like(P[..., :-1, :-1]), roots * blur, E)


def _assembled(S: Array, D: Array, E: Array) -> Float[Array, "*regimes z z"]:
    last_row = jnp.concatenate([D, E[..., None]], axis=-1)[..., None, :]
    return jnp.concatenate([jnp.concatenate([S, D[..., None]], axis=-1), last_row], axis=-2)
