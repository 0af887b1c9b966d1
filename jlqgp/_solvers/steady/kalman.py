"""The steady state of a filter and a regulator together. `_equations/filter.py` has the symbols."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status
from jlqgp._equations.algebraic import AlgebraicEquation
from jlqgp._equations.filter import Square, Whitened, dual_stage, joint_moment
from jlqgp._equations.riccati import closed_loop
from jlqgp._equations.sizes import fastest_rate, passed_on, reach_of
from jlqgp._solvers.alternation import Turn, until_settled

from .algebraic import Root, stabilising_root
from .linearised import in_units, solve_lyapunov
from .regulator import Regulator, regulator_of

_MOST_ROUNDS = 2000
_SEED = 1e-2  # the part of the sensor's resolution by which the first round's error is raised


def with_filter(equation: AlgebraicEquation, W: Whitened) -> tuple[Regulator, Square]:
    """The regulator, with the cost and the status of the whole controller, and the filter's Σ."""
    (increment,), (cost,), m = equation.increments, equation.costs, W.shape[1]
    if increment.channels:
        return _alternated(equation, W)
    found, filtered = regulator_of(equation), _filter(increment.drift[:, :m], W, increment.noise)
    gain, error = found.K[0, :, :m], filtered.S[0]
    # The error costs by the control that it spoils. Under a discount, so does its part in the
    # start.
    weight = (
        matmul(gain.T, matmul(cost[m + 1 :, m + 1 :], gain))
        + equation.discounts[0] * found.P[0, :m, :m]
    )
    status = jnp.where(found.status == 0, filtered.status, found.status)
    return found._replace(rates=found.rates + frobenius(weight, error) / 2, status=status), error


def _filter(A: Square, W: Whitened, noise: Square) -> Root:
    increment, cost = dual_stage(A, W, noise)
    root = stabilising_root(AlgebraicEquation((increment,), cost[None]))
    is_unstable = root.status == Status.NOT_STABILISABLE
    return root._replace(status=jnp.where(is_unstable, Status.NOT_DETECTABLE.value, root.status))


class _Design(NamedTuple):
    regulator: Regulator
    error: Square  # Σ
    spread: Square  # the covariance of the estimate
    error_weight: Square  # Se


def _alternated(equation: AlgebraicEquation, W: Whitened) -> tuple[Regulator, Square]:
    """De Koning's iteration. No round needs the gains of the last to be stable in mean square."""
    (increment,), (cost,), m = equation.increments, equation.costs, W.shape[1]
    A, eps = increment.drift[:, :m], float(jnp.finfo(W.dtype).eps)

    def improve(old: _Design, is_first: Bool[Array, ""]) -> Turn:
        weights = cost + increment.form(old.error_weight)
        found = regulator_of(dataclasses.replace(equation, costs=weights[None]))
        S, K, units = found.P[0, :m, :m], found.K[0], found.units
        closed = closed_loop(increment.drift, K)
        mean = -jnp.linalg.solve(in_units(closed[:, :m], units), units * closed[:, m]) / units
        z = jnp.append(mean, 1)
        second = jnp.pad(old.spread + old.error, (0, 1)) + jnp.outer(z, z)
        # With no additive noise, an error of 0 would sustain itself even where that is unstable.
        rate, resolution = _resolution(*jax.lax.stop_gradient((closed[:, :m], A, W)))
        noise = increment.covariance(joint_moment(second, old.error, K))
        filtered = _filter(A, W, noise + is_first * _SEED * rate * resolution)
        error, seen = filtered.S[0], matmul(filtered.S[0], W.T)
        innovation, R_hat = matmul(seen, seen.T), (weights + increment.form(S))[m + 1 :, m + 1 :]
        wasted = matmul(K[:, :m].T, matmul(R_hat, K[:, :m]))
        error_weight = solve_lyapunov(A - matmul(seen, W), wasted, 1 / filtered.units)
        spread = solve_lyapunov(closed[:, :m].T, innovation, 1 / units)
        rates = found.rates + frobenius(error_weight, increment.noise + innovation) / 2
        status = _status_of(found.status, filtered.status, is_first)
        least = eps * resolution  # so that an error which dies away is seen to settle
        watched = jnp.stack([S + error_weight, error + least, spread + error + least])[:, None]
        return Turn(
            _Design(found._replace(rates=rates), error, spread, error_weight), status, watched
        )

    zero, (w, _) = jnp.zeros_like(A), cost.shape
    shapes = (1, m + 1, m + 1), (1, w - m - 1, m + 1), (1,), (m,)
    blank = _Design(
        Regulator._make([*map(jnp.zeros, shapes), jnp.zeros((), int)]), zero, zero, zero
    )
    first = Turn(blank, jnp.int32(0), jnp.zeros((3, 1, m, m)))
    last, status = until_settled(improve, first, eps**0.75, eps**0.5, _MOST_ROUNDS)
    return last.regulator._replace(status=status), last.error


def _resolution(closed: Square, A: Square, W: Whitened) -> tuple[Scalar, Square]:
    """The loop's fastest rate, and about the variances that the sensor resolves at that rate."""
    rate = jnp.maximum(fastest_rate(jnp.abs(closed)), fastest_rate(jnp.abs(A)))
    information = passed_on(jnp.sum(W**2, axis=0), reach_of(jnp.abs(A), rate) ** 2)
    return rate, jnp.diag(jnp.where(information > 0, rate / information, 0))


def _status_of(regulator: Array, kalman: Array, is_first: Bool[Array, ""]) -> Int[Array, ""]:
    """A failure after the first round comes from gains that drive each other without limit."""
    status = jnp.where(regulator == 0, kalman, regulator)
    return jnp.where((status == 0) | is_first, status, Status.NOT_SETTLED.value)
