"""Whatever a user may pass as a policy, behind one call."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.capture import Captured, capture
from jlqgp._backend.matmul import matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Counter, Scalar, as_array, float_dtype
from jlqgp._common.display import check_single, counted
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.centre import Centre, add_centre, apply_gain, find_shift, subtract_centre
from jlqgp._equations.filter import Compensator
from jlqgp._problem.clock import Clock, OnLocalTime
from jlqgp._problem.coefficients import Piecewise, varying_in
from jlqgp._problem.fields import NamedCoefficient
from jlqgp._problem.function import Function
from jlqgp._problem.horizon import in_horizon, time_resolution
from jlqgp._problem.regimes import AnyProblem, Regimes, groups_of, regimes_of, sizes_of
from jlqgp._problem.timed_law import TimedLaw, find_law_breaks, localise_law

from .filtered import OutputFeedback
from .solution import Solution, control_at, feedback_about
from .steady.result import SteadyState

Designed = Solution | SteadyState | OutputFeedback  # the policies that jlqgp's solvers give
# A function takes (t, x), or (t, x, regime) if the problem has regimes.
PolicyInput = Designed | Callable[..., ArrayInput]


class Feedback(eqx.Module):
    """A control as a function of time, state and regime, checked against a problem.

    If the law has a filter, the state that it acts on is that filter's estimate.
    """

    law: Designed | Captured | TimedLaw | OnLocalTime
    estimate: Float[Array, " m"] | None = None  # at t0; None if there is no filter

    @in_plain_mode
    def __call__(self, t: Scalar, x: Float[Array, " m"], regime: Int[Array, ""]) -> Array:
        if isinstance(self.law, OutputFeedback):
            return apply_gain(self.law._compensator(t).K, self.law._trajectory.centre, t, x)
        if isinstance(self.law, Solution | SteadyState):
            u = (
                control_at(self.law, t, x)
                if isinstance(self.law, Solution)
                else self.law.control(x)
            )
            return u[regime] if u.ndim == 2 else u
        return self.law(t, x, jnp.asarray(regime, int))

    @property
    def has_filter(self) -> bool:
        return self.estimate is not None

    @property
    def hold(self) -> Scalar | None:
        """The time between samples that the law was designed for."""
        return self.law.hold if isinstance(self.law, Solution) else None

    def compensator(self, t: Scalar, centre: Centre | None) -> Compensator:
        """The filter and the regulator of a law that has a filter, about any centre."""
        if isinstance(self.law, OutputFeedback):
            return self.law._compensator(t).shift(
                find_shift(self.law._trajectory.centre, centre, t)
            )
        assert isinstance(self.law, SteadyState)
        assert self.law._compensator is not None
        own = self.law._centred and self.law._centred.centre
        return self.law._compensator.shift(find_shift(own, centre, t))

    def matrices(
        self, t: Scalar, m: int, regimes: int, centre: Centre | None
    ) -> Float[Array, "regimes n k"]:
        """An affine law about the centre: K with u = −K (x, 1), or with a filter −K (x, x̂, 1)."""
        x = add_centre(centre, t, jnp.zeros(m))
        if self.has_filter:
            K = jnp.pad(self.compensator(t, centre).K, ((0, 0), (m, 0)))
        elif isinstance(self.law, Solution):
            K = feedback_about(self.law, centre, t)
        elif isinstance(self.law, SteadyState):
            u = self.law.control(x) if centre is None else self.law.control(x) - centre.u
            offset = u + matvec(self.law.gain, subtract_centre(centre, t, x))
            K = jnp.concatenate([self.law.gain, -offset[..., None]], axis=-1)
        elif regimes == 1:
            K = self.linearised(t, x, 0, centre)
        else:
            K = jax.lax.map(lambda i: self.linearised(t, x, i, centre), jnp.arange(regimes))
        return jnp.broadcast_to(K, (regimes, *K.shape[-2:]))

    def linearised(
        self, t: Scalar, x: Float[Array, " m"], regime: Counter, centre: Centre | None = None
    ) -> Float[Array, "n z"]:
        """K with u = −K (x, 1) about the centre, from the control's slope at x."""
        u, linear = jax.linearize(lambda x: self(t, x, jnp.array(regime)), x)
        slope = jax.vmap(linear, out_axes=1)(jnp.eye(len(x)))
        if centre is not None:
            u -= centre.u
        return -jnp.column_stack([slope, u - matvec(slope, subtract_centre(centre, t, x))])

    @property
    def is_function(self) -> bool:
        """Whether it is a user's function, which unlike a solution need not be affine or stable."""
        return not isinstance(self.law, Designed)

    @property
    def is_rounded(self) -> bool:
        """Whether its control comes from terms that change with time and lie far from a centre."""
        if not isinstance(self.law, Solution | OutputFeedback):
            return self.is_function
        own = self.law._trajectory.centre
        return own is None or own.has_control or own.track is not None

    def on_clock(self, clock: Clock, breaks: Float[Array, " breaks"]) -> "Feedback":
        """The same control as a function of the clock's local time. It may jump at the breaks."""
        if isinstance(self.law, SteadyState):
            return self
        if isinstance(self.law, Solution | OutputFeedback):
            return Feedback(self.law._on_clock(clock), self.estimate)
        return Feedback(localise_law(self.law, clock, breaks))

    def with_found_breaks(self, problem: AnyProblem) -> "Feedback":
        """The policy with a function's jumps, kinks and narrow pulses in time as its breaks."""
        if not isinstance(self.law, Captured):
            return self
        return Feedback(find_law_breaks(self.law, problem))

    def name_coefficients(self) -> list[NamedCoefficient]:
        """What an error should blame if it has more breaks than could be found."""
        return [("The policy", self.law, "finite")] if isinstance(self.law, TimedLaw) else []

    def find_lagging(self, problem: AnyProblem) -> list[Float[Array, " breaks"]]:
        """The breaks for whose derivatives a step of `u_ref` may be moved from the policy's."""
        has_steps = any(isinstance(p.cost.u_ref, Piecewise) for p in groups_of(problem))
        breaks = [c.breaks for c in varying_in((problem, self))]
        return breaks if has_steps and not self._shares_steps(problem) and len(breaks) > 1 else []

    def _shares_steps(self, problem: AnyProblem) -> bool:
        """Whether `step_with` can match each regime's steps of `u_ref`."""
        if not isinstance(self.law, Solution | OutputFeedback):
            return False
        own = regimes_of(self.law.problem)
        members = regimes_of(problem)
        references = [member.cost.u_ref for member in (*own.groups, *members.groups)]
        return own.numbers == members.numbers and all(isinstance(c, Piecewise) for c in references)

    def step_with(self, problem: AnyProblem) -> "Feedback":
        """The policy with the steps of its `u_ref` put back on those of the problem's.

        For their derivatives the integrator moves equal breaks apart, and the control would pay a
        whole step in between.
        """
        if not self._shares_steps(problem):
            return self
        reach = 4 * time_resolution(problem.t0, problem.tf) * len(varying_in((problem, self)))

        def find_breaks(of: PyTree) -> list[Float[Array, " breaks"]]:
            return [member.cost.u_ref.breaks for member in groups_of(of)]  # pyright: ignore

        def snap(own: Float[Array, " own"], onto: Float[Array, " onto"]) -> Float[Array, " own"]:
            if own.ndim > 1:  # a stack of regimes
                return jax.vmap(snap)(own, onto)
            near = jnp.append(onto, jnp.inf)[jnp.searchsorted(onto, own - reach)]
            return jnp.where(near <= own + reach, near, own)

        snapped = list(map(snap, find_breaks(self.law.problem), find_breaks(problem)))  # pyright: ignore
        return eqx.tree_at(lambda feedback: find_breaks(feedback.law.problem), self, snapped)

    def covers(self, t0: Scalar, tf: Scalar) -> Bool[Array, ""]:
        """Whether the policy was solved successfully, and is defined from t0 to tf."""
        if isinstance(self.law, Solution | OutputFeedback):
            own = self.law._trajectory
            return self.law.ok & jnp.all(in_horizon(jnp.stack([t0, tf]), *own.reach))
        return self.law.ok if isinstance(self.law, SteadyState) else jnp.array(True)


def as_feedback(
    policy: PolicyInput, problem: AnyProblem, x0: Float[Array, " m"], n: int
) -> Feedback:
    """Wrap a user's policy, and check that it maps the problem's states to n controls.

    x0 is the mean start, at which a steady filter's estimate begins.
    """
    switching, m = isinstance(problem, Regimes), len(x0)
    call = "(t, x, regime) -> u" if switching else "(t, x) -> u"
    if isinstance(policy, Designed):
        check_design(policy, problem, m, "The policy")
        feedback, shape = _wrap_design(policy, x0)
    elif callable(policy):
        feedback, shape = _capture_function(policy, switching, m, call)
    else:
        raise ValueError(
            f"policy must be a Solution, a SteadyState, an OutputFeedback or a function {call}, "
            f"got {type(policy).__name__}."
        )
    if shape != (n,):
        raise ValueError(
            f"The policy must return shape ({n},), an entry for each control, got shape {shape}."
        )
    return feedback


def _wrap_design(design: Designed, x0: Float[Array, " m"]) -> tuple[Feedback, tuple[int, ...]]:
    """The feedback, and the shape of its control."""
    if isinstance(design, SteadyState):
        return Feedback(design, None if design.filter_gain is None else x0), design.offset.shape[
            -1:
        ]
    shape = sizes_of(design.problem)[1:]
    if isinstance(design, OutputFeedback):
        return Feedback(design, design.x0), shape
    return Feedback(design._in_steps()), shape


def _capture_function(
    policy: Callable[..., ArrayInput], sees_regime: bool, m: int, call: str
) -> tuple[Feedback, tuple[int, ...]]:
    """The same for a user's function. An error shows the `call` that it must take."""
    t, x = (jax.ShapeDtypeStruct(shape, float_dtype()) for shape in ((), (m,)))
    regime = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    try:
        law = capture(eqx.Partial(_call, Function(policy), sees_regime), t, x, regime, numbers=True)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"The policy failed when called as {call} with {m} states: "
            f"{str(error).splitlines()[0]}\nWrite it with jax.numpy, and with jnp.where in place "
            "of `if`."
        ) from error
    return Feedback(law), law.program.jaxpr.outvars[0].aval.shape  # pyright: ignore


def _call(policy: Function, sees_regime: bool, t: Scalar, x: Array, regime: Array) -> Array:
    u = policy(t, x, regime) if sees_regime else policy(t, x)
    return jnp.atleast_1d(as_array(u, "the policy's result"))


def check_design(design: Designed, problem: AnyProblem, m: int, name: str) -> None:
    """Raise unless the solver's result can be read all along the problem's paths."""
    check_single(design.status)
    if isinstance(design, Solution):
        *regimes, z, _ = design._trajectory.shape
        states = z - 1
    else:
        *regimes, states = (design.D if isinstance(design, SteadyState) else design.x0).shape
    if states != m or regimes not in ([], [len(regimes_of(problem))]):
        raise ValueError(
            f"{name} was solved for {counted(states, 'state')} and "
            f"{counted(max(regimes, default=1), 'regime')}, but the problem has {m} and "
            f"{len(regimes_of(problem))}. Solve a problem of the same size."
        )
    if isinstance(design, SteadyState):
        return
    if design.ts is not None:
        raise ValueError(
            f"{name} was solved with ts=, so it is known at those times only. Solve without ts."
        )
    trajectory = design._trajectory
    if (ends := concrete_or_none((problem.t0, problem.tf, *trajectory.reach))) is not None:
        t0, tf, first, last = ends
        if not in_horizon(np.array([t0, tf]), first, last).all():
            raise ValueError(
                f"{name} was solved on [{first:g}, {last:g}], which does not cover the "
                f"horizon [{t0:g}, {tf:g}]. Solve it over the whole horizon."
            )
