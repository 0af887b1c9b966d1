"""The dynamics and the running cost of one problem, as the equations read them at any time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._common.arrays import Scalar, is_none
from jlqgp._problem.coefficients import Coefficient, evaluate, varying_in
from jlqgp._problem.cost import Cost, running_weights
from jlqgp._problem.dynamics import Dynamics, sizes
from jlqgp._problem.problem import Problem

from .centre import Centre, CentreShift
from .increments import IncrementMoments, Stage, increment_moments, shift_increment
from .quadratic_forms import running_cost


class Terms(eqx.Module):
    """The dynamics and the running cost of one problem about a centre, as functions of time.

    Whichever of the two is constant is evaluated once, here, and not at every step.

    A control that is not held may be measured from any function of time, and P stays the same. With
    `on_u_ref` it is measured from `u_ref` itself, which keeps the most digits.
    """

    dynamics: tuple[Dynamics, Coefficient | None] | IncrementMoments  # with the discount
    cost: Cost | Float[Array, "w w"]
    centre: Centre | None
    u_ref: Coefficient | None  # None unless the control is measured from it
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, problem: Problem, centre: Centre | None, on_u_ref: bool = False) -> None:
        dynamics, cost, t = (problem.dynamics, problem.cost.discount), problem.cost, problem.tf
        self.m, self.n = m, n = sizes(problem.dynamics)
        self.centre = centre
        self.u_ref = None
        if on_u_ref and centre is not None and centre.has_control:
            self.u_ref = jnp.zeros(n) if cost.u_ref is None else cost.u_ref
            # The cost then sees its reference at the centre.
            cost = eqx.tree_at(lambda c: c.u_ref, cost, centre.u, is_leaf=is_none)
        self.dynamics = (
            dynamics if varying_in(dynamics) else increment_moments(*dynamics, m, n, t, centre)
        )
        cost_varies = varying_in(running_weights(cost)) or self._has_track
        self.cost = cost if cost_varies else running_cost(cost, m, n, t, centre)

    @property
    def _has_track(self) -> bool:
        return self.centre is not None and self.centre.track is not None

    @property
    def varies(self) -> bool:
        """Whether the stage changes with time."""
        return bool(varying_in(self)) or self._has_track

    def to_u_ref(self, t: Scalar) -> CentreShift | None:
        """From the centre to the point that the stage is about; None if they are the same."""
        if self.u_ref is None or self.centre is None:
            return None
        zero = jnp.zeros_like(self.centre.x)
        return CentreShift(zero, evaluate(self.u_ref, (self.n,), t) - self.centre.u, zero)

    def __call__(self, t: Scalar) -> Stage:
        increment, cost = self.dynamics, self.cost
        if not isinstance(increment, IncrementMoments):
            increment = increment_moments(*increment, self.m, self.n, t, self.centre)
        shift = self.centre and self.centre.travel(t)
        if isinstance(cost, Cost):
            cost = running_cost(cost, self.m, self.n, t, self.centre, shift)
        further = self.to_u_ref(t)
        if shift is not None and (self._has_track or further is not None):
            increment = shift_increment(
                increment, shift if further is None else shift._replace(u=further.u)
            )
        return increment, cost

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether all coefficients at t are finite, and R2 is positive definite if it must be."""
        increment, cost = self(t)
        R2 = cost[-self.n :, -self.n :]
        solved = None if increment.has_noisy_control else solve_definite(R2, R2[:, :1])
        arrays = jax.tree.leaves((increment, cost, solved))
        return jnp.all(jnp.isfinite(jnp.concatenate([x.ravel() for x in arrays])))
