"""The steady state of a filter and a regulator together. `_equations/filter.py` has the symbols."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.loops import any_member
from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status
from jlqgp._equations.algebraic import AlgebraicEquation
from jlqgp._equations.filter import Square, Whitened, dual_stage, find_joint
from jlqgp._equations.riccati import closed_loop
from jlqgp._equations.sizes import fastest_rate, passed_on, reach_of
from jlqgp._problem.per_regime import list_regimes
from jlqgp._solvers.alternation import Turn, until_settled

from .algebraic import Root, stabilising_root, stabilising_roots
from .free_modes import (
    FreeModes,
    blank_leaks,
    costs_every_state,
    damp_modes,
    decays,
    find_free_modes,
    follow_modes,
    state_unseen,
)
from .linearised import Vector, in_units, solve_lyapunov
from .regulator import Regulator, regulator_of
from .stabilising_start import balance_of, with_definite_R2
from .unseen import EstimateError, complete_error

_MOST_ROUNDS = 2000
_SEED = 1e-2  # the part of the sensor's resolution by which the first round's error is raised


def with_filter(
    equation: AlgebraicEquation, W: Whitened, may_damp: bool
) -> tuple[Regulator, EstimateError]:
    """The regulator, with the cost and the status of the whole controller, and the filter's Σ.

    With `may_damp`, the design leaves out modes that do not decay, if nothing sees them.
    """
    (increment,) = equation.increments
    design = _alternated if increment.channels else _separate
    if not may_damp:
        found, error, _ = design(equation, W, False)
        return found, EstimateError(error, error)
    fixed = jax.lax.stop_gradient(equation)
    ones = jnp.ones_like(W[0])
    modes, is_unseen, units, rates = jax.lax.cond(
        any_member(~costs_every_state(fixed)),
        lambda: _find_unseen(fixed, jax.lax.stop_gradient(W)),
        lambda: (FreeModes.none(ones), jnp.array(False), ones, ones),
    )
    conditions = state_unseen(equation, W, units)
    free, leaks = follow_modes(conditions, jax.tree.map(jnp.abs, conditions), modes, is_unseen)
    rate = jnp.exp(jnp.mean(jnp.log(rates)))
    found, error, joint = design(damp_modes(equation, free, units, rate), W, True)
    size = jnp.outer(units, units)
    noise = increment.covariance(joint) if increment.channels else increment.noise
    parts = conditions.links[0], W / units, noise * size, error * size, free, 2 * rates.max()
    seen = EstimateError(error * size, error * size)
    whole = jax.lax.cond(any_member(is_unseen), lambda: complete_error(*parts), lambda: seen)
    is_lost = (found.status == 0) & ~jnp.all(jnp.isfinite(whole.finite))
    status = jnp.where(is_lost, Status.NOT_DETECTABLE.value, found.status)
    found = found._replace(status=status, leaks=leaks.add(found.leaks))
    return found, jax.tree.map(lambda x: x / size, whole)


def _find_unseen(
    equation: AlgebraicEquation, W: Whitened
) -> tuple[FreeModes, Bool[Array, ""], Vector, Vector]:
    """The modes that nothing sees, whether one does not decay, and the states' units and rates."""
    units, rates, _ = balance_of(with_definite_R2(equation))
    conditions = state_unseen(equation, W, units)
    sizes = jax.tree.map(jnp.abs, conditions)
    modes = compile_as_kernel(lambda: find_free_modes(conditions, sizes), reverse_mode=False)
    persists = jax.lax.cond(
        any_member(modes.exists),
        lambda: ~decays(conditions.links[0], modes.projector, rates.max()),
        lambda: jnp.array(False),
    )
    return modes, modes.exists & persists, units, rates


def _separate(
    equation: AlgebraicEquation, W: Whitened, may_damp: bool
) -> tuple[Regulator, Square, Array]:
    """With additive noise alone, each half is designed by itself, and no moment is needed."""
    (increment,), (cost,), m = equation.increments, equation.costs, W.shape[1]
    dual = _state_dual(increment.drift[:, :m], W, increment.noise)
    root, filtered = stabilising_roots([equation, dual], may_damp)
    found = regulator_of(root)
    gain, error = found.K[0, :, :m], filtered.S[0]
    # The error costs by the control that it spoils. Under a discount, so does its part in the
    # start.
    weight = (
        matmul(gain.T, matmul(cost[m + 1 :, m + 1 :], gain))
        + equation.discounts[0] * found.P[0, :m, :m]
    )
    status = jnp.where(found.status == 0, _status_of_filter(filtered), found.status)
    rates = found.rates + frobenius(weight, error) / 2
    leaks = root.leaks and root.leaks.add(filtered.leaks)
    return found._replace(rates=rates, status=status, leaks=leaks), error, jnp.zeros_like(cost)


def _state_dual(A: Square, W: Whitened, noise: Square) -> AlgebraicEquation:
    """The equation whose root is the filter's Σ."""
    increment, cost = dual_stage(A, W, noise)
    return AlgebraicEquation(list_regimes([increment]), cost[None])


def _status_of_filter(root: Root) -> Int[Array, ""]:
    is_unstable = root.status == Status.NOT_STABILISABLE
    return jnp.where(is_unstable, Status.NOT_DETECTABLE.value, root.status)


class _Design(NamedTuple):
    regulator: Regulator
    error: Square  # Σ
    spread: Square  # the covariance of the estimate
    error_weight: Square  # Se
    joint: Float[Array, "w w"]  # the second moment of (x, 1, u)


def _alternated(
    equation: AlgebraicEquation, W: Whitened, may_damp: bool
) -> tuple[Regulator, Square, Array]:
    """De Koning's iteration. No round needs the gains of the last to be stable in mean square."""
    (increment,), (cost,), m = equation.increments, equation.costs, W.shape[1]
    A, eps = increment.drift[:, :m], float(jnp.finfo(W.dtype).eps)

    def improve(old: _Design, is_first: Bool[Array, ""]) -> Turn:
        weights = cost + increment.form(old.error_weight)
        root = stabilising_root(dataclasses.replace(equation, costs=weights[None]), may_damp, True)
        found = regulator_of(root)
        S, K, units = found.P[0, :m, :m], found.K[0], found.units
        closed = closed_loop(root.equation.drifts[0], K)
        mean = -jnp.linalg.solve(in_units(closed[:, :m], units), units * closed[:, m]) / units
        # With no additive noise, an error of 0 would sustain itself even where that is unstable.
        rate, resolution = _resolution(*jax.lax.stop_gradient((closed[:, :m], A, W)))
        joint = find_joint(mean, old.spread, old.error, K).second
        noise = increment.covariance(joint) + is_first * _SEED * rate * resolution
        filtered = stabilising_root(_state_dual(A, W, noise), False)
        error, seen = filtered.S[0], matmul(filtered.S[0], W.T)
        innovation, R_hat = matmul(seen, seen.T), (weights + increment.form(S))[m + 1 :, m + 1 :]
        wasted = matmul(K[:, :m].T, matmul(R_hat, K[:, :m]))
        error_weight = solve_lyapunov(A - matmul(seen, W), wasted, 1 / filtered.units)
        spread = solve_lyapunov(closed[:, :m].T, innovation, 1 / units)
        rates = found.rates + frobenius(error_weight, increment.noise + innovation) / 2
        status = _status_of(found.status, _status_of_filter(filtered), is_first)
        least = eps * resolution  # so that an error which dies away is seen to settle
        watched = jnp.stack([S + error_weight, error + least, spread + error + least])[:, None]
        return Turn(
            _Design(found._replace(rates=rates), error, spread, error_weight, joint),
            status,
            watched,
        )

    zero, (w, _) = jnp.zeros_like(A), cost.shape
    shapes = (1, m + 1, m + 1), (1, w - m - 1, m + 1), (1,), (m,)
    leaks = blank_leaks() if may_damp else None
    blank = _Design(
        Regulator._make([*map(jnp.zeros, shapes), jnp.zeros((), int), leaks]),
        zero,
        zero,
        zero,
        jnp.zeros_like(cost),
    )
    first = Turn(blank, jnp.int32(0), jnp.zeros((3, 1, m, m)))
    last, status = until_settled(improve, first, eps**0.75, eps**0.5, _MOST_ROUNDS)
    return last.regulator._replace(status=status), last.error, last.joint


def _resolution(closed: Square, A: Square, W: Whitened) -> tuple[Scalar, Square]:
    """The loop's fastest rate, and about the variances that the sensor resolves at that rate."""
    rate = jnp.maximum(fastest_rate(jnp.abs(closed)), fastest_rate(jnp.abs(A)))
    information = passed_on(jnp.sum(W**2, axis=0), reach_of(jnp.abs(A), rate) ** 2)
    return rate, jnp.diag(jnp.where(information > 0, rate / information, 0))


def _status_of(regulator: Array, kalman: Array, is_first: Bool[Array, ""]) -> Int[Array, ""]:
    """A failure after the first round comes from gains that drive each other without limit."""
    status = jnp.where(regulator == 0, kalman, regulator)
    return jnp.where((status == 0) | is_first, status, Status.NOT_SETTLED.value)
