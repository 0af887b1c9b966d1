"""Refusing the derivative in some directions, and keeping it in all others.

A function may be differentiable only along a subspace. Forward mode sees each direction, and can
judge it. Reverse mode sees none: a NaN in one entry of a matrix's cotangent would spoil every
parameter that the matrix is built from, even one that stays within the subspace. So the linear map
from the differentiated inputs is read from JAX's record, and each entry of those is judged alone.

That record is no public interface. Where it cannot be read, reverse mode gives NaN to all that
the leaks depend on, so a change in JAX can lose a derivative but cannot let a wrong one pass.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._common.arrays import Scalar

from .errors import raise_unless_ok

Probes = Float[Array, "*batch 2 probes"]
Flags = Bool[Array, "*batch"]


class Leaks(NamedTuple):
    """Numbers whose derivatives tell whether a direction leaves the subspace."""

    # The first row has no derivative along the subspace. The second has derivatives as large as
    # the terms of the first, to tell rounding from a leak.
    probes: Probes
    is_watched: Flags  # if not, every direction has a derivative, and the probes have none

    def add(self, other: "Leaks | None") -> "Leaks":
        if other is None:
            return self
        return Leaks(self.probes + other.probes, self.is_watched | other.is_watched)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def guard_directions(leaks: Leaks, message: str | None) -> Scalar:
    """A factor of 1, whose derivative is NaN in each direction that leaks, and 0 in the others.

    With a message, it raises a RuntimeError if all the directions that are asked for leak. Call it
    outside the library's own `jit`, whose arguments would hide how the user has built them.
    """
    return jnp.ones_like(leaks.is_watched, leaks.probes.dtype)  # which has its type on a mesh


@guard_directions.defjvp
def _(message: str | None, primals: tuple[Leaks], tangents: tuple[Leaks]) -> tuple[Array, Array]:
    (leaks,) = primals
    slope = _judge.bind(tangents[0].probes, leaks.is_watched, message=message, is_input=False)
    return guard_directions(leaks, message), slope


def _has_leak(slopes: Probes) -> Flags:
    largest = jnp.max(jnp.abs(slopes), axis=-1)
    return largest[..., 0] > float(jnp.finfo(slopes.dtype).eps) ** 0.4 * largest[..., 1]


def _raise_if(is_refused: Bool[Array, ""], message: str | None) -> Bool[Array, ""]:
    """False, unless it raises. Use the result, or `jit` drops the check."""
    if message is None:
        return jnp.array(False)
    return raise_unless_ok(is_refused.astype(jnp.int32), lambda *_: RuntimeError(message)) != 0


def _judge_forward(slopes: Array, flags: Flags, *, message: str | None, is_input: bool) -> Array:
    leaks = flags & (slopes != 0 if is_input else _has_leak(slopes))
    leaks |= _raise_if(jnp.all(leaks) & (leaks.size > 0), message)
    return jnp.where(leaks, jnp.nan, 0).astype(slopes.dtype)


def _judge_backward(
    cotangent: Array | ad.Zero, slopes: ad.UndefinedPrimal, flags: Flags, **_: object
) -> tuple[Array | None, None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    # It is a product, so that a second derivative is NaN as well.
    marks = jnp.where(flags, jnp.nan * cotangent, 0).astype(slopes.aval.dtype)
    return jax.lax.broadcast_in_dim(marks, slopes.aval.shape, range(marks.ndim)), None


def _judge_batch(
    arrays: Sequence[Array], axes: Sequence[int | None], **options: object
) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _judge.bind(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs), **options), 0


def _judge_type(slopes: ShapedArray, flags: ShapedArray, **_: object) -> ShapedArray:
    return flags.update(dtype=slopes.dtype, weak_type=False)


class _Record(NamedTuple):
    """The linear map from the tangents of the differentiated inputs to those of the probes."""

    linear: Callable[..., Probes]
    inputs: list[Array]  # those that it reads
    reads_all: bool


def _read_record(slopes: Probes) -> _Record | None:
    """The record of these slopes, if reverse mode is making one."""
    tracer: PyTree = slopes
    try:
        trace, place = tracer._trace, tracer._line_info
        # Only the trace of a linearisation has a tag, and so inputs that are all tangents.
        if not (isinstance(tracer, partial_eval.DynamicJaxprTracer) and hasattr(trace, "tag")):
            return None
        whole, constants = trace.to_jaxpr(
            [tracer], trace.frame.debug_info.with_unknown_names(), place
        )
        # Some versions of JAX count the constants among the arguments.
        every = [*whole.constvars, *whole.invars]
        variables = every[len(constants) :]
        closed = whole.replace(constvars=(), invars=every)
        body, used = partial_eval.dce_jaxpr(closed, [True])
        known = [x for x, is_used in zip(constants, used, strict=False) if is_used]
        pairs = zip(variables, used[len(constants) :], strict=True)
        inputs = [trace.var_to_tracer(x, place) for x, is_used in pairs if is_used]
    except Exception:  # a changed interface can fail in any way
        return None
    if body.effects or not inputs:
        return None
    reads_all = len(inputs) == len(variables)
    return _Record(lambda *x: eval_jaxpr(body, (), *known, *x)[0], inputs, reads_all)


def _find_leaking_entries(record: _Record, like: Probes, message: str | None) -> list[Flags]:
    """For each entry of the inputs, whether it leaks."""
    pull_back = jax.linear_transpose(record.linear, *record.inputs)
    *_, rows, count = like.shape
    shape = -1, *[1] * (like.ndim - 2), rows, count
    units = np.eye(rows * count, dtype=like.dtype).reshape(shape)
    pulled = jax.lax.map(lambda unit: pull_back(jnp.zeros_like(like) + unit), units)
    slopes = [jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:], rows, count) for x in pulled]
    flags = [_has_leak(jnp.abs(x).astype(like.dtype)) for x in slopes]
    is_refused = jnp.all(jnp.stack([jnp.all(x) for x in flags]))
    has_raised = _raise_if(is_refused, message if record.reads_all else None)
    return [x | has_raised for x in flags]


class _JudgeAtInputs(Primitive):
    """While reverse mode records it, bind it on the record's inputs instead."""

    def bind(self, slopes: Array, flags: Flags, *, message: str | None, is_input: bool) -> Array:  # pyright: ignore
        if is_input or (record := _read_record(slopes)) is None:
            return super().bind(slopes, flags, message=message, is_input=is_input)
        inputs = record.inputs
        if jax.sharding.get_abstract_mesh().manual_axes:
            # Pulling back may sum over the devices, so none may skip it, or raise alone.
            found = _find_leaking_entries(record, slopes, None)
        else:
            found = jax.lax.cond(
                jnp.any(flags),
                lambda: _find_leaking_entries(record, slopes, message),
                lambda: [jnp.zeros_like(x, bool) for x in inputs],
            )
        marks = (
            jnp.sum(self.bind(x, leaks, message=None, is_input=True)).real.astype(slopes.dtype)
            for x, leaks in zip(inputs, found, strict=True)
        )
        return jnp.where(flags, functools.reduce(jnp.add, marks), 0)


# NaN where a tangent leaks, and 0 elsewhere. The tangent is that of probes, or with `is_input` that
# of an input, whose flags tell which entries leak.
_judge = _JudgeAtInputs("jlqgp_judge_direction")
_judge.def_impl(_judge_forward)
_judge.def_abstract_eval(_judge_type)
ad.defjvp(_judge, None, None)
ad.primitive_transposes[_judge] = _judge_backward
batching.primitive_batchers[_judge] = _judge_batch
mlir.register_lowering(_judge, mlir.lower_fun(_judge_forward, False))
