"""Problems that switch among regimes by a Markov chain."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._common.arrays import ArrayInput, Scalar, owned
from jlqgp._common.tracing import concrete_or_none, is_traced

from .checks import GENERATOR_SLACK, check_coefficient, check_shape
from .coefficients import (
    Coefficient,
    CoefficientInput,
    StateDependent,
    as_coefficient,
    evaluate,
    freeze,
)
from .dynamics import sizes, state_count
from .fields import NamedCoefficient, declared, named_fields
from .problem import Problem, as_state, coefficients_of
from .snapshots import with_snapshots


class Regimes(eqx.Module):
    """A problem whose coefficients switch among regimes by a continuous-time Markov chain.

    The controller sees the regime, and a switch does not move the state. `solve` gives the exact
    optimum, with a regime axis in each result. `steady_state`, `moments` and `simulate` take it
    too.

    Args:
        problems: one `Problem` for each regime. They must have the same horizon, and the same
            numbers of states and controls.
        generator: `generator[i, j]` is the rate of switching from regime i to regime j, and each
            row sums to 0. It may vary like any coefficient.

    Raises:
        ValueError: the problems disagree in horizon or size, or the generator has the wrong shape,
            a negative rate, or a row that does not sum to 0.

    Example:
        >>> import jlqgp
        >>> cost = jlqgp.Cost(Q2=1.0, R2=1.0)
        >>> working = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0), cost, tf=1.0)
        >>> broken = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=0.0), cost, tf=1.0)
        >>> regimes = jlqgp.Regimes([working, broken], generator=[[-0.2, 0.2], [2.0, -2.0]])
        >>> [round(gain.item(), 2) for gain in jlqgp.solve(regimes).gain(0.0)]
        [0.77, 0.0]
    """

    problems: tuple[Problem, ...]
    generator: Coefficient = declared("regimes regimes", "generator", required=True)

    def __init__(self, problems: Sequence[Problem], generator: CoefficientInput) -> None:
        self.problems = tuple(problems) if isinstance(problems, Sequence) else ()
        if not self.problems or not all(isinstance(p, Problem) for p in self.problems):
            raise ValueError("problems must be a list with one jlqgp.Problem for each regime.")
        m = max(state_count(p.dynamics, p.cost) for p in self.problems)
        self.generator = with_snapshots(as_coefficient(generator, "generator"), m, renew=True)
        horizons = concrete_or_none([(p.t0, p.tf) for p in self.problems])
        if horizons is not None and np.ptp(horizons, axis=0).any():
            raise ValueError(
                f"Every regime must have the same t0 and tf, got {np.array(horizons).tolist()}."
            )
        sizes_of(self)
        check_coefficient(self.generator, "generator", "generator")

    @property
    def t0(self) -> Scalar:
        """The start of the horizon, which all regimes share."""
        return self.problems[0].t0

    @property
    def tf(self) -> Scalar:
        """The end of the horizon, which all regimes share."""
        return self.problems[0].tf


AnyProblem = Problem | Regimes
SomeProblem = TypeVar("SomeProblem", bound=AnyProblem)
# The sizes of problems that have passed the checks, by their tree structure and shapes. Checking a
# problem takes ten times as long as a small solve.
_CHECKED: dict[Hashable, tuple[int, int]] = {}


def regimes_of(problem: AnyProblem) -> tuple[Problem, ...]:
    """The problem of each regime; a plain `Problem` is its own only regime. Refuse other types."""
    if not isinstance(problem, Problem | Regimes):
        raise ValueError(
            f"Expected a jlqgp.Problem or jlqgp.Regimes, got {type(problem).__name__}. "
            "Build one with jlqgp.Problem(dynamics, cost, tf)."
        )
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def sizes_of(problem: AnyProblem) -> tuple[int, int]:
    """Check every shape, and return the numbers of states and controls.

    They are (0, 0) if A or B depends on a state that is not yet given.
    """
    regimes_of(problem)
    leaves, structure = jax.tree.flatten(problem)
    signature = structure, tuple(map(np.shape, leaves))
    if (counts := _CHECKED.get(signature)) is None:
        if len(_CHECKED) >= 256:  # bounds the memory of a program that makes ever new functions
            _CHECKED.clear()
        counts = _CHECKED[signature] = _checked_sizes(problem)
    return counts


def _checked_sizes(problem: AnyProblem) -> tuple[int, int]:
    found = [sizes(p.dynamics, p.cost) for p in regimes_of(problem)]
    if len(set(found) - {(0, 0)}) > 1:
        raise ValueError(f"Every regime must have the same (states, controls), got {found}.")
    if isinstance(problem, Regimes):
        why = "a row and a column for each regime"
        check_shape(problem.generator, "generator", (len(found), len(found)), why)
    return max(found)


def has_noisy_control(problem: AnyProblem) -> bool:
    """Whether in any regime a noise or a jump grows with the control."""
    return any(member.dynamics._has_noisy_control for member in regimes_of(problem))


def named_coefficients(problem: AnyProblem) -> Iterator[NamedCoefficient]:
    """Every coefficient that was given, with its name in errors and the rule for its values."""
    if isinstance(problem, Problem):
        yield from coefficients_of(problem.dynamics, problem.cost)
        return
    yield from named_fields(problem)
    for i, member in enumerate(problem.problems):
        for name, coefficient, rule in named_coefficients(member):
            yield f"regime {i}: {name}", coefficient, rule


def fixed(problem: SomeProblem, m: int = 0) -> SomeProblem:
    """The problem with copies of its NumPy arrays, and a snapshot of each function, for m states.

    The constructors see to both. But `equinox.tree_at` goes round them, and a function of the
    state may have to wait for a state to tell its size.
    """
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem)):
        problem = owned(problem)
    return with_snapshots(problem, m)


def frozen_at(
    problem: SomeProblem, state: ArrayInput, name: str
) -> tuple[SomeProblem, Float[Array, " m"]]:
    """The problem held at a state, and that state as a vector. Every shape is checked."""
    state = as_state(state, sizes_of(problem)[0], name)
    frozen = freeze(fixed(problem, len(state)), state)
    # Freezing may reveal the number of states, so the state is checked again.
    return frozen, as_state(state, sizes_of(frozen)[0], name)


def state_dependent_names(problem: AnyProblem) -> list[str]:
    """The names of the coefficients that depend on the state."""
    return [name for name, c, _ in named_coefficients(problem) if isinstance(c, StateDependent)]


def refuse_state_dependence(problem: AnyProblem, remedy: str) -> None:
    """Raise if a coefficient depends on the state. The error ends with `remedy`."""
    regimes_of(problem)
    if names := state_dependent_names(problem):
        verb = "depends" if len(names) == 1 else "depend"
        raise ValueError(f"{', '.join(names)} {verb} on the state. {remedy}")


def as_regime(problem: AnyProblem, regime: int | Array | np.integer) -> Int[Array, ""]:
    """The starting regime; −1 for a traced one that is out of range."""
    count = len(regimes_of(problem))
    index: PyTree = regime if is_traced(regime) else np.asarray(regime)
    is_integer = index.shape == () and jnp.issubdtype(index.dtype, jnp.integer)
    if not is_integer or not (is_traced(index) or 0 <= index < count):
        raise ValueError(f"regime must be an integer from 0 to {count - 1}, got {regime!r}.")
    return _mark_out_of_range(index, count)


@functools.partial(jax.jit, static_argnums=1)  # one call takes less time than four operations
def _mark_out_of_range(index: Int[Array, ""], count: int) -> Int[Array, ""]:
    return jnp.where((index >= 0) & (index < count), index, -1).astype(int)


def generator_at(
    generator: Coefficient | None, count: int, t: Scalar, x: Array | None = None
) -> Float[Array, "regimes regimes"]:
    """The generator at time t and state x, or NaN if it is not a valid one.

    The diagonal is computed from the rates off it, so that a gradient with respect to one rate
    keeps its row summing to 0.
    """
    given, eye = evaluate(generator, (count, count), t, x), np.eye(count, dtype=bool)
    rates = jnp.where(eye, 0, given)
    balanced = jnp.abs(given.sum(1)) <= GENERATOR_SLACK * jnp.abs(given).sum(1)
    rates = rates * jnp.where(jnp.all(rates >= 0) & jnp.all(balanced), 1, jnp.nan)
    return jnp.where(eye, -rates.sum(1), rates)
