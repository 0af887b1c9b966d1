"""One step of a problem in discrete time, and that which a held control makes of an interval."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import Scalar, symmetric

from .increments import Stage, with_held_control
from .short_flow import bound_spectrum

Square = Float[Array, "w w"]

# By the bytes of a number: the terms of Taylor's series that reach full precision, where the
# interval times the greatest rate of the cost is at most a half.
_TERMS = {4: 8, 8: 14}
_MOST_DOUBLINGS = 64


class DiscreteStage(NamedTuple):
    """A step from y = (x, u, 1) to the next z = (x, 1), with additive noise.

    The transition holds the square root of the step's discount factor, and the noise all of it.
    """

    transition: Float[Array, "z w"]
    noise: Float[Array, "z z"]  # the covariance that the step adds
    cost: Square  # the step's expected cost is ½ yᵀ cost y

    def look_ahead(self, P: Float[Array, "z z"]) -> Square:
        """The form in y of this step's cost and of all later ones, which are ½ zᵀP z."""
        corner = np.diag(np.arange(len(self.cost)) == len(self.cost) - 1)
        later = matmul(self.transition.T, fusion_barrier(matmul(P, self.transition)))
        return self.cost + later + corner * frobenius(self.noise, P)


def discretise(stage: Stage, length: Scalar) -> DiscreteStage:
    """The exact step over which a control is held, for constant coefficients and additive noise.

    These are Van Loan's integrals, by scaling and squaring. Each doubling composes two steps, so
    unlike his block exponential it never runs a stable mode backward, and suits a stiff problem.
    """
    increment, cost = with_held_control(stage)
    w = len(cost)
    m = len(stage[0].drift)
    eye = np.eye(w, dtype=cost.dtype)
    discount = jnp.zeros_like(length) if increment.discount is None else increment.discount
    drift = jnp.pad(increment.drift, ((0, 1), (0, 0)))
    # A held control and the constant never move, so they add no rate.
    sizes = jax.lax.stop_gradient(length * (jnp.abs(drift[:m, :m]) + discount * eye[:m, :m]))
    halvings = jnp.ceil(jnp.log(4 * bound_spectrum(sizes)[0]) / np.log(2))
    halvings = jnp.where(halvings <= _MOST_DOUBLINGS, halvings, jnp.nan)
    short = _expand(drift, jnp.pad(increment.noise, (0, 1)), cost, discount, length * 0.5**halvings)

    def double(half: _Interval, count: Array) -> tuple[_Interval, None]:
        return jax.lax.cond(count < halvings, _Interval.double, lambda same: same, half), None

    whole, _ = jax.lax.scan(double, short, jnp.arange(_MOST_DOUBLINGS, dtype=cost.dtype))

    def without_control(M: Array) -> Array:
        return jnp.concatenate([M[:m], M[-1:]])

    noise = without_control(without_control(whole.noise).T)
    return DiscreteStage(without_control(whole.change + eye), noise, whole.cost)


class _Interval(NamedTuple):
    """A `DiscreteStage` that carries the control along, so that two of them compose."""

    change: Square  # the transition less the identity, in which a slow mode keeps its digits
    noise: Square
    cost: Square

    def double(self) -> "_Interval":
        M = self.change + np.eye(len(self.change), dtype=self.change.dtype)
        corner = np.diag(np.arange(len(M)) == len(M) - 1)
        later = matmul(M.T, matmul(self.cost, M)) + corner * frobenius(self.noise, self.cost)
        noise = M[-1, -1] ** 2 * self.noise + matmul(M, matmul(self.noise, M.T))
        change = 2 * self.change + matmul(self.change, self.change)
        return _Interval(change, symmetric(noise), symmetric(self.cost + later))


def _expand(drift: Square, noise: Square, cost: Square, discount: Scalar, h: Scalar) -> _Interval:
    """A short interval, by Taylor's series in Horner's form."""
    eye = np.eye(len(drift), dtype=drift.dtype)
    corner = np.diag(np.arange(len(drift)) == len(drift) - 1)
    F = drift - discount / 2 * eye

    def add_term(higher: _Interval, order: Scalar) -> tuple[_Interval, None]:
        slopes = _Interval(
            F + matmul(F, higher.change),
            noise + 2 * symmetric(matmul(drift, higher.noise)),
            cost + 2 * symmetric(matmul(higher.cost, F)) + corner * frobenius(noise, higher.cost),
        )
        return jax.tree.map(lambda slope: h / order * slope, slopes), None

    orders = jnp.arange(_TERMS[drift.dtype.itemsize], 0, -1, dtype=drift.dtype)
    summed, _ = jax.lax.scan(add_term, _Interval(*[jnp.zeros_like(F)] * 3), orders)
    return summed._replace(noise=jnp.exp(-discount * h) * summed.noise)
