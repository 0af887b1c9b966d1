"""A policy's function with the breaks that were found in it, which solvers treat as any others."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.capture import Captured
from jlqgp._common.arrays import Scalar, float_dtype, sort_if_many

from .clock import Clock, OnLocalTime
from .coefficients import Varying
from .found_breaks import complete_breaks
from .regimes import AnyProblem, regimes_of
from .switching import Switching


class TimedLaw(Varying):
    """A function of the time, some vectors and the regime, which time alone can make jump."""

    breaks: Float[Array, " breaks"]
    fn: Captured | OnLocalTime
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of the vectors

    def __call__(self, t: Scalar, x: Array | None = None, *rest: Array) -> Array:
        """The function. Read as a coefficient, it takes vectors of ones in the first regime."""
        if rest:
            return self.fn(t, x, *rest)
        ones = (jnp.ones(shape, float_dtype()) for shape in self.shapes)
        return self.fn(t, *ones, jnp.zeros((), int))


def find_law_breaks(law: Captured, problem: AnyProblem) -> Captured | TimedLaw:
    """The law with its breaks in the problem's horizon and regimes, if it can have any."""
    held = len(law.arrays) + sum(x is not None for x in law.program.embedded)
    _, *vectors, _ = law.program.jaxpr.invars[held:]
    switching = Switching(law.arrays, None, law.program, len(vectors) + 1, len(regimes_of(problem)))
    if not (switching.outline.switches or switching.outline.profiles):
        return law
    breaks = complete_breaks(switching, jnp.zeros(0, float_dtype()), problem.t0, problem.tf)
    shapes = tuple(x.aval.shape for x in vectors)  # pyright: ignore
    return TimedLaw(breaks, law, shapes) if len(breaks) else law


def localise_law(
    law: Captured | TimedLaw | OnLocalTime, clock: Clock, breaks: Float[Array, " breaks"]
) -> TimedLaw | OnLocalTime:
    """The law in the clock's local time. If it has no breaks of its own, it may jump at these."""
    if isinstance(law, TimedLaw):
        return clock.local(law)
    return OnLocalTime(law, clock, sort_if_many(breaks))
