"""Choosing a centre that lies near where the state will be.

It is the reference at the end of the horizon, and has a track where the reference travels far. The
reference itself will not do, since it may jump, and the centre's speed enters the drift.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import inverse_factor
from jlqgp._backend.kernels import compile_as_kernel, materialised
from jlqgp._backend.loops import any_member
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, diagonal_of
from jlqgp._problem.coefficients import Piecewise, evaluate, varying_in
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, groups_of, regimes_of, sizes_of

from .centre import Centre
from .sizes import fastest_rate, passed_on, reach_of
from .terms import Terms
from .track import CELLS, Track, fit_track
from .value_sizes import strengths_of

_RIDGE = 1e-5  # keeps a state where it is, if the drift does not tell where it rests
_REFINEMENTS = 3
_TRIED = slice(14, None, 31)  # the samples at which a track's worth is judged
# By the bytes of a number: the error of a cost, as a part of the terms that it is summed from, and
# how many times the cost those terms must be for a track to be worth the steps that it may add.
_ERROR = {4: 3e-6, 8: 3e-10}
_WORTH = {4: 100, 8: 1_000_000}
_COARSE = 50  # gives a doubt of 0.5% where the reference is blurred by 1% of the state's distance


class ReferenceSamples(NamedTuple):
    """Each regime's references at some times, and the diagonals of the weights on them."""

    references: Float[Array, "regimes times m+n"]  # (x_ref, u_ref)
    weights: Float[Array, "regimes times m+n"]
    final: Float[Array, "regimes m"]

    def charge(self, distances: Float[Array, "*#axes m+n"]) -> Float[Array, "regimes times"]:
        """The running cost of these distances from the references."""
        return jnp.sum(self.weights * distances**2, axis=-1) / 2


def choose_centre(
    problem: AnyProblem, x0: Float[Array, " m"] | None = None, *, is_held: bool = False
) -> Centre | None:
    """The centre of a problem in local time, or None if it has no reference.

    The reference of a state that costs nothing says nothing. That state is centred on `x0`, or
    without one where the dynamics hold it.
    """
    if not any(map(_has_reference, groups_of(problem))):
        return None
    problem, x0 = jax.lax.stop_gradient((problem, x0))
    return compile_as_kernel(lambda: _choose(problem, x0, is_held), reverse_mode=False)


def _choose(problem: AnyProblem, x0: Float[Array, " m"] | None, is_held: bool) -> Centre:
    m = sizes_of(problem)[0]
    t0 = problem.t0
    tf = problem.tf
    references = [(member.cost.x_ref, member.cost.u_ref) for member in groups_of(problem)]
    cells = CELLS if varying_in(references) else 8
    times = clamp_inside(t0 + (tf - t0) * np.linspace(0, 1, cells + 1, dtype=t0.dtype), t0, tf)
    samples = jax.tree.map(materialised, _sample(problem, times))
    weights = samples.weights.max(axis=1).at[:, :m].add(samples.final / (tf - t0))
    chosen = _choose_references(problem, samples, weights)
    centre = _place(problem, chosen[-1])
    # Steps get no track, so that doubling still meets coefficients that are piecewise constant.
    if not all(isinstance(c, Piecewise) for c in varying_in([x_ref for x_ref, _ in references])):
        travel = jnp.nan_to_num(chosen[:, :m] - centre.x, posinf=0, neginf=0)
        centre = dataclasses.replace(centre, track=fit_track(travel, t0, tf))
    weights = weights[:, :m].max(axis=0)
    if x0 is None:
        centre = _settle(centre, problem, weights, times[-1], 1 / (tf - t0))
    else:
        start = x0 - centre.travel(t0).x
        centre = dataclasses.replace(centre, x=jnp.where(weights > 0, centre.x, start))
    if centre.track is not None:
        centre = _drop_needless_track(centre, centre.track, problem, samples, weights, times)
    if len(samples.final) == 1 and not varying_in(references):
        return centre
    return dataclasses.replace(centre, doubt=_estimate_doubt(centre, problem, samples, is_held))


def choose_steady_centre(problem: AnyProblem) -> Centre | None:
    """The centre over an infinite horizon, for the coefficients at t0 and with no final cost."""
    if not any(map(_has_reference, groups_of(problem))):
        return None
    problem = jax.lax.stop_gradient(problem)
    t = problem.t0
    samples = _sample(problem, t[None])
    weights = samples.weights[:, 0]
    centre = _place(problem, _choose_references(problem, samples, weights)[0])
    return _settle(centre, problem, weights[:, : len(centre.x)].max(axis=0), t, jnp.zeros_like(t))


def _has_reference(problem: Problem) -> bool:
    return problem.cost.x_ref is not None or problem.cost.u_ref is not None


def _place(problem: AnyProblem, point: Float[Array, " m+n"]) -> Centre:
    m = sizes_of(problem)[0]
    has_control = any(member.cost.u_ref is not None for member in groups_of(problem))
    return Centre(point[:m], point[m:], None, has_control)


def _sample(problem: AnyProblem, times: Float[Array, " times"]) -> ReferenceSamples:
    m, n = sizes_of(problem)

    def sample_one(member: Problem) -> tuple[Array, Array, Array]:
        cost = member.cost

        def at(t: Scalar) -> tuple[Array, Array]:
            references = evaluate(cost.x_ref, (m,), t), evaluate(cost.u_ref, (n,), t)
            weights = evaluate(cost.Q2, (m, m), t), evaluate(cost.R2, (n, n), t)
            diagonals = [jnp.abs(diagonal_of(weight)) for weight in weights]
            return jnp.concatenate(references), jnp.concatenate(diagonals)

        return *jax.vmap(at)(times), jnp.abs(diagonal_of(evaluate(cost.Sf, (m, m), times[-1])))

    return ReferenceSamples(*regimes_of(problem).build(sample_one).join())


def _choose_references(
    problem: AnyProblem, samples: ReferenceSamples, weights: Float[Array, "regimes m+n"]
) -> Float[Array, "times m+n"]:
    """Regimes share a centre. Each entry comes from the one in which its reference weighs most."""
    is_given = np.zeros((len(weights), 2), bool)
    for group, numbers in regimes_of(problem).items():
        is_given[list(numbers)] = group.cost.x_ref is not None, group.cost.u_ref is not None
    ranks = jnp.where(np.repeat(is_given, sizes_of(problem), axis=1), weights, -1)
    is_best = np.arange(len(weights))[:, None] == jnp.argmax(ranks, axis=0)
    return jnp.sum(jnp.where(is_best[:, None], samples.references, 0), axis=0)


def _spread_weights(
    links: Float[Array, "m m"], weights: Float[Array, " m"], slowest: Scalar
) -> tuple[Float[Array, " m"], Scalar]:
    """The weight of each state with that of the states that it moves, and the fastest rate.

    `slowest` is the rate below which nothing changes within the horizon.
    """
    rate = fastest_rate(links) + slowest
    return passed_on(weights, reach_of(links, jnp.where(rate > 0, rate, 1)) ** 2), rate


def _drop_needless_track(
    centre: Centre,
    track: Track,
    problem: AnyProblem,
    samples: ReferenceSamples,
    weights: Float[Array, " m"],
    times: Float[Array, " times"],
) -> Centre:
    """The centre with a track of 0, unless the cost's terms would then far exceed the cost."""
    span = problem.tf - problem.t0
    m = len(centre.x)

    def guess_running_cost(member: Problem) -> Scalar:
        terms = Terms(member, centre, on_u_ref=True)
        found = jax.vmap(lambda t: strengths_of(terms(t), 0 * weights, span))(times[_TRIED])
        spread, rate = _spread_weights(found.links.max(axis=0), weights, 1 / span)
        rate += jnp.sqrt(jnp.max(spread * found.authority))  # of the closed loop
        costs = found.constant + matvec(found.noise / rate + (found.push / rate) ** 2, spread)
        # The mean of the roots gives little weight to a sample beside a kink.
        return jnp.mean(jnp.sqrt(costs / 2)) ** 2

    travel = jnp.pad(track.at_edges(), ((0, 0), (0, len(centre.u))))
    costs = regimes_of(problem).map(guess_running_cost)
    is_needed = jnp.any(samples.charge(travel).mean(axis=1) > _WORTH[span.dtype.itemsize] * costs)
    # A state that costs nothing stays where it was put at the start.
    x = centre.x + jnp.where(is_needed | (weights > 0), 0, travel[0, :m])
    track = Track(jnp.where(is_needed, track.points, 0), track.t0, is_needed * track.pace)
    return dataclasses.replace(centre, x=x, track=track)


def _estimate_doubt(
    centre: Centre, problem: AnyProblem, samples: ReferenceSamples, is_held: bool
) -> Float[Array, "regimes times"]:
    """`Centre.doubt`, from how far the references lie from the centre, and how coarse they are."""
    m = len(centre.x)
    t0 = problem.t0
    span = problem.tf - t0
    distances = samples.references - jnp.concatenate([centre.x, centre.u])
    blur = jnp.zeros(len(centre.x), span.dtype)
    if centre.track is not None:
        travel = centre.track.at_edges()
        distances = distances.at[..., :m].add(-travel)
        # The rounding of time moves the reference too, by its speed. The factors are measured.
        swing = jnp.abs(jnp.diff(travel, axis=0)).max(axis=0) * CELLS
        blur = jnp.abs(centre.x) / 4 + jnp.abs(travel).max(axis=0) + swing / 8
    blur = jnp.finfo(span.dtype).eps * jnp.pad(blur, (0, len(centre.u)))
    if not is_held:  # The control is then measured from `u_ref`.
        distances = distances.at[..., m:].set(0)
    # Where the references only step, the equation soon rests, and little but rounding is left.
    error = _ERROR[span.dtype.itemsize] / (10 if centre.track is None else 1)
    rates = error * samples.charge(distances) + _COARSE * samples.charge(blur)
    # A cell counts by its lesser end, so that a step counts for nothing once it is past.
    later = jax.lax.cumsum(jnp.minimum(rates[:, 1:], rates[:, :-1]), axis=1, reverse=True)
    doubt = jnp.pad(later, ((0, 0), (0, 1))) * span / later.shape[1]
    discounts = regimes_of(problem).map(lambda member: evaluate(member.cost.discount, (1,), t0))
    return doubt / (1 + discounts * span * np.linspace(1, 0, doubt.shape[1], dtype=span.dtype))


def _settle(
    centre: Centre,
    problem: AnyProblem,
    weights: Float[Array, " m"],
    t: Scalar,
    slowest: Scalar,
) -> Centre:
    """Move the states of weight 0 to where the drift at time t is least, by least squares."""
    m = len(centre.x)
    if m == 1:  # A state that costs nothing then moves none that does.
        return centre
    is_free = weights == 0

    def find_step() -> Float[Array, " m"]:
        drifts = regimes_of(problem).map(lambda member: Terms(member, centre, True)(t)[0].drift)
        # Each row counts by the cost that its state leads to, so that units do not matter.
        spread, _ = _spread_weights(jnp.abs(drifts[..., :m]).max(axis=0), weights, slowest)
        rows = jnp.sqrt(spread)[:, None] * drifts[..., : m + 1]
        return _solve_least_squares(rows.reshape(-1, m + 1), is_free)

    step = jax.lax.cond(any_member(is_free.any()), find_step, lambda: jnp.zeros_like(centre.x))
    return dataclasses.replace(centre, x=centre.x + jnp.where(jnp.isfinite(step), step, 0))


def _solve_least_squares(
    rows: Float[Array, "rows m+1"], is_free: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """The x that is 0 except where `is_free`, and makes `rows @ (x, 1)` least."""
    norms = jnp.sqrt(jnp.sum(rows[:, :-1] ** 2, axis=0))
    units = jnp.where(is_free & (norms > 0), 1 / norms, 0)
    A = rows[:, :-1] * units
    V = inverse_factor(matmul(A.T, A) + _RIDGE * jnp.eye(len(units)))
    # The step for a residual. Repeating it takes the ridge's bias out.
    inverse = matmul(V.T, matmul(V, A.T))
    x = jnp.zeros_like(units)
    for _ in range(_REFINEMENTS):
        x -= matvec(inverse, matvec(A, x) + rows[:, -1])
    return x * units
