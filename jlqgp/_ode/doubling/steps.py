"""Doubling as a Diffrax solver. Its steps are exact, and only their interpolation limits them.

A step applies one flow eight times. The polynomial through the nine values gives the dense output,
and its integral gives the noise term of E.
"""

import math
from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Polynomial

from jlqgp._backend.loops import LoopKind
from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import Scalar, max_abs
from jlqgp._equations.flow import Square
from jlqgp._equations.value import ValueEquation
from jlqgp._ode.dense import NODES, StepPolynomial
from jlqgp._ode.flat_state import FlatSystem
from jlqgp._ode.types import DenseInfo, Flag, FlatState, StepTime

from .advance import Doubler, stays_finite

_HALVINGS = 3
_PARTS = 2**_HALVINGS
_POINTS = np.arange(_PARTS + 1)


def _lagrange_basis(origin: float) -> list[Polynomial]:
    """For each point, the polynomial that is 1 there and 0 at the others, about `origin`."""
    others = [np.delete(_POINTS, i) for i in _POINTS]
    return [Polynomial.fromroots(o - origin) / np.prod(i - o) for i, o in enumerate(others)]


# Times the values, these rows give the dense output at each node, and lastly the error estimate.
# A polynomial of one degree less errs by about a fortieth of the eighth difference.
_OUTPUT_WEIGHTS = np.array(
    [[p.coef[0] for p in _lagrange_basis(_PARTS * node)] for node in NODES]
    + [[(-1) ** i * math.comb(_PARTS, i) / 16 for i in _POINTS]]
)
_FACTORIALS = np.array([math.factorial(k) for k in range(48)], float)
# Entry (j, k, i) is the k-th derivative, at point j, of the polynomial of point i.
_DERIVATIVES = np.array(
    [np.array([p.coef * _FACTORIALS[_POINTS] for p in _lagrange_basis(j)]).T for j in _POINTS[:-1]]
)


class DoublingSteps(diffrax.AbstractAdaptiveSolver):
    """A solver for a `ValueEquation` whose coefficients are constant between its breaks.

    If rounding would spoil its steps, it gives up as if they had run out.
    """

    rtol: Scalar
    scan_kind: LoopKind | None = None  # `NanGuard` sets it for an adjoint that needs forward mode
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = StepPolynomial

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return _PARTS

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
    ) -> None:
        return None

    def func(
        self, terms: diffrax.AbstractTerm, t0: StepTime, y0: FlatState, args: FlatSystem
    ) -> FlatState:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
        solver_state: None,
        made_jump: Flag,
    ) -> tuple[FlatState, FlatState, DenseInfo, None, diffrax.RESULTS]:
        samples, error, is_precise = self._step(args, t0, t1, y0)
        results = diffrax.RESULTS
        result = results.where(is_precise, results.successful, results.max_steps_reached)
        return samples[-1], error, {"samples": samples}, None, result

    def samples(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> Float[Array, "nodes size"]:
        """The samples of one step on its own, for `with_replay` to differentiate."""
        return self._step(system, t0, t1, y0)[0]

    def _step(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> tuple[Float[Array, "nodes size"], Float[Array, " size"], Bool[Array, ""]]:
        length, doubler = t1 - t0, Doubler(self.rtol, self.scan_kind or "checkpointed", 1)
        equation = cast(ValueEquation, system.equation).constant_at(
            system.axis.time(t0 + length / 2)
        )
        P, probe = system.split(y0)
        age = jax.lax.stop_gradient(system.axis.since_break(t0))
        may_escape = ~jax.lax.stop_gradient(equation).is_convex(jax.lax.stop_gradient(P))
        ladder = doubler.climb(equation, length, may_escape, _HALVINGS)

        def apply(old: tuple[Square, Array], _: None) -> tuple[tuple[Square, Array], tuple]:
            new, closed_loop = ladder.flow.applied(old[0])
            probe = jax.lax.stop_gradient(matmul(old[1], closed_loop))
            is_finite = stays_finite(ladder.flow, old[0], may_escape)
            return (new, probe), (_joined(new, probe), frobenius(equation.noise, new), is_finite)

        start = P, _restarted(system, probe, age <= 8 * jnp.finfo(P.dtype).eps * t0)
        (end, _), (values, noise, is_finite) = jax.lax.scan(apply, start, length=_PARTS)
        noise = jnp.append(frobenius(equation.noise, P), noise)
        added = _discounted_integrals(noise, length / _PARTS, equation.discount)
        values += added[:, None] * np.eye(1, len(y0), P.size - 1, y0.dtype)
        # The weights act on increments, so that a value at rest has no error at all.
        first = _joined(*start)
        weights = jnp.asarray(_OUTPUT_WEIGHTS[:, 1:], y0.dtype)
        outputs, (error,) = (matmul(rows, values - first) for rows in (weights[:-2], weights[-1:]))
        samples = jnp.concatenate([first[None], first + outputs[1:], values[-1:]])
        # Evenly spaced values could miss an oscillation, or what happens just after a break. So a
        # step that is longer than the fastest mode must have followed shorter ones.
        is_resolved = (ladder.doublings == 0) | (length <= 4 * age)
        is_fine = jnp.all(is_finite) & (ladder.halvings == _HALVINGS) & is_resolved
        is_precise = ~is_fine | doubler.is_precise(equation, end, ladder, length)
        return samples, jnp.where(is_fine, error, jnp.inf), is_precise


def _joined(P: Square, probe: Float[Array, "1 z"]) -> Float[Array, " size"]:
    return jnp.concatenate([P.ravel(), probe.ravel()])


def _restarted(system: FlatSystem, probe: Array, is_at_break: Bool[Array, ""]) -> Array:
    """The probe has no forcing here. It starts anew at each break, and is kept from overflowing."""
    probe /= 1 + max_abs(probe) * jnp.finfo(probe.dtype).max ** -0.25
    return jax.lax.stop_gradient(jnp.where(is_at_break, system.split(system.start())[1], probe))


def _discounted_integrals(
    values: Float[Array, " parts+1"], spacing: Scalar, rate: Scalar
) -> Float[Array, " parts"]:
    """∫ exp(−rate (t − s)) p(s) ds up to each point t but the first, for p through the values.

    The exponential is integrated exactly, so a discount does not shorten the steps.
    """
    x = rate * spacing
    slopes = jnp.sum(_DERIVATIVES.astype(values.dtype) * (values - values[0]), axis=2)
    slopes += values[0] * (_POINTS == 0)
    parts = spacing * jnp.sum(slopes * _phi(x), axis=1)
    lag = (_POINTS[:-1, None] - _POINTS[:-1]).astype(values.dtype)
    return jnp.sum(jnp.where(lag >= 0, jnp.exp(-x * np.abs(lag)), 0) * parts, axis=1)


def _phi(x: Scalar) -> Float[Array, " parts+1"]:
    """∫₀¹ exp(−x (1 − s)) sᵏ / k! ds for each k: by its series if x is small, or by recurrence."""
    is_small = x < 4
    small, large = jnp.where(is_small, x, 0), jnp.where(is_small, 4, x)
    terms = (1 / _FACTORIALS[np.arange(1, 29)[::-1, None] + _POINTS]).astype(x.dtype)
    series, _ = jax.lax.scan(
        lambda total, term: (term - small * total, None), jnp.zeros_like(terms[0]), terms
    )

    def following(phi: Scalar, term: Scalar) -> tuple[Scalar, Scalar]:
        return (term - phi) / large, (term - phi) / large

    _, recurred = jax.lax.scan(
        following, jnp.exp(-large), jnp.asarray(1 / _FACTORIALS[_POINTS], x.dtype)
    )
    return jnp.where(is_small, series, recurred)
