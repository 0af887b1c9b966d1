"""Problems that switch among regimes by a Markov chain."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import Scalar
from jlqgp._common.tracing import concrete_or_none, is_traced

from .checks import GENERATOR_SLACK, check_coefficient, check_shape
from .coefficients import Coefficient, StateDependent, as_coefficient, evaluate, freeze
from .dynamics import sizes
from .fields import Entry
from .problem import Problem, as_state, entries


class Regimes(eqx.Module):
    """One problem a regime, and the generator of the chain that switches among them.

    `generator[i, j]` is the rate from regime i to regime j, and each row sums to 0. It may vary
    like any coefficient. The problems share their horizon and their numbers of states and controls.
    """

    problems: tuple[Problem, ...]
    generator: Coefficient

    def __init__(self, problems: Sequence[Problem], generator: Any) -> None:
        self.problems = tuple(problems) if isinstance(problems, Sequence) else ()
        if not self.problems or not all(isinstance(p, Problem) for p in self.problems):
            raise ValueError("problems must be a list with one jlqgp.Problem for each regime.")
        self.generator = as_coefficient(generator, "generator")
        horizons = concrete_or_none([(p.t0, p.tf) for p in self.problems])
        if horizons is not None and np.ptp(horizons, axis=0).any():
            raise ValueError(
                f"Every regime must have the same t0 and tf, got {np.array(horizons).tolist()}."
            )
        sizes_of(self)
        check_coefficient(self.generator, "generator", "generator")

    @property
    def t0(self) -> Scalar:
        return self.problems[0].t0

    @property
    def tf(self) -> Scalar:
        return self.problems[0].tf


AnyProblem = Problem | Regimes
# The forms of problems that have passed. Checking one takes ten times as long as a small solve.
_CHECKED: dict[Any, tuple[int, int]] = {}


def regimes_of(problem: AnyProblem) -> tuple[Problem, ...]:
    if not isinstance(problem, Problem | Regimes):
        raise ValueError(
            f"Expected a jlqgp.Problem or jlqgp.Regimes, got {type(problem).__name__}. "
            "Build one with jlqgp.Problem(dynamics, cost, tf)."
        )
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def sizes_of(problem: AnyProblem) -> tuple[int, int]:
    """Check every shape, and count states and controls: (0, 0) if that takes a state."""
    regimes_of(problem)
    leaves, structure = jax.tree.flatten(problem)
    form = structure, tuple(map(np.shape, leaves))
    if (counts := _CHECKED.get(form)) is None:
        if len(_CHECKED) >= 256:
            _CHECKED.clear()
        counts = _CHECKED[form] = _checked_sizes(problem)
    return counts


def _checked_sizes(problem: AnyProblem) -> tuple[int, int]:
    found = [sizes(p.dynamics, p.cost) for p in regimes_of(problem)]
    if len(set(found) - {(0, 0)}) > 1:
        raise ValueError(f"Every regime must have the same (states, controls), got {found}.")
    if isinstance(problem, Regimes):
        why = "a row and a column for each regime"
        check_shape(problem.generator, "generator", (len(found), len(found)), why)
    return max(found)


def entries_of(problem: AnyProblem) -> Iterator[Entry]:
    if isinstance(problem, Problem):
        yield from entries(problem.dynamics, problem.cost)
        return
    yield "generator", problem.generator, "generator"
    for i, member in enumerate(problem.problems):
        for name, coefficient, rule in entries_of(member):
            yield f"regime {i}: {name}", coefficient, rule


def frozen_at(problem: AnyProblem, state: Any, name: str) -> tuple[Any, Float[Array, " m"]]:
    """The problem held at a state, and that state as a vector. Every shape is checked."""
    state = as_state(state, sizes_of(problem)[0], name)
    frozen = freeze(problem, state)
    return frozen, as_state(state, sizes_of(frozen)[0], name)


def refuse_state_dependence(problem: AnyProblem, remedy: str) -> None:
    regimes_of(problem)
    if names := [name for name, c, _ in entries_of(problem) if isinstance(c, StateDependent)]:
        verb = "depends" if len(names) == 1 else "depend"
        raise ValueError(f"{', '.join(names)} {verb} on the state. {remedy}")


def as_regime(problem: AnyProblem, regime: Any) -> Int[Array, ""]:
    """The starting regime; −1 for a traced one that is out of range."""
    count = len(regimes_of(problem))
    index = regime if is_traced(regime) else np.asarray(regime)
    whole = index.shape == () and jnp.issubdtype(index.dtype, jnp.integer)
    if not whole or not (is_traced(index) or 0 <= index < count):
        raise ValueError(f"regime must be an integer from 0 to {count - 1}, got {regime!r}.")
    return jnp.where((index >= 0) & (index < count), index, -1).astype(int)


def generator_at(
    generator: Coefficient | None, count: int, t: Scalar, x: Array | None = None
) -> Float[Array, "regimes regimes"]:
    """NaN if it is no generator. The diagonal is derived, so a gradient is that of the rates."""
    given, eye = evaluate(generator, (count, count), t, x), np.eye(count, dtype=bool)
    rates = jnp.where(eye, 0, given)
    balanced = jnp.abs(given.sum(1)) <= GENERATOR_SLACK * jnp.abs(given).sum(1)
    rates = rates * jnp.where(jnp.all(rates >= 0) & jnp.all(balanced), 1, jnp.nan)
    return jnp.where(eye, -rates.sum(1), rates)
