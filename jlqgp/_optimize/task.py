"""The arguments of `optimize`, checked."""

import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, as_array
from jlqgp._problem.checks import Rule, check_values
from jlqgp._problem.coefficients import StateDependent, TimeVarying, breaks_in, varying_in
from jlqgp._problem.cost import FINAL_WEIGHTS
from jlqgp._problem.fields import StackedCoefficient
from jlqgp._problem.found_breaks import add_found_breaks
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.regimes import (
    AnyProblem,
    as_regime,
    count_regimes,
    frozen_at,
    named_coefficients,
    normalise,
    sizes_of,
)
from jlqgp._simulation.bounds import Bounds, BoundsInput, as_bounds

from .knots import knots_for
from .trials import Task


def task_of(
    problem: AnyProblem,
    x0: ArrayInput,
    bounds: BoundsInput | None,
    regime: int | Array | np.integer,
) -> Task:
    starts, known = as_array(x0, "x0"), sizes_of(problem)[0]
    check_values(starts, "x0")
    if starts.ndim == 2 and (not len(starts) or known not in (0, starts.shape[1])):
        raise ValueError(
            f"x0 must be one state, or have a row for each start and {known or 'm'} columns, got "
            f"shape {starts.shape}."
        )
    frozen, first = frozen_at(problem, starts[0] if starts.ndim == 2 else starts, "x0")
    m, n = sizes_of(frozen)
    problem, starts = normalise(problem, m), starts.reshape(-1, m)
    limits = as_bounds(bounds, n, problem.t0, first, count_regimes(problem))
    if (
        limits
        and not varying_in(limits)
        and not any(np.isfinite(x).any() for x in jax.tree.leaves(limits))
    ):
        limits = None
    _check_domain(problem, limits, starts)
    problem, limits = add_found_breaks((problem, limits), problem.t0, problem.tf)
    has_functions = any(isinstance(c, TimeVarying) for c in varying_in((problem, limits)))
    breaks = np.asarray(breaks_in((problem, limits)), float)
    knots, places = knots_for(float(problem.t0), float(problem.tf), breaks, has_functions)
    return Task(
        problem,
        starts,
        as_regime(problem, regime),
        limits,
        as_array(knots, "knots"),
        as_array(places, "places"),
        n,
    )


def _check_domain(
    problem: AnyProblem, bounds: Bounds | None, starts: Float[Array, "starts m"]
) -> None:
    """Raise unless every function of the state is valid at every start."""
    values, crossed = jax.device_get(_at_starts(problem, bounds, starts))
    named: list[tuple[str, Rule]] = [
        (name, c.rule) for c in _list_functions(problem) for name in c.names
    ]
    for (name, rule), rows in zip(named, itertools.chain(*values), strict=True):
        for i in np.sort(np.unique(rows.reshape(len(rows), -1), axis=0, return_index=True)[1]):
            try:
                check_values(rows[i], name, rule)
            except ValueError as error:
                raise ValueError(
                    f"x0 = {starts[i]} is outside the domain of {name}: there {error} Start "
                    "elsewhere, or define the function at that state."
                ) from None
    if bounds is not None and crossed.any():
        bounds.check_at(problem.t0, starts[np.argmax(crossed)])


def _list_functions(problem: AnyProblem) -> list[StackedCoefficient]:
    """The functions of the state that are read along a path."""
    return [
        c
        for c in named_coefficients(problem)
        if isinstance(c.coefficient, StateDependent) and not c.names[0].endswith(FINAL_WEIGHTS)
    ]


@eqx.filter_jit
@in_plain_mode
def _at_starts(
    problem: AnyProblem, bounds: Bounds | None, starts: Float[Array, "starts m"]
) -> tuple[list[Array], Array | None]:
    t = clamp_inside(problem.t0, problem.t0, problem.tf)
    values = [jax.vmap(c.read, (None, 0), 1)(t, starts) for c in _list_functions(problem)]
    if bounds is None:
        return values, None
    lower, upper = bounds.in_every_regime(t, starts.T)
    return values, ~(lower <= upper).all(axis=(0, 1))
