"""The stabilising root of the algebraic Riccati equation, channels and regimes included.

Entry (i, j) of S is always judged against √(Sᵢᵢ Sⱼⱼ), so the units of the states do not matter.
"""

import dataclasses
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.directions import Leaks
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.loops import any_member
from jlqgp._backend.matmul import library_matmul, matmul
from jlqgp._common.arrays import Counter, Scalar, diagonal_of, max_abs
from jlqgp._common.status import Status
from jlqgp._equations.algebraic import AlgebraicEquation, Squares, Weights
from jlqgp._equations.increments import IncrementMoments
from jlqgp._problem.per_regime import list_regimes

from .free_modes import (
    FreeModes,
    costs_every_state,
    damp_modes,
    decays,
    find_free_modes,
    follow_modes,
    state_uncosted,
)
from .linearised import Vector, as_root, solve_linearised
from .stabilising_start import Balance, balance_of, stabilising_start, with_definite_R2


class Root(NamedTuple):
    """The stabilising solution."""

    S: Squares
    units: Vector  # in which the greatest diagonal of any regime's S is 1
    status: Int[Array, ""]
    equation: AlgebraicEquation  # whose root it is: the given one, with any free modes damped
    leaks: Leaks | None  # of the changes that make such a mode cost; None without `may_damp`


def stabilising_root(
    equation: AlgebraicEquation, may_damp: bool, is_filtered: bool = False
) -> Root:
    """The root. Its derivative comes from the equation, not from the iterations that solve it.

    With `may_damp`, an equation that has no such root gets the limit of the finite horizon, in
    which the modes that cost nothing are left to themselves.
    """
    fixed = jax.lax.stop_gradient(equation)
    found, damping = _find_root(fixed, may_damp, is_filtered)
    return _attach_derivative(equation, found, _follow_damping(equation, damping, is_filtered))


def stabilising_roots(equations: Sequence[AlgebraicEquation], may_damp: bool) -> list[Root]:
    """The roots of uncoupled equations with the same states, by one compiled search for all."""
    w = max(equation.costs.shape[-1] for equation in equations)
    alike = [_pad_controls(equation, w) for equation in equations]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *alike)
    fixed = jax.lax.stop_gradient(stacked)
    found, damping = jax.lax.map(lambda each: _find_root(each, may_damp, False), fixed)
    followed = jax.vmap(lambda each, own: _follow_damping(each, own, False))(stacked, damping)
    return [
        _attach_derivative(equation, *jax.tree.map(itemgetter(i), (found, followed)))
        for i, equation in enumerate(equations)
    ]


def _pad_controls(equation: AlgebraicEquation, w: int) -> AlgebraicEquation:
    """The uncoupled equation with idle controls that bring (x, 1, u) to w entries."""
    (increment,) = equation.increments
    added = 0, w - equation.costs.shape[-1]
    is_idle = np.diag(np.arange(w) >= equation.costs.shape[-1])
    costs = jnp.where(is_idle, 1, jnp.pad(equation.costs, ((0, 0), added, added)))
    drift = jnp.pad(increment.drift, ((0, 0), added))
    # Equations with a discount and without one must stack.
    discount = equation.discounts[0].astype(drift.dtype)
    return AlgebraicEquation(
        list_regimes([IncrementMoments(drift, increment.noise, (), discount)]), costs
    )


class _Found(NamedTuple):
    """The result of one search."""

    S: Squares
    F: Squares  # its closed loop
    units: Vector
    status: Int[Array, ""]


class _Damping(NamedTuple):
    """The free modes, and how a search damped them."""

    modes: FreeModes
    is_used: Bool[Array, ""]
    units: Vector
    rate: Scalar


class _Followed(NamedTuple):
    """That damping, with derivatives."""

    projector: Float[Array, "m m"]
    leaks: Leaks
    units: Vector
    rate: Scalar


def _find_root(
    equation: AlgebraicEquation, may_damp: bool, is_filtered: bool
) -> tuple[_Found, _Damping | None]:
    """Search for the root: with `may_damp`, once more without the free modes if that fails."""
    weights = with_definite_R2(equation).costs
    balance = balance_of(dataclasses.replace(equation, costs=weights))
    if not may_damp:
        return _search(equation, weights, balance), None

    def analyse() -> tuple[FreeModes, Bool[Array, ""]]:
        conditions, sizes = state_uncosted(equation, weights, balance.units, is_filtered)
        modes = compile_as_kernel(lambda: find_free_modes(conditions, sizes), reverse_mode=False)
        # Rounding can give a free mode on the edge of stability a tiny cost, and so a false root.
        return modes, modes.exists & jax.lax.cond(
            any_member(modes.exists),
            lambda: _is_marginal(equation, conditions.links, modes.projector, balance),
            lambda: jnp.array(False),
        )

    modes, is_marginal = jax.lax.cond(
        any_member(~costs_every_state(equation)),
        analyse,
        lambda: (FreeModes.none(balance.units), jnp.array(False)),
    )
    rate = jnp.exp(jnp.mean(jnp.log(balance.rates)))

    def attempt(carry: PyTree) -> PyTree:
        tries, _ = carry
        projector = jnp.where(is_marginal | (tries > 0), modes.projector, 0)
        damped = damp_modes(equation, projector, balance.units, rate)
        return tries + 1, _search(damped, weights, balance)

    def goes_on(carry: PyTree) -> Bool[Array, ""]:
        tries, found = carry
        return (tries == 0) | ((tries == 1) & (found.status != 0) & modes.exists & ~is_marginal)

    blank = jnp.zeros_like(equation.drifts[..., : len(balance.units)])
    start = 0, _Found(blank, blank, balance.units, jnp.zeros((), int))
    tries, found = jax.lax.while_loop(goes_on, attempt, start)
    return found, _Damping(modes, is_marginal | (tries > 1), balance.units, rate)


def _search(equation: AlgebraicEquation, weights: Weights, balance: Balance) -> _Found:
    """The root of one equation. `weights` are the costs with a definite R2."""
    start = stabilising_start(dataclasses.replace(equation, costs=weights), balance)
    last = _newton(equation, weights, start, balance.least)
    S, units = last.S, _units_of(last.S, balance.least)
    F = equation.closed(equation.residual(S)[1])
    # Where the root is on the edge of stability, each of Newton's steps gains only a constant
    # factor.
    exists = jnp.all(jnp.isfinite(F)) & (last.slow_steps < 5) & _is_stable(equation, S, F, units)
    is_precise = last.change <= jnp.finfo(S.dtype).eps ** 0.4
    status = jnp.where(is_precise, Status.OK.value, Status.IMPRECISE.value)
    return _Found(S, F, units, jnp.where(exists, status, Status.NOT_STABILISABLE.value))


def _follow_damping(
    equation: AlgebraicEquation, damping: _Damping | None, is_filtered: bool
) -> _Followed | None:
    if damping is None:
        return None
    modes, is_used, units, rate = damping
    weights = with_definite_R2(equation).costs
    conditions = state_uncosted(equation, weights, units, is_filtered, library_matmul)
    return _Followed(*follow_modes(*conditions, modes, is_used), units, rate)


def _attach_derivative(
    equation: AlgebraicEquation, found: _Found, followed: _Followed | None
) -> Root:
    if followed is not None:
        equation = damp_modes(equation, followed.projector, followed.units, followed.rate)
    S, F, units, status = found
    S = as_root(lambda S: equation.residual(S)[0], S, equation.is_coupled, F, units)
    return Root(S, units, status, equation, followed and followed.leaks)


def _is_marginal(
    equation: AlgebraicEquation, links: Squares, projector: Array, balance: Balance
) -> Bool[Array, ""]:
    """Whether the free modes neither decay nor grow. With regimes or channels on them, False."""
    if equation.generator is not None:
        return jnp.array(False)
    margin = 4 * jnp.finfo(links.dtype).eps ** 0.5  # by which rounding splits a double pole
    drift = links[0] - equation.discounts[0] / 2 * jnp.eye(len(projector))
    alone, helped = jax.vmap(decays, (None, None, None, 0))(
        drift, projector, balance.rates.max(), jnp.array([0, margin])
    )
    felt = jnp.abs(matmul(links[1:], projector)).max(initial=0)
    return ~alone & helped & (felt <= margin * jnp.abs(links[1:]).max(initial=0))


def _units_of(S: Squares, least: Vector) -> Vector:
    """The square roots of the greatest diagonal of S, and `least` where that is more."""
    return jnp.maximum(jnp.sqrt(jnp.abs(diagonal_of(S)).max(axis=0)), least)


class _Iterate(NamedTuple):
    """The state of Newton's iteration. The sizes of steps are relative to those of S."""

    steps: Counter
    S: Squares
    change: Scalar  # the size of the last step
    previous: Scalar  # and of the one before it
    slow_steps: Counter  # how many steps in a row have shrunk, but by less than a factor of 10


def _newton(
    equation: AlgebraicEquation, first_costs: Weights, S: Squares, least: Vector
) -> _Iterate:
    """Kleinman's iteration: from any stabilising gain it descends to the stabilising solution.

    Each step finds the true cost of the last gain. The first gain is that of S under `first_costs`,
    which differ from the true ones in R2 at most.
    """
    eps, z = jnp.finfo(S.dtype).eps, S.shape[-1] + 1

    def improve(old: _Iterate) -> _Iterate:
        used = dataclasses.replace(
            equation, costs=jnp.where(old.steps == 0, first_costs, equation.costs)
        )
        slope, jacobian, gain = jax.linearize(used.residual, old.S, has_aux=True)
        slope += matmul(gain.mT, matmul((equation.costs - used.costs)[:, z:, z:], gain))
        F = equation.closed(gain)
        step = solve_linearised(equation.is_coupled, F, _units_of(old.S, least), jacobian, slope)
        S = old.S - step
        units = _units_of(S, least)
        change = max_abs(step / jnp.maximum(jnp.outer(units, units), jnp.abs(S)))
        is_slow = (change < old.change) & (change > old.change / 10)
        return _Iterate(
            old.steps + 1, S, change, old.change, jnp.where(is_slow, old.slow_steps + 1, 0)
        )

    def unfinished(now: _Iterate) -> Bool[Array, ""]:
        # Small steps that have stopped shrinking are rounding noise: S is as good as it will get.
        stalled = (now.change >= now.previous) & (now.change < eps**0.4)
        is_moving = (now.change > 10 * eps) & (now.change < jnp.inf) & ~stalled
        return (now.steps == 0) | ((now.steps < 100) & is_moving)

    infinite = jnp.full((), jnp.inf, S.dtype)
    return jax.lax.while_loop(unfinished, improve, _Iterate(0, S, infinite, infinite, 0))


def _is_stable(
    equation: AlgebraicEquation, S: Squares, F: Squares, units: Vector
) -> Bool[Array, ""]:
    """Whether S's closed loop is stable in mean square: a positive cost has a positive total."""
    if not equation.is_coupled:
        return jnp.array(True)  # Newton's last Lyapunov equation was solved, so F is stable.
    _, jacobian, _ = jax.linearize(equation.residual, S, has_aux=True)
    cost = jnp.broadcast_to(jnp.diag(units**2), S.shape)
    return jnp.all(
        jnp.isfinite(jnp.linalg.cholesky(solve_linearised(True, F, units, jacobian, -cost)))
    )
