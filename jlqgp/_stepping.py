"""What each Diffrax step sees: the flat system, its error control, and a guard on the solver."""

import math
from typing import Any, ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ._arrays import float_dtype, largest
from ._coefficients import Scalar
from ._dense import NODES, Sampled
from ._equation import Equation
from ._timeline import Timeline


class System(eqx.Module):
    """An equation on one flat vector, which holds P and then a probe.

    Step sizes follow the solution, not its derivatives. Where P rests, at zero for example,
    they would grow until gradients were wrong. The probe is a vector that obeys the
    linearised equation under a constant force, and so keeps the steps short enough for them.
    """

    equation: Equation
    timeline: Timeline
    probing: Bool[Array, ""]
    shape: tuple[int, ...] = eqx.field(static=True)

    def split(self, y: Array) -> tuple[Float[Array, "*regimes z z"], Float[Array, "*regimes 1 z"]]:
        size = math.prod(self.shape)
        return y[:size].reshape(self.shape), y[size:].reshape(*self.shape[:-2], 1, -1)

    def _direction(self) -> Float[Array, "*regimes 1 z"]:
        waves = np.cos(np.arange(math.prod(self.shape[:-1]), dtype=float_dtype()))
        return self.probing * waves.reshape(*self.shape[:-2], 1, -1)

    def start(self) -> Float[Array, " size"]:
        return jnp.concatenate([self.equation.start().ravel(), self._direction().ravel()])

    def rounding_up(self) -> np.ndarray:
        """Factors that raise the diagonal of S by a step's rounding errors, in float64.

        Those errors must not turn a nearly singular S indefinite: along an unstable mode a
        negative S escapes, where a positive one settles.
        """
        diagonal = np.diag(np.arange(self.shape[-1]) < self.shape[-1] - 1)
        raised = np.append(np.broadcast_to(diagonal, self.shape), np.zeros(self.shape[:-1]))
        return (1 + 2.0**-48 * raised).astype(float_dtype())

    def slopes(self, elapsed: Scalar, P: Array, probe: Array) -> tuple[Array, Array]:
        slope, times_F = self.equation.slope(self.timeline.time(elapsed), P)
        size, span = jax.lax.stop_gradient((probe, self.timeline.tf - self.timeline.t0))
        push = times_F(probe) + self._direction() / span
        # An unstable mode that costs nothing must not overflow the probe.
        return slope, push / (1 + (size * jnp.finfo(P.dtype).max ** -0.25) ** 2)

    def slope(self, elapsed: Scalar, y: Array) -> Array:
        return jnp.concatenate([x.ravel() for x in self.slopes(elapsed, *self.split(y))])

    def linearised(self, elapsed: Scalar, y: Array) -> Float[Array, "*regimes z z"]:
        """The equation's F."""
        _, times_F = self.equation.slope(self.timeline.time(elapsed), self.split(y)[0])
        return times_F(jnp.broadcast_to(jnp.eye(self.shape[-1]), self.shape))

    def magnitude(self, y: Array) -> Array:
        """What each entry's error is relative to. It does not depend on the units of x."""
        P, probe = self.split(jnp.abs(y))
        is_state = np.arange(self.shape[-1]) < self.shape[-1] - 1
        root = jnp.sqrt(jnp.diagonal(P, axis1=-2, axis2=-1)) * is_state
        P = jnp.maximum(P, root[..., :, None] * root[..., None, :])
        is_D = is_state[:, None] != is_state
        P += is_D * jnp.max(P[..., -1, :] * is_state) / 100
        probe = jnp.where(is_state, 1 + jnp.max(probe * is_state), jnp.inf)
        probe = jnp.broadcast_to(probe, self.shape[:-1])
        return jnp.concatenate([P.ravel(), probe.ravel()])


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's controller on `System.magnitude`. It stops when the steps collapse."""

    inner: diffrax.PIDController

    # Diffrax's implicit solvers take their tolerances from these.
    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore
    atol = property(lambda self: self.inner.atol)  # pyright: ignore
    norm = property(lambda self: self.inner.norm)  # pyright: ignore

    def __init__(self, rtol: Scalar, atol: Scalar, longest: Scalar | None) -> None:
        self.inner = diffrax.PIDController(rtol, atol, largest, dtmax=longest)

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        # Chosen here, because Diffrax checks a given dt0 by a host callback.
        dt0 = jax.lax.stop_gradient(t1 - t0) / 32
        end, state = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return end, (state, jax.lax.stop_gradient(end - t0))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        state, planned = controller_state
        start, end, y0, y1, error = jax.lax.stop_gradient((t0, t1, y0, y1_candidate, y_error))
        size = args.magnitude(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        error = jnp.where(jnp.isfinite(y1), error, jnp.inf)
        keep, _, dt, jumped, state, result = self.inner.adapt_step_size(
            start - end, jnp.zeros_like(end), size, size, args, error, error_order, state
        )
        dt = jnp.where(keep, dt, dt + (end - start))
        # A step that a break cut short says nothing against the planned size.
        dt = jnp.where(keep & (end - start < 0.5 * planned), jnp.maximum(dt, planned), dt)
        dt = jax.lax.stop_gradient(dt)
        info = jnp.finfo(dt.dtype)
        collapsed = ~(dt > 2 * info.eps * start + info.tiny**0.5)
        result = diffrax.RESULTS.where(collapsed, diffrax.RESULTS.dt_min_reached, result)
        following = jnp.where(keep, t1, t0)
        return keep, following, following + dt, jumped, (state, dt), result


class Guarded(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """A solver whose wild trial steps cannot reach the gradient, and whose output is `Sampled`.

    A rejected step has a zero cotangent, but zero times an overflow is NaN.
    """

    solver: diffrax.AbstractSolver
    reverse_mode: bool = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Sampled
    # Forward-mode adjoints set this on a solver that leaves it None, but cannot through a wrapper.
    scan_kind: ClassVar = "set on the inner solver"

    def __init__(self, solver: diffrax.AbstractSolver, adjoint: diffrax.AbstractAdjoint) -> None:
        self.reverse_mode = isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint)
        if not self.reverse_mode and getattr(solver, "scan_kind", "none to set") is None:
            kind = "lax" if isinstance(adjoint, diffrax.ForwardMode) else "bounded"
            solver = eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
        self.solver = solver  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def root_finder(self) -> Any:
        """Diffrax gives an implicit solver its tolerances through this."""
        return cast(Any, self.solver).root_finder

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        inputs, rest = eqx.partition((t0, t1, y0, args, solver_state), eqx.is_inexact_array)
        inputs, token = _enter(inputs) if self.reverse_mode else (inputs, None)
        start, end, y, system, state = eqx.combine(inputs, rest)
        outcome: Any = self.solver.step(terms, start, end, y, system, state, made_jump)
        y1, error, info, state, result = outcome
        if (samples := info.get("samples")) is None:
            # Interpolants depend on time only through the share of the step.
            unit = self.solver.interpolation_cls(
                t0=jnp.zeros_like(t0), t1=jnp.ones_like(t0), **info
            )
            between = jax.vmap(unit.evaluate)(NODES[1:-1].astype(y0.dtype))
            samples = jnp.vstack([y0, between, y1])
        tame = largest(error * 1e-10) < 1 + largest(y0)
        samples = _leave(samples, token, tame) if self.reverse_mode else samples
        samples = jnp.where(tame, samples, 0)
        y1, error = samples[-1] * args.rounding_up(), jnp.where(tame, error, jnp.inf)
        return y1, error, {"samples": samples}, state, result


# On the way back, the token's cotangent tells `_enter` what `_leave` learnt of the step.
@jax.custom_vjp
def _enter(inputs: PyTree) -> tuple[PyTree, Scalar]:
    return inputs, jnp.zeros(())


@jax.custom_vjp
def _leave(output: Array, token: Any, tame: Array) -> Array:
    return output


_enter.defvjp(
    lambda inputs: (_enter(inputs), None),
    lambda _, back: (jax.tree.map(lambda x: jnp.where(back[1] > 0, x, 0), back[0]),),
)
_leave.defvjp(
    lambda output, token, tame: (output, tame),
    lambda tame, back: (back, tame.astype(float_dtype()), None),
)
