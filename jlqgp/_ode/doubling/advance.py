"""Carry P across one interval: double the flow of a short one, and then apply it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jlqgp._backend.loops import LoopKind, any_member, while_loop_of_kind
from jlqgp._common.arrays import Scalar, max_abs
from jlqgp._common.status import Status
from jlqgp._equations.flow import ConstantRiccati, FlowMap, Square
from jlqgp._equations.short_flow import short_flow

_MOST_DOUBLINGS = 256
_Applying = tuple[Square, Int[Array, ""], Int[Array, ""]]  # P, the applications so far, the status


class Ladder(NamedTuple):
    """The flow of a part of an interval, after some doublings."""

    flow: FlowMap
    halvings: Int[Array, ""]  # the part is the interval, halved this often
    doublings: Int[Array, ""]  # that it took
    memory: Scalar  # the share of the interval over which the closed loop forgets its start
    is_stuck: Bool[Array, ""]  # whether one more doubling would have been unsafe


class Advanced(NamedTuple):
    """How far P was carried."""

    P: Square  # the last good value
    status: Int[Array, ""]
    covered: Scalar  # the time up to that value
    stride: Scalar  # the length of each step; a failure lies within the next
    steps: Int[Array, ""]  # doublings and applications


class Doubler(eqx.Module):
    """The settings of doubling."""

    rtol: Scalar
    kind: LoopKind = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)  # applications of one flow

    def climb(
        self,
        equation: ConstantRiccati,
        length: Scalar,
        may_escape: Bool[Array, ""],
        halvings: int,
    ) -> Ladder:
        """The flow of `length` halved so often, or of a shorter part if that one is unsafe.

        It is unsafe if the solution from P = 0 escapes within it, though that from the true P may
        not. It is also unsafe if it amplifies rounding errors beyond the tolerance, as it does
        along an unstable mode that costs little.
        """
        rtol = jax.lax.stop_gradient(self.rtol)
        most_growth = jnp.maximum(rtol / np.finfo(length.dtype).eps / 100, 16)
        # With four parts at least, a long chain of integrators is accurate in all its entries.
        flow, count = short_flow(equation, length, rtol, may_escape, max(halvings, 2))

        def unfinished(now: Ladder) -> Bool[Array, ""]:
            return (now.halvings > halvings) & ~now.is_stuck & (now.doublings < _MOST_DOUBLINGS)

        def double(old: Ladder) -> Ladder:
            new = old.flow.doubled()
            growth = jax.lax.stop_gradient(new).growth()
            is_safe = (growth < most_growth) & stays_finite(old.flow, old.flow.cost, may_escape)
            memory = old.memory * jnp.where(growth > 0.01, 2, 1)
            climbed = Ladder(new, old.halvings - 1, old.doublings + 1, memory, ~is_safe)
            stuck = old._replace(is_stuck=~is_safe)
            return jax.tree.map(lambda a, b: jnp.where(is_safe, a, b), climbed, stuck)

        share = _halved(jnp.ones_like(length), count - halvings)
        start = Ladder(flow, count, jnp.int32(0), share, jnp.array(False))
        return while_loop_of_kind(self.kind, unfinished, double, start, _MOST_DOUBLINGS)

    def advance(self, equation: ConstantRiccati, P: Square, length: Scalar) -> Advanced:
        """P after `length` of elapsed time, without the noise term of E."""
        may_escape = ~jax.lax.stop_gradient(equation).is_convex(jax.lax.stop_gradient(P))
        # Applying a flow twice is less work than doubling it and applying it once.
        ladder = self.climb(equation, length, may_escape, halvings=1)
        needed = jnp.int32(1) << jnp.minimum(ladder.halvings, 30)

        def unfinished(carry: _Applying) -> Bool[Array, ""]:
            return (carry[1] < jnp.minimum(needed, self.max_steps)) & (carry[2] == 0)

        def apply(carry: _Applying) -> _Applying:
            P, done, _ = carry
            new = rounded_up(ladder.flow.applied(P)[0])
            status = jnp.where(max_abs(new) < jnp.inf, Status.OK.value, Status.OVERFLOW.value)
            is_huge = max_abs(P) > np.finfo(P.dtype).max ** 0.45
            has_escaped = ~stays_finite(ladder.flow, P, may_escape) & ~is_huge
            status = jnp.where(has_escaped, Status.ESCAPED.value, status).astype(jnp.int32)
            return jnp.where(status == 0, new, P), done + (status == 0), status

        start = P, jnp.int32(0), jnp.int32(0)
        P, done, status = while_loop_of_kind(self.kind, unfinished, apply, start, self.max_steps)
        status = jnp.where((status == 0) & (done < needed), Status.MAX_STEPS.value, status)
        is_blurred = (status == 0) & ~self.is_precise(equation, P, ladder, length)
        stride = jax.lax.stop_gradient(_halved(length, ladder.halvings))
        status = jnp.where(is_blurred, Status.IMPRECISE.value, status)
        return Advanced(P, status, done * stride, stride, ladder.doublings + done)

    def is_precise(
        self, equation: ConstantRiccati, P: Square, ladder: Ladder, length: Scalar
    ) -> Bool[Array, ""]:
        """Whether the rounding of the coefficients leaves P near the tolerance."""
        equation, P, time = jax.lax.stop_gradient((equation, P, ladder.memory * length))
        eps = np.finfo(P.dtype).eps
        # The estimate adds up errors that mostly cancel, and is too high by about this factor.
        return ~(eps * equation.cancellation(P) * time > 30 * jnp.maximum(self.rtol, eps**0.65))


def stays_finite(flow: FlowMap, P: Square, may_escape: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the solution from P exists all through the flow's interval."""
    flow, P = jax.lax.stop_gradient((flow, P))
    return jax.lax.cond(
        any_member(may_escape), lambda: ~may_escape | flow.keeps_finite(P), lambda: ~may_escape
    )


def rounded_up(P: Square) -> Square:
    """P with the diagonal of S raised by its rounding errors; see `FlatSystem.rounding_up`."""
    return P * (1 + 2.0**-48 * np.diag(np.arange(len(P)) < len(P) - 1)).astype(P.dtype)


def _halved(x: Scalar, times: Int[Array, ""]) -> Scalar:
    return x * 0.5 ** times.astype(x.dtype)
