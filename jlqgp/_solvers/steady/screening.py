"""Telling on the host whether a problem needs the code for free modes, which is slow to compile."""

import math

import jax
import numpy as np
from jaxtyping import Float

from jlqgp._common.arrays import float_dtype
from jlqgp._common.tracing import concrete_arrays, concrete_or_none
from jlqgp._equations.algebraic import AlgebraicEquation
from jlqgp._equations.filter import Whitened
from jlqgp._problem.regimes import AnyProblem, groups_of, regimes_of, sizes_of

from .result import SteadyState

Matrix = Float[np.ndarray, "rows columns"]


def may_have_free_modes(problem: AnyProblem, has_sensor: bool) -> bool:
    """False if every state is known to cost something and, for a filter, to get its own noise."""
    forms = _read_forms(problem, has_sensor)
    return sizes_of(problem)[0] > 1 and (forms is None or not all(map(_is_definite, forms)))


def may_cancel(problem: AnyProblem, has_sensor: bool) -> bool:
    """False if no mix of states is known to cost nothing, or to get no noise, by cancellation."""
    forms = _read_forms(problem, has_sensor)
    if forms is None or (has_sensor and groups_of(problem)[0].dynamics.jumps):
        return sizes_of(problem)[0] > 1
    # A state with no part in a form cancels nothing, so it is given a weight of its own.
    return not all(_is_definite(form + np.diag(~form.any(axis=0))) for form in forms)


def rests_on_rounding(equation: AlgebraicEquation, W: Whitened | None, found: SteadyState) -> bool:
    """Whether a mode of the closed loop costs only a rounding error, so that the root is false."""
    known = concrete_or_none((equation, W, found.gain, found.error_covariance))
    assert known is not None
    equation, whitened, gain, error = known
    increment = equation.increments[0]
    cost = np.asarray(equation.costs[0])
    m = len(increment.drift)
    T = np.vstack([np.eye(m + 1, m), -gain.reshape(len(equation.costs), -1, m)[0]])
    if _has_cancelled_mode(np.asarray(increment.drift) @ T, T, cost):
        return True
    if whitened is None:
        return False
    closed = increment.drift[:, :m] - error @ whitened.T @ whitened
    return _has_cancelled_mode(closed.T, np.eye(m), np.asarray(increment.noise))


def _has_cancelled_mode(closed: Matrix, T: Matrix, form: Matrix) -> bool:
    modes = T @ np.linalg.eig(closed).eigenvectors
    total = np.sum(modes.conj() * (form @ modes), axis=0)
    terms = np.sum(np.abs(modes) * (np.abs(form) @ np.abs(modes)), axis=0)
    # Newton's method accepts a gain that is off by a few times eps^0.4, and a mode pays its square.
    return bool(np.any(np.abs(total) < 30 * np.finfo(float_dtype()).eps ** 0.8 * terms))


def _read_forms(problem: AnyProblem, has_sensor: bool) -> list[Matrix] | None:
    """Q2 and, for a filter, G Gᵀ. None if one is unknown, or a cross weight may cancel Q2."""
    first = regimes_of(problem)[0]
    cost = first.cost
    given = [cost.Q2, first.dynamics.G] if has_sensor else [cost.Q2]
    if cost.C2 is not None or not all(isinstance(c, jax.Array) for c in given):
        return None
    if (known := concrete_arrays(given)) is None:
        return None
    m = math.isqrt(known[0].size)
    weight, *noises = (np.asarray(x, float).reshape(m, -1) for x in known)
    return [weight + weight.T, *(G @ G.T for G in noises)]


def _is_definite(form: Matrix) -> bool:
    """Whether it is so by a margin that no rounding explains, whatever the units."""
    margin = np.finfo(float_dtype()).eps ** 0.5
    try:
        np.linalg.cholesky(form - margin * np.diag(np.diag(form)))
    except np.linalg.LinAlgError:
        return False
    return True
