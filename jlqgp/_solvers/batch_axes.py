"""The members of a batch: which arrays of its problems differ, and which are shared."""

import dataclasses
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Int, PyTree

from jlqgp._backend.meshes import gathered
from jlqgp._common.arrays import ArrayInput, as_array, float_dtype, owned, stack_trees
from jlqgp._common.checks import batch_length
from jlqgp._problem.channels import Channel, Jump
from jlqgp._problem.checks import shape_of
from jlqgp._problem.coefficients import Coefficient, Interpolated, Piecewise, Varying, is_varying
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics
from jlqgp._problem.fields import declarations
from jlqgp._problem.function import Function
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    groups_of,
    regimes_of,
    sizes_of,
    take_snapshots,
)
from jlqgp._problem.snapshots import has_functions

_BUILDING = (
    "Build a batch with jax.vmap, as a list of problems, or by putting arrays of shape "
    "(batch, *full shape) into a problem with equinox.tree_at."
)


class Batch(eqx.Module):
    """The tree (problem, state), split as by `equinox.partition`.

    The arrays of `batched` have a batch axis, and those of `shared` serve every member.
    """

    batched: PyTree
    shared: PyTree

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.batched)[0])

    def member(self, index: Int[Array, ""]) -> PyTree:
        """One member's problem and state."""
        return eqx.combine(jax.tree.map(lambda x: x[index], self.batched), self.shared)

    def full(self) -> PyTree:
        """The tree with a batch axis on every array, as `vmap` would return it."""
        count = len(self)
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), self.shared)
        return eqx.combine(self.batched, copies)


def as_batch(problems: AnyProblem | Sequence[AnyProblem], state: ArrayInput | None) -> Batch:
    """Find which arrays of a user's problems and state have a batch axis, and check them."""
    problem, batched = (
        _stacked(problems) if isinstance(problems, Sequence) else _with_batch_flags(problems)
    )
    state = None if state is None else as_array(state, "state")
    batched = batched, state is not None and state.ndim == 2
    batch = Batch(*eqx.partition(gathered((problem, state)), batched))
    if not (arrays := jax.tree.leaves_with_path(batch.batched)):
        raise ValueError(f"Nothing has a batch axis. For one problem use jlqgp.solve. {_BUILDING}")
    batch_length((_name(path[1:]) or "state", len(x)) for path, x in arrays)
    if not isinstance(problems, Sequence):
        _check_member(batch)
    return _with_snapshots(batch) if len(batch) and has_functions(problem) else batch


def _with_snapshots(batch: Batch) -> Batch:
    """The batch with the snapshots that its first member's functions would get."""
    problem, state = member = batch.member(jnp.array(0))
    taken = jax.tree.structure((take_snapshots(problem, 0 if state is None else state.size), state))
    if taken.num_leaves != len(jax.tree.leaves(member)):
        return batch  # A function closes over tracers, so it is traced anew in any case.
    parts = (jax.tree.structure(member).flatten_up_to(x) for x in (batch.batched, batch.shared))
    return Batch(*map(taken.unflatten, parts))


def _name(path: KeyPath) -> str:
    """A leaf's name in an error, such as `A` or `jumps[0].rate`."""
    name = jax.tree_util.keystr(tuple(path))
    return name.replace(".dynamics", "").replace(".cost", "").removeprefix(".")


def _stacked(problems: Sequence[AnyProblem]) -> tuple[AnyProblem, PyTree[bool]]:
    """A list of problems as one problem, and True to say that all its arrays have a batch axis."""
    if not problems:
        # An empty list tells no sizes, so its result has one state and one control.
        problem = Problem(Dynamics(0, 0), Cost(R2=1), tf=1)
        return jax.tree.map(lambda x: x[None][:0], problem), True
    paths, structure = jax.tree.flatten_with_path(problems[0])
    for i, problem in enumerate(problems):
        regimes_of(problem)
        row, other = jax.tree.flatten(problem)
        if other != structure:
            raise ValueError(
                f"Problems 0 and {i} differ in form. Give each the same coefficients, kinds of "
                "jump and function objects, with zeros for what it lacks. Pass what differs "
                "between the functions by equinox.Partial, and not by a global."
            )
        for (path, first), x in zip(paths, row, strict=True):
            if x.shape != first.shape:
                raise ValueError(
                    f"{_name(path)} has shape {first.shape} in problem 0, but {x.shape} in "
                    f"problem {i}. Make a batch for each shape."
                )
    return stack_trees(problems), True


def _with_batch_flags(problem: AnyProblem) -> tuple[AnyProblem, PyTree[bool]]:
    """The problem, and for each of its arrays whether it has a batch axis."""
    regimes_of(problem)
    # `tree_at` bypasses the constructors, so what it put in has not been converted yet.
    problem = jax.tree.map_with_path(_converted, problem)
    leading = {x.shape[:1] for x in jax.tree.leaves(problem)}
    # A problem from `vmap` has the same first axis on every array, t0 included.
    if leading == {problem.t0.shape} and problem.t0.ndim:
        return problem, True
    flags = [
        flag
        for coefficient, rank in _coefficients(problem)
        for flag in _has_batch_axis(coefficient, rank)
    ]
    return problem, jax.tree.unflatten(jax.tree.structure(problem), flags)


def _converted(path: KeyPath, x: ArrayLike) -> Array:
    """A leaf as a floating array. The arrays that a function carries keep their own types."""
    if isinstance(x, jax.Array) and x.dtype == float_dtype():
        return x
    return jnp.asarray(owned(x)) if ".fn." in _name(path) else as_array(x, _name(path))


def _coefficients(node: PyTree, name: str = "", rank: int = 0) -> Iterator[tuple[Coefficient, int]]:
    """Each coefficient in the order of the leaves, with the rank of its full shape.

    An array with one more axis has a batch axis. A field that is not declared is a number.
    """
    if isinstance(node, Regimes) and not isinstance(node.problems, tuple):
        # Only `vmap` can give a stack of regimes a batch axis.
        yield from ((x, x.ndim) for x in jax.tree.leaves(node.problems))
        yield node.generator, 2
    elif isinstance(node, Regimes | Problem | Dynamics | Cost | Channel):
        declared, channels = (
            declarations(type(node)),
            isinstance(node, Jump) and _has_channels(node),
        )
        for field in dataclasses.fields(node):
            axes = len(declared[field.name].axes) if field.name in declared else 0
            yield from _coefficients(getattr(node, field.name), field.name, axes + channels)
    elif isinstance(node, tuple):
        for item in node:
            yield from _coefficients(item)
    elif isinstance(node, Function):  # a sampler
        yield from ((x, x.ndim) for x in jax.tree.leaves(node))
    elif isinstance(node, list):
        raise ValueError(f"{name} was replaced by a list. Put an array in its place.")
    elif node is not None:
        yield node, rank


def _has_batch_axis(coefficient: Coefficient, rank: int) -> list[bool]:
    """For each leaf of the coefficient, whether it has a batch axis."""
    if isinstance(coefficient, Piecewise | Interpolated):
        return [coefficient.breaks.ndim > 1, coefficient.values.ndim > rank + 1]
    if isinstance(coefficient, Varying):
        # Only `vmap` can tell which arrays of a function differ, and it marks the breaks too.
        return [coefficient.breaks.ndim > 1] * len(jax.tree.leaves(coefficient))
    return [coefficient.ndim > rank]


def _has_channels(jump: Jump) -> bool:
    """Whether the jump has an axis of channels.

    A vector of rates has one for each channel if H has an axis to match, and otherwise one for each
    member of the batch.
    """
    # If the amplitudes disagree, some have a batch axis, so the one with the fewest more axes
    # tells.
    declared, names = declarations(type(jump)), filter(None, jump._amplitude_names())
    given = [(getattr(jump, name), len(declared[name].axes)) for name in names]
    return all(_has_channel_axis(H, rank, jump.rate) for H, rank in given if H is not None)


def _has_channel_axis(amplitude: Coefficient, rank: int, rates: Coefficient) -> bool:
    H, rate = (
        None if is_varying(c) and c.breaks.ndim > 1 else shape_of(c, "a jump")  # pyright: ignore
        for c in (amplitude, rates)
    )
    if H is None or rate is None:
        return len(H or ()) > rank or bool(rate)
    if len(rate) != 1:
        return bool(rate)
    return len(H) > rank or (rate == H and rank > 1)


def _check_member(batch: Batch) -> None:
    """Check the shapes of one member, and that no batch axis can have been taken for channels."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch.batched)
    problem, _ = eqx.combine(one, batch.shared)
    try:
        jax.eval_shape(_check_sizes, problem)
    except ValueError as error:
        raise ValueError(f"In one member of the batch, {error} {_BUILDING}") from None
    if not isinstance(getattr(problem, "problems", ()), tuple):
        return
    for member, batched in zip(groups_of(problem), groups_of(batch.batched[0]), strict=True):
        for i, (jump, batched_jump) in enumerate(
            zip(member.dynamics.jumps, batched.dynamics.jumps, strict=True)
        ):
            shared = not jax.tree.leaves((batched_jump._amplitudes, batched_jump.rate))
            if shared and len(batch) > 1 and getattr(jump.rate, "shape", None) == (len(batch),):
                raise ValueError(
                    f"jumps[{i}] has {len(batch)} rates in a batch of {len(batch)}: they could be "
                    "its channels, or one for each member. Give H and rate a batch axis and then "
                    "a channel axis, or build the batch with jax.vmap."
                )


@jax.jit
def _check_sizes(problem: AnyProblem) -> None:
    sizes_of(problem)
