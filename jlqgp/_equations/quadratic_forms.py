"""A `Cost` as quadratic forms of z = (x, 1) and w = (x, 1, u), which are measured from a centre."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, symmetric
from jlqgp._problem.coefficients import evaluate
from jlqgp._problem.cost import Cost

from .centre import Centre, CentreShift, subtract_centre


def running_cost(
    cost: Cost, m: int, n: int, t: Scalar, centre: Centre | None, travel: CentreShift | None = None
) -> Float[Array, "w w"]:
    """The matrix W for which the running cost is ½ wᵀW w.

    `travel` is the centre's at t, if the caller has it: XLA would not merge two readings of it.
    """
    weights = _running_weights(cost, m, n, t)
    if cost.x_ref is None and cost.u_ref is None and centre is None:
        return weights
    return _recentred(weights, _reference(cost, m, n, t, centre, travel), m)


def final_cost(cost: Cost, m: int, tf: Scalar, centre: Centre | None) -> Float[Array, "z z"]:
    """The matrix P for which the final cost is ½ zᵀP z."""
    weights = _final_weights(cost, m, tf)
    if cost.x_ref is None and centre is None:
        return weights
    reference = subtract_centre(centre, tf, evaluate(cost.x_ref, (m,), tf))
    return _recentred(weights, jnp.append(reference, 0), m)


def _running_weights(cost: Cost, m: int, n: int, t: Scalar) -> Float[Array, "w w"]:
    Q2, R2 = symmetric(evaluate(cost.Q2, (m, m), t)), symmetric(evaluate(cost.R2, (n, n), t))
    Q1, R1 = evaluate(cost.Q1, (m, 1), t), evaluate(cost.R1, (n, 1), t)
    cross, C0 = evaluate(cost.C2, (m, n), t) / 2, evaluate(cost.C0, (1, 1), t)
    return jnp.block([[Q2, Q1, cross], [Q1.T, 2 * C0, R1.T], [cross.T, R1, R2]])


def _final_weights(cost: Cost, m: int, tf: Scalar) -> Float[Array, "z z"]:
    Sf, Df = symmetric(evaluate(cost.Sf, (m, m), tf)), evaluate(cost.Df, (m, 1), tf)
    return jnp.block([[Sf, Df], [Df.T, 2 * evaluate(cost.Ef, (1, 1), tf)]])


def _reference(
    cost: Cost, m: int, n: int, t: Scalar, centre: Centre | None, travel: CentreShift | None
) -> Float[Array, " w"]:
    """(x_ref, 0, u_ref), measured from the centre."""
    x = evaluate(cost.x_ref, (m,), t)
    u = evaluate(cost.u_ref, (n,), t)
    if centre is not None:
        x = (x - centre.x) - (travel or centre.travel(t)).x
        u -= centre.u
    # XLA would otherwise call a reference's function again in each operation that reads it.
    return fusion_barrier(jnp.concatenate([x, jnp.zeros(1), u]))


def _recentred(
    form: Float[Array, "w w"], point: Float[Array, " w"], one: int
) -> Float[Array, "w w"]:
    """Rewrite a symmetric form of w − point as one of w.

    Entry number `one` of w is the constant 1, so its row and column absorb the shift.
    """
    is_one = np.arange(len(form)) == one
    pull = fusion_barrier(matvec(form, point))
    # The corner lies in both the row and the column, so each takes half of its change.
    edge = pull - jnp.where(is_one, matvec(pull[None], point) / 2, 0)
    return form - (jnp.where(is_one[:, None], edge, 0) + jnp.where(is_one, edge[:, None], 0))
