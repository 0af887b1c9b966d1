"""The result of an integration, and how it is read."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.smooth_scope import mark_smooth
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import ArrayInput, Scalar, as_array, as_host_array
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.centre import Centre
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.fields import NamedCoefficient
from jlqgp._problem.horizon import bound_drift, in_horizon, time_slack
from jlqgp._problem.regimes import AnyProblem

from .dense import NODES, DenseOutput
from .doubling.output import DoubledOutput
from .sampled import SampledOutput


class Deferred(eqx.Module):
    """A user's options for the integration that doubling leaves until it is needed."""

    rtol: Scalar
    atol: Scalar | None
    adjoint: diffrax.AbstractAdjoint | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)


class Trajectory(eqx.Module):
    """The matrices P of an equation, at every time or at the times `ts`."""

    output: DenseOutput | SampledOutput | DoubledOutput | Float[Array, "times *regimes z z"]
    ts: Float[Array, " times"] | None
    t0: Scalar
    tf: Scalar
    status: Int[Array, ""]
    reached: Scalar  # the time just past the last good step, for error messages
    steps: Int[Array, ""]
    shape: tuple[int, ...] = eqx.field(static=True)
    backward: bool = eqx.field(static=True)
    deferred: Deferred | None = None  # given if P's last entry still lacks the noise term
    centre: Centre | None = None  # what the state and the control in P are measured from
    rounding: Scalar | None = None  # how far its times may be off, if stored in a lower precision

    @property
    def reach(self) -> tuple[Scalar, Scalar]:
        """The ends of the horizon, as far out as they may have been before they were stored."""
        if self.rounding is None:
            return self.t0, self.tf
        return self.t0 - self.rounding, self.tf + self.rounding

    def __call__(self, t: Scalar) -> Float[Array, "*regimes z z"]:
        """P at a time for which `is_stored` is true, or NaN after a failure."""
        if isinstance(self.output, DenseOutput | DoubledOutput):
            P = mark_smooth(self.output.__call__)(self.tf - t if self.backward else t - self.t0)
            P = unpadded(P, self.shape)
        elif isinstance(self.output, SampledOutput):
            P = self.output(self.output.samples.correct_drift(t - self.t0, self.t0))
        else:
            P = self.output[self._nearest(t)]
        return nan_unless_ok(self.status, P)

    def _nearest(self, t: Array) -> Array:
        """The index of the stored time that is nearest to t."""
        assert self.ts is not None
        order = jnp.argsort(self.ts)
        ts = self.ts[order]
        return order[jnp.searchsorted((ts[1:] + ts[:-1]) / 2, t)]

    def is_stored(self, t: Array) -> Array:
        """Whether P is known at t: within the horizon, or at one of `ts`, up to rounding."""
        if self.ts is not None:
            slack = time_slack(self.t0, self.tf) if self.rounding is None else self.rounding
            drift = jnp.minimum(bound_drift(self.t0, t, len(self.ts)), 1e-4 * (self.tf - self.t0))
            return jnp.abs(self.ts[self._nearest(t)] - t) <= slack + drift
        inside = jnp.asarray(in_horizon(t, *self.reach))
        if isinstance(self.output, SampledOutput):
            samples = self.output.samples
            elapsed = samples.correct_drift(t - self.t0, self.t0)
            inside |= in_horizon(self.t0 + elapsed, *self.reach)
            return inside & samples.includes(elapsed) if self.output.is_strict else inside
        return inside

    def shifted(self, by: Scalar) -> "Trajectory":
        """The same matrices at later times. It must have no `ts`."""
        centre = self.centre and self.centre.delay(by)
        return dataclasses.replace(self, t0=self.t0 + by, tf=self.tf + by, centre=centre)

    def stored_at(self, ts: Float[Array, " times"]) -> "Trajectory":
        """The trajectory at these times alone. It has failed if one of them cannot be read."""
        is_fine = jnp.all(self.is_stored(ts)) | (self.status != 0)
        status = jnp.where(is_fine, self.status, Status.INVALID_INPUT.value)
        return dataclasses.replace(self, output=jax.lax.map(self, ts), ts=ts, status=status)

    def failing_with(self, status: Int[Array, ""]) -> "Trajectory":
        """The trajectory, which has also failed if this status is a failure."""
        return dataclasses.replace(self, status=jnp.where(status == 0, self.status, status))

    @mark_smooth
    def read_status(self, t: Array, throw: bool) -> Int[Array, "..."]:
        """A status for each time, which is OK if it can be read. With `throw`, raise if not."""
        status = _readable(self, t)
        if not throw:
            return status
        has_no_ts = self.ts is None

        def explain(_: Status, evidence: PyTree) -> Exception:
            t, status, t0, tf = evidence
            first = np.argmax(status)
            t, t0, tf = (np.broadcast_to(x, status.shape).flat[first] for x in (t, t0, tf))
            if t0 <= t <= tf and has_no_ts:
                return ValueError(
                    f"t = {t:.9g} lies between two samples, where the cost to go also depends on "
                    "the control that is held. Read S, D, E and value at t0 + k * hold, or at tf."
                )
            if t0 <= t <= tf:
                return ValueError(
                    f"t = {t:.9g} is not among the times ts that were stored. Add it to ts, or "
                    "leave ts out to read at any time."
                )
            return ValueError(
                f"t = {t:.9g} is outside the horizon [{t0:.9g}, {tf:.9g}]. Read inside it, or "
                "solve over a longer one."
            )

        return raise_unless_ok(status, explain, lambda: (t, status, self.t0, self.tf))

    def raise_on_failure(
        self,
        problem: AnyProblem,
        messages: dict[Status, str],
        others: Iterable[NamedCoefficient] = (),
    ) -> "Trajectory":
        """Raise after a failure. Use the result, or `jit` drops the check."""
        if concrete_or_none(self.status) == Status.OK:
            return self
        status = raise_with_cause(self.status, problem, self.reached, messages, others=others)
        return eqx.tree_at(lambda t: t.status, self, status)

    def times_to_plot(self) -> Float[Array, " times"]:
        return jnp.linspace(self.t0, self.tf, 401) if self.ts is None else jnp.sort(self.ts)


def blank_trajectory(
    shape: tuple[int, ...], max_steps: int, backward: bool, centre: Centre | None
) -> Trajectory:
    """Zeros, in the form of an integration of unpadded matrices with dense output."""
    size, zero = math.prod(shape) + math.prod(shape[:-1]), jnp.zeros(())  # with the probe
    dense = DenseOutput(jnp.zeros(max_steps + 1), jnp.zeros((max_steps, len(NODES), size)), shape)
    return Trajectory(
        dense,
        None,
        zero,
        zero,
        jnp.int32(0),
        zero,
        jnp.zeros((), int),
        shape,
        backward,
        None,
        centre,
    )


def unpadded(P: Array, shape: tuple[int, ...]) -> Array:
    """P without the leading rows and columns of zeros that rounded its size up."""
    return P[..., -shape[-1] :, -shape[-1] :]


@jax.jit
@in_plain_mode
def _readable(trajectory: Trajectory, t: Array) -> Int[Array, "..."]:
    # After a failure the horizon itself may be nonsense, and the failure is what to report.
    return jnp.where(
        trajectory.is_stored(t) | (trajectory.status != 0), 0, Status.INVALID_INPUT
    ).astype(jnp.int32)


class Readable(Protocol):
    """A result that `read` can read: a `Solution`, `Moments` or `OutputFeedback`."""

    @property
    def _trajectory(self) -> Trajectory: ...

    @property
    def _throw(self) -> bool: ...


def read(result: Readable, reader: Callable[..., Array], t: ArrayInput, *states: Array) -> Array:
    """Evaluate `reader(result, t, *states)`, which is written for one time and one state.

    The result may be a batch, and the times and states may be arrays that broadcast.
    """
    if (value := _read_at_once(result, reader, t, *states)) is not None:
        return value
    t = as_array(t, "t")
    if jnp.ndim(result._trajectory.status):
        return _read_batch(result, reader, t, *states)
    try:
        jnp.broadcast_shapes(t.shape, *(x.shape[:-1] for x in states))
    except ValueError:
        raise ValueError(
            f"t of shape {t.shape} does not broadcast against x of shape {states[0].shape}. "
            "Give one time, one state, or one state a time."
        ) from None
    return _read(result, reader, result._trajectory.read_status(t, result._throw), t, *states)


def _read_at_once(
    result: Readable, reader: Callable[..., Array], t: ArrayInput, *states: Array
) -> Array | None:
    """`read` for one time and one state, as a controller in a loop asks, in one compiled call.

    It is None for any other reading, and for one that gives no number and may have to raise.
    """
    is_one_time = isinstance(t, float | int) or getattr(t, "shape", None) == ()
    if not is_one_time or any(x.ndim != 1 for x in states) or is_staged():
        return None
    if result._trajectory.status.ndim:
        return None
    value = _read_one(result, reader, as_host_array(t, "t"), *states)
    return None if math.isnan(np.asarray(value).sum()) else value


@functools.partial(jax.jit, static_argnums=1)
@in_plain_mode
def _read_one(result: Readable, reader: Callable[..., Array], t: Scalar, *states: Array) -> Array:
    def compute() -> Array:
        return nan_unless_ok(_readable(result._trajectory, t), reader(result, t, *states))

    return compile_as_kernel(compute, reverse_mode=False)


@eqx.filter_jit
def _read_batch(result: Readable, reader: Callable[..., Array], t: Array, *states: Array) -> Array:
    return jax.vmap(lambda member: read(member, reader, t, *states))(result)


@functools.partial(jax.jit, static_argnums=1)  # Equinox's filter would take as long as the reading
@in_plain_mode
def _read(
    result: Readable, reader: Callable[..., Array], status: Array, t: Array, *xs: Array
) -> Array:
    def one(status: Array, t: Scalar, *xs: Array) -> Array:
        return nan_unless_ok(status, reader(result, t, *xs))

    shape = jnp.broadcast_shapes(t.shape, *(x.shape[:-1] for x in xs))
    if not shape:
        return one(status, t, *xs)
    flat = [jnp.broadcast_to(x, shape + x.shape[-1:]).reshape(-1, x.shape[-1]) for x in xs]
    if not t.shape:
        values = jax.vmap(lambda *xs: one(status, t, *xs))(*flat)
    else:
        # In blocks, so that the matrices behind a small output never exist all at once.
        flat = [jnp.broadcast_to(a, shape).ravel() for a in (status, t)] + flat
        block = max(2**17 // math.prod(result._trajectory.shape), 1)
        values = jax.lax.map(lambda row: one(*row), flat, batch_size=min(block, len(flat[0])) or 1)
    return values.reshape(shape + values.shape[1:])
