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

from jlqgp._common.arrays import ArrayInput, Scalar, owned, take_row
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
from .fields import StackedCoefficient, declared, name_singly, named_fields
from .limits import check_limit
from .merging import MOST_APART, merge_jumps
from .per_regime import FEWEST_STACKED, PerRegime, list_regimes, stack_alike
from .problem import Problem, as_state, coefficients_of
from .snapshots import has_functions, with_snapshots


class Regimes(eqx.Module):
    """A problem whose coefficients switch among regimes by a continuous-time Markov chain.

    The controller sees the regime, and a switch does not move the state. `solve` gives the exact
    optimum, with a regime axis in each result. `steady_state`, `moments` and `simulate` take it
    too.

    Args:
        problems: a list with one `Problem` for each regime, or a stack of them from `jax.vmap`.
            They must have the same horizon, and the same numbers of states and controls. Regimes
            with the same coefficients and function objects are compiled once, however many they
            are. To give a function other parameters in each, use `equinox.Partial` or `jax.vmap`.
        generator: `generator[i, j]` is the rate of switching from regime i to regime j, and each
            row sums to 0. It may vary like any coefficient. `product_chain` builds that of several
            independent machines.

    Raises:
        ValueError: the problems disagree in horizon or size or are over 4,096, or the generator has
            the wrong shape, a negative rate, or a row that does not sum to 0.

    Example:
        >>> import jlqgp
        >>> cost = jlqgp.Cost(Q2=1.0, R2=1.0)
        >>> working = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0), cost, tf=1.0)
        >>> broken = jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=0.0), cost, tf=1.0)
        >>> regimes = jlqgp.Regimes([working, broken], generator=[[-0.2, 0.2], [2.0, -2.0]])
        >>> [round(gain.item(), 2) for gain in jlqgp.solve(regimes).gain(0.0)]
        [0.77, 0.0]
    """

    problems: tuple[Problem, ...] | Problem | PerRegime[Problem]  # the last in the normal form
    generator: Coefficient = declared("regimes regimes", "generator", required=True)

    def __init__(self, problems: Sequence[Problem] | Problem, generator: CoefficientInput) -> None:
        self.problems = _as_problems(problems)
        regimes = regimes_of(self)
        check_limit(len(regimes), "regimes", "Regimes")
        m = count_states(self)
        self.generator = with_snapshots(as_coefficient(generator, "generator"), m, renew=True)
        _check_horizons(regimes)
        sizes_of(self)
        check_coefficient(self.generator, "generator", "generator")

    @property
    def t0(self) -> Scalar:
        """The start of the horizon, which all regimes share."""
        return self._read_first("t0")

    @property
    def tf(self) -> Scalar:
        """The end of the horizon, which all regimes share."""
        return self._read_first("tf")

    def _read_first(self, name: str) -> Scalar:
        if isinstance(self.problems, tuple):
            return getattr(self.problems[0], name)
        group, numbers = next(regimes_of(self).items())
        times = getattr(group, name)
        return times if len(numbers) == 1 else take_row(times, (..., 0))


def _as_problems(given: object) -> tuple[Problem, ...] | Problem | PerRegime[Problem]:
    if isinstance(given, PerRegime):
        return given
    if isinstance(given, Problem) and given.t0.ndim == 1 and len(given.t0):
        return given if len(given.t0) > 1 else (take_row(given, 0),)
    problems = tuple(given) if isinstance(given, Sequence) else ()
    if not problems or not all(isinstance(p, Problem) and not p.t0.ndim for p in problems):
        raise ValueError(
            "problems must be a list with one jlqgp.Problem for each regime, or the result of one "
            "jax.vmap over a function that builds a Problem."
        )
    return problems


def _check_horizons(regimes: PerRegime[Problem]) -> None:
    if (known := concrete_or_none([(p.t0, p.tf) for p in regimes.groups])) is None:
        return
    horizons = np.concatenate([np.column_stack(ends) for ends in known])
    if (differs := np.any(horizons != horizons[0], axis=1)).any():
        i = np.argmax(differs)
        raise ValueError(
            f"Every regime must have the same t0 and tf, but regime 0 has {horizons[0].tolist()} "
            f"and regime {np.concatenate(regimes.numbers)[i]} has {horizons[i].tolist()}."
        )


AnyProblem = Problem | Regimes
SomeProblem = TypeVar("SomeProblem", bound=AnyProblem)
# The sizes of problems that have passed the checks, by their tree structure and shapes. Checking a
# problem takes ten times as long as a small solve.
_CHECKED: dict[Hashable, tuple[int, int]] = {}


def regimes_of(problem: AnyProblem) -> PerRegime[Problem]:
    """The problem of each regime; a plain `Problem` is its own only regime. Refuse other types."""
    if isinstance(problem, Problem):
        return PerRegime((problem,), ((0,),))
    if not isinstance(problem, Regimes):
        raise ValueError(
            f"Expected a jlqgp.Problem or jlqgp.Regimes, got {type(problem).__name__}. "
            "Build one with jlqgp.Problem(dynamics, cost, tf)."
        )
    if isinstance(given := problem.problems, Problem):
        return PerRegime((given,), (tuple(range(given.t0.shape[-1])),))
    return given if isinstance(given, PerRegime) else list_regimes(given)


def groups_of(problem: AnyProblem) -> tuple[Problem, ...]:
    """A problem, or a stack of them, for each structure. They tell which coefficients there are."""
    return regimes_of(problem).groups


def count_regimes(problem: AnyProblem) -> int:
    """The length of the regime axis of a result, or 0 if it has none."""
    return len(regimes_of(problem)) if isinstance(problem, Regimes) else 0


def _list_firsts(problem: AnyProblem) -> Iterator[tuple[int, Problem]]:
    """The first regime of each group, and its number."""
    for group, numbers in regimes_of(problem).items():
        if len(numbers) > 1:
            _check_stack(group, len(numbers))
        yield min(numbers), group if len(numbers) == 1 else take_row(group, 0)


def _check_stack(stack: Problem, count: int) -> None:
    for path, x in jax.tree.leaves_with_path(stack):
        if np.shape(x)[:1] != (count,):
            raise ValueError(
                f"problems{jax.tree_util.keystr(path)} has shape {np.shape(x)}, but each array "
                f"of a stack needs a first axis for its {count} regimes. Build it with jax.vmap."
            )


def count_states(problem: AnyProblem) -> int:
    """The number of states, as far as the constant coefficients tell it, and otherwise 0."""
    return max(state_count(p.dynamics, p.cost) for _, p in _list_firsts(problem))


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
    found = {}  # the first regime of each size
    for number, member in _list_firsts(problem):
        found.setdefault(sizes(member.dynamics, member.cost), number)
    known = [f"{counts} in regime {number}" for counts, number in found.items() if any(counts)]
    if len(known) > 1:
        raise ValueError(
            f"Every regime must have the same (states, controls), got {known[0]} and {known[1]}. "
            "Give a regime that lacks a control a column of zeros in B."
        )
    if isinstance(problem, Regimes):
        why = "a row and a column for each regime"
        check_shape(problem.generator, "generator", (count_regimes(problem),) * 2, why)
    return max(found)


def has_noisy_control(problem: AnyProblem) -> bool:
    """Whether in any regime a noise or a jump grows with the control."""
    return any(group.dynamics._has_noisy_control for group in groups_of(problem))


def named_coefficients(problem: AnyProblem) -> Iterator[StackedCoefficient]:
    """Every coefficient that was given, with its names in errors and the rule for its values."""
    if isinstance(problem, Problem):
        yield from name_singly(coefficients_of(problem.dynamics, problem.cost))
        return
    yield from name_singly(named_fields(problem))
    for group, numbers in regimes_of(problem).items():
        for name, coefficient, rule in coefficients_of(group.dynamics, group.cost):
            yield StackedCoefficient([f"regime {i}: {name}" for i in numbers], coefficient, rule)


def normalise(problem: SomeProblem, m: int = 0) -> SomeProblem:
    """The problem in its normal form, for m states. That of a normal form is itself.

    It has copies of its NumPy arrays, and a snapshot of each function. The constructors see to
    both. But `equinox.tree_at` goes round them, and a function of the state may have to wait for a
    state to tell its size. Regimes of one structure are stacked, and many jumps merged into one.
    """
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem)):
        problem = owned(problem)
    problem = take_snapshots(problem, m)
    if not isinstance(problem, Regimes):
        return merge_jumps(regimes_of(problem).groups[0])  # pyright: ignore[reportReturnType]
    sizes_of(problem)
    regimes = regimes_of(problem)
    if any(len(group.dynamics.jumps) > MOST_APART for group in regimes.groups):
        regimes = regimes.build(merge_jumps)
    if isinstance(problem.problems, tuple):
        regimes = stack_alike(regimes.groups)
    elif isinstance(problem.problems, Problem) and len(regimes) < FEWEST_STACKED:
        regimes = list_regimes(list(regimes))
    return _replace(problem, regimes, problem.generator)


def take_snapshots(problem: SomeProblem, m: int) -> SomeProblem:
    """The problem with a snapshot of each function that lacks one for m states."""
    if not has_functions(problem):
        return problem
    if not isinstance(problem, Regimes) or isinstance(problem.problems, tuple):
        return with_snapshots(problem, m)
    taken = regimes_of(problem).build(lambda member: with_snapshots(member, m))
    problems = taken.groups[0] if isinstance(problem.problems, Problem) else taken
    return _replace(problem, problems, with_snapshots(problem.generator, m))


def _replace(
    problem: SomeProblem, problems: Problem | PerRegime[Problem], generator: Coefficient
) -> SomeProblem:
    """`Regimes` with other fields. Its constructor would check them, and take new snapshots."""
    changed = jax.tree.map(lambda x: x, problem, is_leaf=lambda x: x is not problem)
    object.__setattr__(changed, "problems", problems)
    object.__setattr__(changed, "generator", generator)
    return changed


def frozen_at(
    problem: SomeProblem, state: ArrayInput, name: str
) -> tuple[SomeProblem, Float[Array, " m"]]:
    """The problem held at a state, and that state as a vector. Every shape is checked."""
    state = as_state(state, sizes_of(problem)[0], name)
    frozen = freeze(normalise(problem, len(state)), state)
    # Freezing may reveal the number of states, so the state is checked again.
    return frozen, as_state(state, sizes_of(frozen)[0], name)


def state_dependent_names(problem: AnyProblem) -> list[str]:
    """The names of the coefficients that depend on the state."""
    return [
        names[0] for names, c, _ in named_coefficients(problem) if isinstance(c, StateDependent)
    ]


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
    given, eye = evaluate(generator, (count, count), t, x), jnp.eye(count, dtype=bool)
    rates = jnp.where(eye, 0, given)
    balanced = jnp.abs(given.sum(1)) <= GENERATOR_SLACK * jnp.abs(given).sum(1)
    rates = rates * jnp.where(jnp.all(rates >= 0) & jnp.all(balanced), 1, jnp.nan)
    return jnp.where(eye, -rates.sum(1), rates)
